"""An ensemble's covariance with its distant correlations removed, as a square root with no n x n matrix."""

import numpy as np
from scipy import sparse

from assim.covariance.roots import NOWHERE, Root
from assim.localization.tapers import Neighbours, Taper
from assim.state.layout import Layout
from assim.support.arrays import Array

_CENTRES_A_RADIUS = 8


class LocalizedRoot(Root):
    """(F' F) o (W W'), for a factor F (r, n) and overlapping bumps W (n, centres) whose squares sum to one.

    Each centre has its own r weights on the rows of F. Bumps reach half the radius, so their overlap, which
    multiplies the covariance, is zero from the radius on.
    """

    def __init__(self, factor: Array, layout: Layout, taper: Taper) -> None:
        self.factor = factor
        positions = taper.frame.of_cells(layout.cells)
        placed = np.flatnonzero(~np.isnan(positions[:, 0]))
        widths = taper.radius, taper.vertical_radius or np.inf
        bins = np.column_stack([taper.frame.embed(positions[placed]) / widths[0], positions[placed, -1] / widths[1]])
        bins = np.nan_to_num(np.floor((bins - np.nan_to_num(bins).min(axis=0)) * _CENTRES_A_RADIUS), nan=-1)
        centres = placed[np.sort(np.unique(bins, axis=0, return_index=True)[1])]
        self._cells = layout.cells[centres] if len(centres) > 1 else np.full(1, NOWHERE)
        half_vertical = None if taper.vertical_radius is None else taper.vertical_radius / 2
        half = Taper(taper.frame, taper.radius / 2, half_vertical)
        bumps = sparse.lil_array((layout.size, len(centres)))
        bumps[np.setdiff1d(np.arange(layout.size), placed)] = 1.0  # What has no position overlaps all.
        total = bumps.tocsr()
        sources = positions[centres]
        if not np.isnan(sources[:, -1]).all():  # A centre with no level would join all levels to each other.
            sources[np.isnan(sources[:, -1]), -1] = positions[np.isfinite(positions[:, -1]), -1][0]
        for block, indices, weights in Neighbours(half, sources).of(positions[placed]):
            rows = np.repeat(placed[block], indices.shape[1])
            total += sparse.csr_array((np.sqrt(weights).ravel(), (rows, indices.ravel())), shape=total.shape)
        self._bumps = sparse.diags_array(total.power(2).sum(axis=1) ** -0.5) @ total
        self.rank = len(centres) * len(factor)

    def colour(self, white: Array) -> Array:
        rows = white.reshape(-1, len(self._cells), len(self.factor))
        fields = [np.einsum("ij,ji->i", self._bumps @ weights, self.factor) for weights in rows]
        return np.reshape(fields, (*white.shape[:-1], self.factor.shape[1]))

    def transpose(self, vectors: Array) -> Array:
        rows = vectors.reshape(-1, self.factor.shape[1])
        return np.reshape([self._bumps.T @ (self.factor * row).T for row in rows], (*vectors.shape[:-1], self.rank))

    def variance(self) -> Array:
        return np.einsum("ij,ij->j", self.factor, self.factor)

    def cells(self, state_cells: Array) -> Array:
        return np.repeat(self._cells, len(self.factor))
