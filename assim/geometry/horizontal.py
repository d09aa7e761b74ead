"""What every horizontal grid answers: where is each cell, and which cells surround a point."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from assim.geometry.sphere import unit_vectors
from assim.support.arrays import Array

SLACK = 1e-4  # of a cell: about the rounding of float32 coordinates
_CHUNK = 2**15


class Stencil(NamedTuple):
    """For p points, c cells each. A point outside the grid has NaN weights."""

    cells: Array  # (p, c), flat numbers
    weights: Array

    @classmethod
    def between(cls, below: Array, above: Array, fraction: Array) -> "Stencil":
        return cls(np.column_stack([below, above]), np.column_stack([1 - fraction, fraction]))

    @classmethod
    def outside(cls, count: int, width: int) -> "Stencil":
        return cls(np.zeros((count, width), int), np.full((count, width), np.nan))

    def times(self, other: "Stencil") -> "Stencil":
        """Along the dimensions of both, whose cells' numbers add up."""
        width = self.cells.shape[1] * other.cells.shape[1]
        cells = (self.cells[:, :, None] + other.cells[:, None]).reshape(-1, width)
        return Stencil(cells, (self.weights[:, :, None] * other.weights[:, None]).reshape(-1, width))

    def strided(self, stride: int) -> "Stencil":
        return Stencil(self.cells * stride, self.weights)


@dataclass(frozen=True)
class Horizontal(ABC):
    """A grid whose positions are not simply its axes.

    `first` and `second` are its cells' latitudes and longitudes, or on a plane their x and y.
    """

    first: xr.DataArray
    second: xr.DataArray
    sphere: bool

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(map(str, self.first.dims))

    @property
    def caution(self) -> str:
        """What interpolation on it must assume."""
        return ""

    @property
    def has_own_cells(self) -> bool:
        """Whether a value stands for a whole cell, so that `own_cells` can serve beside a coast."""
        return False

    @abstractmethod
    def describe(self) -> str: ...

    @abstractmethod
    def stencil(self, first: Array, second: Array) -> Stencil:
        """For points (p,), with cells numbered over `dims` in C order."""

    def own_cells(self, first: Array, second: Array) -> Stencil:
        """The one cell that each point lies in."""
        raise NotImplementedError

    def points(self, first: Array, second: Array) -> Array:
        return embedded(first, second, self.sphere)


def embedded(first: Array, second: Array, sphere: bool) -> Array:
    """Points (..., 3) on the unit sphere, or in the plane z = 0. NaN for what is no position."""
    first, second = np.asarray(first, float), np.asarray(second, float)
    with np.errstate(invalid="ignore"):
        if sphere:
            return unit_vectors(np.where(np.abs(first) <= 90, first, np.nan), second)
        return np.stack([first, second, 0 * first], axis=-1)


def tree_of(points: Array) -> KDTree:
    """Unbalanced, which is several times faster to build, and no slower to search."""
    return KDTree(points, balanced_tree=False, compact_nodes=False)


def containing(
    centres: Array, reach: Array, points: Array, test: Callable[[Array, Array], Array], width: int
) -> tuple[Array, Array]:
    """The cell (p,) that each of the `points` (p, 3) lies in, and its place (p, width) there, which is NaN for none.

    A cell lies within its `reach` of its centre. `test(cells, rows)` gives the places for pairs, with NaN outside.
    """
    cells, places = np.zeros(len(points), int), np.full((len(points), width), np.nan)
    if not len(known := np.flatnonzero(np.isfinite(centres).all(axis=1))):
        return cells, places
    tree, reach = tree_of(centres[known]), np.append(reach[known], -1)
    valid = np.flatnonzero(np.isfinite(points).all(axis=1))
    for start in range(0, len(valid), _CHUNK):
        waiting = valid[start : start + _CHUNK]
        # Thin cells, and large ones beside small ones, have many nearer centres.
        for ranks in (range(1, 2), range(2, 5), range(5, 16), range(16, 100)):
            distances, nearest = tree.query(points[waiting], ranks, distance_upper_bound=reach.max())
            rows, tried = np.nonzero(distances <= reach[nearest])
            cell, row = known[nearest[rows, tried]], waiting[rows]
            found = test(cell, row)
            inside = np.flatnonzero(np.isfinite(found).all(axis=1))[::-1]  # The nearest is assigned last.
            cells[row[inside]], places[row[inside]] = cell[inside], found[inside]
            waiting = waiting[np.isnan(places[waiting, 0]) & np.isfinite(distances[:, -1])]
    return cells, places


def in_triangles(corners: tuple[Array, Array, Array], points: Array, sphere: bool) -> Array:
    """Barycentric weights (..., 3) of `points` (..., 3), as seen from the sphere's centre. NaN outside."""
    a, b, c = (corner - points for corner in corners)

    def area(u: Array, v: Array) -> Array:
        flat = u[..., 0] * v[..., 1] - u[..., 1] * v[..., 0]
        if not sphere:
            return flat
        across = u[..., 1] * v[..., 2] - u[..., 2] * v[..., 1], u[..., 2] * v[..., 0] - u[..., 0] * v[..., 2]
        return across[0] * points[..., 0] + across[1] * points[..., 1] + flat * points[..., 2]

    with np.errstate(all="ignore"):
        areas = np.stack([area(b, c), area(c, a), area(a, b)], axis=-1)
        weights = areas / areas.sum(axis=-1, keepdims=True)
        inside = (weights >= -SLACK).all(axis=-1, keepdims=True) & np.isfinite(weights).all(axis=-1, keepdims=True)
        # A point on an edge must not lean on the far corner, which may be land.
        weights = np.where(weights < SLACK / 100, 0.0, weights)
        return np.where(inside, weights / weights.sum(axis=-1, keepdims=True), np.nan)
