"""Cells of which only the centres are known: the tiles of a cubed sphere, or a mesh that lists no faces."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from assim.geometry.horizontal import SLACK, Horizontal, Stencil, in_triangles, tree_of
from assim.support.arrays import Array

# A triangle with a side longer than this many times the spacing at its corners spans a gap, such as land.
_LONGEST_SIDE = 2.5
_METRE = 1.6e-7  # on the unit sphere
_VALUES_AT_ONCE = 2**19


@dataclass(frozen=True)
class Points(Horizontal):
    """Linear within a small triangle of nearby centres."""

    @property
    def caution(self) -> str:
        if self.first.ndim > 1:
            return ""
        return (
            f"The mesh along '{self.dims[0]}' lists no faces, so rows are interpolated between its nearest points. "
            "That would cross land of less than about two cells' width."
        )

    def describe(self) -> str:
        kind = "points with no faces" if self.first.ndim == 1 else "tiles, as of a cubed sphere"
        return f"{kind}, by {self.first.name} and {self.second.name}"

    def stencil(self, first: Array, second: Array) -> Stencil:
        centres, points = self.points(self.first.values.ravel(), self.second.values.ravel()), self.points(first, second)
        known, stencil = np.flatnonzero(np.isfinite(centres[:, 0])), Stencil.outside(len(points), 3)
        waiting = np.flatnonzero(np.isfinite(points).all(axis=1))
        if not len(known) or not len(waiting):
            return stencil
        centres, tree = centres[known], tree_of(centres[known])
        for wanted in (3, 5, 12):
            count = min(wanted, len(known))
            triples = np.array(sorted(combinations(range(count), 3), key=lambda ranks: ranks[::-1]) or [(0, 0, 0)])
            for rows in np.array_split(waiting, 1 + len(waiting) * len(triples) // _VALUES_AT_ONCE):
                corners = tree.query(points[rows], range(1, count + 1))[1][:, triples]
                a, b, c = (centres[corners[..., n]] for n in range(3))
                weights = in_triangles((a, b, c), points[rows, None], self.sphere)
                best = np.arange(len(rows)), np.isfinite(weights[..., 0]).argmax(axis=1)
                stencil.cells[rows], stencil.weights[rows] = corners[best], weights[best]
            waiting = waiting[np.isnan(stencil.weights[waiting, 0])]

        used = np.flatnonzero(np.bincount(stencil.cells.ravel(), minlength=len(known)))
        spacing = np.zeros(len(known))
        spacing[used] = tree.query(centres[used], [min(6, len(known))])[0][:, 0]
        corners = centres[stencil.cells]
        longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
        stencil.weights[longest > _LONGEST_SIDE * np.median(spacing[stencil.cells], axis=1)] = np.nan
        # The nearest comes first. A point on it needs no triangle.
        distance = np.linalg.norm(corners[:, 0] - points, axis=1)
        stencil.weights[distance <= np.maximum(SLACK * spacing[stencil.cells[:, 0]], _METRE if self.sphere else 0)] = (
            1,
            0,
            0,
        )
        return Stencil(known[stencil.cells], stencil.weights)
