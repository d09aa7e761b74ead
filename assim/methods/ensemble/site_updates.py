"""The local analyses of one tile: the cheapest precision that each site allows, on all the cores at hand."""

import functools
import math
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from assim.linalg.gain import Gain
from assim.localization import lattice
from assim.localization.bins import binned, points_of
from assim.localization.tapers import Neighbours, Sites, Taper, stand_ins, within_reach
from assim.support.arrays import Array, plain
from assim.support.cores import in_threads

if TYPE_CHECKING:
    from assim.localization.local_loops import Heard

# For each precision: the condition number up to which it solves, and how closely.
_LIMITS = {np.dtype(np.float32): (1e3, 1e-6), np.dtype(np.float64): (1e5, 1e-13)}
_WEIGHTS_AT_ONCE = 2**19  # values, for one thread
_SITES_A_NODE = 64  # A larger batch has fewer nodes on its edges, which the next one solves again.


class Seen(NamedTuple):
    """The m observations of an analysis."""

    positions: Array
    points: Array  # the same, embedded
    innovations: Array  # (N, m), whitened
    noise: Array | None  # (N, m), for the stochastic update

    def near(self, taper: Taper, box: Array | None, spacing: float | None) -> "Seen":
        """Those that may reach a site in the `box`, or the nodes around it."""
        rows = within_reach(taper, box, self.points, (spacing or 0.0) * math.sqrt(len(taper.frame.periods)))
        noise = None if self.noise is None else self.noise.take(rows, axis=1)
        return Seen(self.positions[rows], self.points[rows], self.innovations.take(rows, axis=1), noise)


@functools.cache
def _series(kind: np.dtype[np.floating]) -> tuple[Array, Array]:
    """Chebyshev's coefficients of x^(-1/2) from 1 to 2^(b / 4) in row b, and how many of them matter."""
    from scipy.fft import dct

    count, tops = 1024, 2 ** (np.arange(44)[:, None] / 4)
    nodes = np.cos(np.pi * (np.arange(count) + 0.5) / count)
    series = dct((1 + (tops - 1) * (nodes + 1) / 2) ** -0.5) / count
    series[:, 0] /= 2
    return series.astype(kind), np.maximum((np.abs(series) > _LIMITS[kind][1] / 10).sum(axis=1), 1)


class _Solver:
    def __init__(self, taper: Taper, seen: Seen, kind: np.dtype[np.floating]) -> None:
        self._taper, self._seen, self._kind = taper, seen, kind
        self._bins, self._order = binned(taper, seen.positions)
        self._heard = self._heard_in(kind)

    def _heard_in(self, kind: np.dtype[np.floating]) -> "Heard":
        from assim.localization.local_loops import Heard

        by_observation, noise = self._seen.innovations.T[self._order], self._seen.noise
        mean, members = by_observation.mean(axis=1), by_observation.shape[1]
        by_observation -= mean[:, None]
        by_observation *= -1 / math.sqrt(members - 1)
        noise = np.zeros((0, members)) if noise is None else noise.T[self._order]
        return Heard(plain(by_observation, kind), plain(mean, kind), plain(noise, kind), *_LIMITS[kind])

    @cached_property
    def _double(self) -> "Heard":
        return self._heard if self._kind == np.float64 else self._heard_in(np.dtype(np.float64))

    @cached_property
    def _neighbours(self) -> Neighbours:
        return Neighbours(self._taper, self._seen.positions[self._order])

    def weights(self, positions: Array, states: Array | None = None) -> tuple[Array, Array]:
        """What became of each place, and W where it was solved. Only those whose `states` are `LEFT` are."""
        from assim.localization.local_loops import LEFT, SOLVED, weights_at

        members, places = len(self._seen.innovations), (points_of(self._taper, positions), plain(positions[:, -1]))
        states = np.full(len(positions), LEFT) if states is None else states
        weights = np.empty((len(positions), members, members), self._kind)
        weights_at(self._bins, self._heard, *places, states, weights)
        if self._kind != np.float64 and (states == LEFT).any():
            weights_at(self._bins, self._double, *places, states, weights)
        if len(left := np.flatnonzero(states == LEFT)):
            for block, rows, tapers in self._neighbours.of(positions[left]):
                weights[left[block]], states[left[block]] = self._decomposed(rows, np.sqrt(tapers)), SOLVED
        return states, weights

    def _decomposed(self, rows: Array, roots: Array) -> Array:
        """W by a singular value decomposition, which no condition number harms."""
        heard = self._double
        sensitivity = (heard.rows[rows] * roots[..., None]).mT
        gain, noise = Gain.of(sensitivity), heard.noise[rows].mT if len(heard.noise) else None
        return gain.transform(heard.innovations[rows] * roots, sensitivity, noise) @ gain.basis.mT

    def update(self, ensembles: Array, sites: Sites, spacing: float | None, part: slice) -> None:
        """The `ensembles` (E, N, c) at a `part` of the sites, in place."""
        from assim.localization.local_loops import LEFT, UNREACHED, Columns, recombine_sites, update_few_columns

        positions, columns = sites.positions[part], Columns(sites.order, sites.starts[part], sites.sizes[part])
        nodes, states = lattice.Nodes(positions, np.arange(len(positions))[:, None], np.ones((len(positions), 1))), None
        if part.start >= sites.placed:  # It gets the mean of the updates at some of the observations.
            places = stand_ins(self._seen.positions, positions[0])
            nodes = lattice.Nodes(places, np.arange(len(places))[None], np.full((1, len(places)), 1 / len(places)))
        elif spacing:
            nodes = lattice.around(self._taper, positions, spacing)
        elif self._seen.noise is None and 4 * (len(ensembles) * columns.sizes.min() + 1) <= ensembles.shape[1]:
            states, places = np.full(len(positions), LEFT), points_of(self._taper, positions)
            given = self._bins, self._heard, places, plain(positions[:, -1])
            update_few_columns(*given, ensembles, columns, *_series(self._kind), states)
            states[states != LEFT] = UNREACHED
        recombine_sites(ensembles, columns, plain(nodes.corners), nodes.shares, *self.weights(nodes.positions, states))


def update_sites(ensembles: Array, sites: Sites, taper: Taper, seen: Seen, spacing: float | None) -> None:
    """The local analyses of `ensembles` (E, N, c), in place. With a `spacing`, weights come from a lattice."""
    if not len(seen.positions):
        return
    height = max(_WEIGHTS_AT_ONCE // ensembles.shape[1] ** 2, 1) * (_SITES_A_NODE if spacing else 1)
    parts = [slice(start, min(start + height, sites.placed)) for start in range(0, sites.placed, height)]
    parts += [slice(site, site + 1) for site in range(sites.placed, len(sites.positions))]
    in_threads(partial(_Solver(taper, seen, ensembles.dtype).update, ensembles, sites, spacing), parts)
