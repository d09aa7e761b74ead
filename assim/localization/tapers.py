"""Which observations each part of the state listens to, and how much."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from assim.covariance.correlation import gaspari_cohn
from assim.localization.places import Frame
from assim.support.arrays import Array

# What has no position gets the mean of the local updates at this many of the observations.
_STAND_INS = 64
_BLOCK_ENTRIES = 2**20


@dataclass(frozen=True)
class Taper:
    """Gaspari-Cohn weights that reach zero at `radius`, times the same in the vertical."""

    frame: Frame
    radius: float
    vertical_radius: float | None


def within_reach(taper: Taper, box: Array | None, points: Array, margin: float = 0.0) -> Array:
    """The numbers of the embedded `points` that may be near a site in a `Sites.box`, or this `margin` from it."""
    rows, reach = np.arange(len(points)), taper.frame.chord(taper.radius) + margin
    if box is None:
        return rows
    for axis in reversed(range(points.shape[1])):  # On a sphere, the last leaves out most.
        gaps, period = np.abs(points[rows, axis] - box[:, axis].mean()), taper.frame.periods[axis]
        gaps = np.minimum(gaps, period - gaps) if period else gaps
        rows = rows[~(gaps > np.ptp(box[:, axis]) / 2 + reach)]  # What has no position stays.
    return rows


def stand_ins(sources: Array, target: Array) -> Array:
    """Positions at the `sources`, and at the level of a `target` that has no horizontal one."""
    placed = np.flatnonzero(~np.isnan(sources[:, :-1]).any(axis=1))
    chosen = placed[np.linspace(0, len(placed), min(_STAND_INS, len(placed)), False).astype(int)]
    positions = sources[chosen] if len(chosen) else np.zeros((1, len(target)))
    if not np.isnan(target[-1]) or not len(chosen):
        positions[:, -1] = target[-1]
    return positions


class Neighbours:
    """Finds the sources near given targets. Sources with no horizontal position are near everything."""

    def __init__(self, taper: Taper, sources: Array) -> None:
        self._taper, self.sources = taper, sources
        placed = ~np.isnan(sources[:, :-1]).any(axis=1)
        self._placed, self._everywhere = np.flatnonzero(placed), np.flatnonzero(~placed)
        periods = taper.frame.periods
        self._tree = KDTree(taper.frame.embed(sources[placed]), boxsize=periods if periods.any() else None)

    def of(self, targets: Array) -> Iterator[tuple[slice, Array, Array]]:
        """For blocks of d targets: their range, and their sources' indices and weights (d, p), padded with weight 0."""
        frame = self._taper.frame
        points, reach = frame.embed(targets), frame.chord(self._taper.radius)
        if len(self._placed) and np.isfinite(reach):
            counts = self._tree.query_ball_point(points, reach, return_length=True)
        else:
            counts = np.full(len(targets), len(self._placed))
        height = max(1, _BLOCK_ENTRIES // max(1, int(counts.max(initial=0)) + len(self._everywhere)))
        for start in range(0, len(targets), height):
            block = slice(start, min(start + height, len(targets)))
            yield block, *self._block(points[block], targets[block, -1], int(counts[block].max()), reach)

    def _block(self, points: Array, levels: Array, count: int, reach: float) -> tuple[Array, Array]:
        taper = self._taper
        indices = np.tile(self._everywhere, (len(points), 1))
        weights = np.ones(indices.shape)
        if count:
            chords, found = self._tree.query(points, range(1, count + 1), distance_upper_bound=reach)
            near = np.isfinite(chords)
            tapered = gaspari_cohn(taper.frame.distance(np.where(near, chords, 0.0)) / taper.radius)
            indices = np.hstack([indices, self._placed[np.where(near, found, 0)]])
            weights = np.hstack([weights, near * tapered])
        if taper.vertical_radius is not None:
            gaps = np.nan_to_num(np.abs(self.sources[indices, -1] - levels[:, None]))
            weights *= gaspari_cohn(gaps / taper.vertical_radius)
            order = np.argsort(weights == 0, axis=1, kind="stable")[:, : (weights > 0).sum(axis=1).max()]
            indices, weights = np.take_along_axis(indices, order, 1), np.take_along_axis(weights, order, 1)
        return indices, weights


@dataclass(frozen=True)
class Group:
    """d local analyses, each updating up to c columns of a tile from p observations."""

    columns: Array  # (d, c), padded by repeating the first
    observations: Array  # (d, p)
    weights: Array  # (d, p)

    def split(self, height: int) -> Iterator["Group"]:
        for start in range(0, len(self.columns), height):
            part = slice(start, start + height)
            yield Group(self.columns[part], self.observations[part], self.weights[part])


class Sites:
    """The columns of a tile, gathered by position: those that share one share an analysis.

    Attributes:
        order: The columns, site by site. Each site has its `sizes` of them, from its `starts` on.
        placed: How many of the sites have a horizontal position. The others come last.
    """

    def __init__(self, frame: Frame, cells: Array) -> None:
        places, levels = frame.place_numbers(cells), frame.levels_of(cells)
        keys = [places] if levels is None else [np.nan_to_num(levels, nan=np.inf), places]
        self.order = np.lexsort(keys)
        changes = [(ordered := key[self.order])[1:] != ordered[:-1] for key in keys]
        self.starts = np.flatnonzero(np.r_[True, np.any(changes, axis=0)])
        self.sizes = np.diff(self.starts, append=len(cells))
        self.positions = frame.of_cells(cells[self.order[self.starts]])
        self.placed = int(np.count_nonzero(~np.isnan(self.positions[:, :-1]).any(axis=1)))
        self._kept: tuple[Array, list[Group]] | None = None

    def box(self, taper: Taper) -> Array | None:
        """The corners (2, d) between which the sites are embedded. None if one has no position, and so needs all."""
        if self.placed < len(self.positions):
            return None
        points = taper.frame.embed(self.positions)
        return np.array([points.min(axis=0), points.max(axis=0)])

    def sums(self, values: Array) -> tuple[Array, Array]:
        """The sites' positions, and the sum (sites, r) over each one's columns of `values` (r, columns)."""
        return self.positions, np.add.reduceat(values[:, self.order], self.starts, axis=1).T

    def gather(self, taper: Taper, positions: Array, values: Array) -> tuple[Array, Array]:
        """The tapered sum (sites, r) of the `values` at nearby `positions`, and each column's site."""
        totals = np.zeros((len(self.positions), values.shape[1]))
        for sites, indices, weights in Neighbours(taper, positions).of(self.positions[: self.placed]):
            rows = np.arange(len(indices) + 1) * indices.shape[1]
            totals[sites] = (
                sparse.csr_array((weights.ravel(), indices.ravel(), rows), (len(indices), len(values))) @ values
            )
        owners = np.empty(len(self.order), int)
        owners[self.order] = np.repeat(np.arange(len(self.sizes)), self.sizes)
        return totals, owners

    def repeats(self, labels: Array) -> float:
        """How many of the columns' rising `labels` the average site has."""
        changes = np.diff(labels[self.order]) != 0
        changes[self.starts[1:] - 1] = False
        return 1 + changes.sum() / len(self.starts)

    def _columns(self, sites: slice) -> Array:
        offsets = np.arange(self.sizes[sites].max())
        return self.order[self.starts[sites, None] + np.where(offsets < self.sizes[sites, None], offsets, 0)]

    def groups(self, taper: Taper, observations: Array) -> Iterator[Group]:
        """The placed sites' analyses for observations at these positions. Few are kept for the next time."""
        kept = self._kept
        if kept and np.array_equal(kept[0], observations, equal_nan=True):
            yield from kept[1]
            return
        groups, entries = [], 0
        for group in self._search(Neighbours(taper, observations)):
            yield group
            entries += group.weights.size
            if entries <= 8 * _BLOCK_ENTRIES:
                groups.append(group)
        self._kept = (observations, groups) if entries <= 8 * _BLOCK_ENTRIES else None

    def _search(self, neighbours: Neighbours) -> Iterator[Group]:
        for sites, indices, weights in neighbours.of(self.positions[: self.placed]):
            reached = weights.any(axis=1)
            if reached.any():
                yield Group(self._columns(sites)[reached], indices[reached], weights[reached])
