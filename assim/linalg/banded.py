"""Weighted least squares over a chain of states: the block-tridiagonal system of every exact smoother.

This is the elimination of Aravkin, Burke and Pillonetto's Algorithm 2.1, by orthogonal rotations instead of the
normal equations. Q is never inverted, so it may be singular, or as small as very close times make it.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from assim.support.arrays import Array

_DEPENDENT = 1e-11
# Loops for one size of state take seconds to compile, which only a long chain repays.
_UNROLLED_TIMES, _UNROLLED_SIZE = 50_000, 4


class Undetermined(ArithmeticError):
    """Nothing fixes the first time's control number `args[0]`."""


class _Run(NamedTuple):
    """Consecutive times with equally many controls, and the arguments of `banded_loops` for them."""

    edges: slice  # one longer than the times
    controls: slice
    shape: tuple[int, int]
    sizes: Any
    steps: tuple[Array, Array, Array]

    def controls_in(self, values: Array) -> Array:
        """A view (times, rank) of the run's part of a chain's `values`."""
        return values[self.controls].reshape(self.shape)


def _loop_sizes(times: int, size: int, rank: int) -> Any:
    """Two things whose lengths are `size` and `rank`. A tuple's is part of its type, so loops over it get unrolled."""
    if times >= _UNROLLED_TIMES and 0 < rank <= size <= _UNROLLED_SIZE:
        return (0,) * size, (0,) * rank
    return np.empty(size), np.empty(rank)


@dataclass(frozen=True)
class Chain:
    """States x_k = G x_{k-1} + c + L v_k for K times, from x_{-1} = 0, and m rows h, each on one time's state.

    Its *values* are all the controls v_k in turn, and then h x for each row.
    """

    kinds: Array  # (K,), which of the U steps leads to each time
    transitions: Array  # G (U, n, n)
    offsets: Array  # c (U, n)
    roots: Array  # L (U, n, r), of which the first `ranks` columns count
    ranks: Array  # (U,)
    rows: Array  # h (m, n)
    row_times: Array  # (m,)

    @property
    def first_controls(self) -> int:
        return int(self.ranks[self.kinds[0]])

    @property
    def control_count(self) -> int:
        return self._runs[-1].controls.stop

    @cached_property
    def _runs(self) -> list[_Run]:
        transitions, roots = (np.ascontiguousarray(part, float) for part in (self.transitions, self.roots))
        kinds = np.ascontiguousarray(self.kinds, np.int64)
        ranks = self.ranks.astype(np.int32)[kinds]
        changes = np.flatnonzero(ranks[1:] != ranks[:-1]) + 1
        runs, count = [], 0
        for start, stop in pairwise([0, *changes.tolist(), len(kinds)]):
            times, rank = stop - start, int(ranks[start])
            sizes = _loop_sizes(times, roots.shape[1], rank)
            controls = slice(count, count + times * rank)
            count = controls.stop
            steps = kinds[start:stop], transitions, roots
            runs.append(_Run(slice(start, stop + 1), controls, (times, rank), sizes, steps))
        return runs

    @cached_property
    def _by_time(self) -> list[tuple[Array, Array, Array]]:
        edges = np.zeros(len(self.kinds) + 1, np.int64)
        np.cumsum(np.bincount(self.row_times, minlength=len(self.kinds)), out=edges[1:])
        rows, order = np.ascontiguousarray(self.rows, float), np.argsort(self.row_times, kind="stable")
        return [(rows, order, edges[run.edges]) for run in self._runs]

    def solve(self, weights: Array, targets: Array, increments: bool = False) -> "Solution":
        """Minimize the sum of weights (values - targets)^2. For `increments` the offsets are left out."""
        from assim.linalg.banded_loops import eliminate, substitute

        offsets = np.zeros(self.offsets.shape) if increments else np.ascontiguousarray(self.offsets, float)
        size, rows = offsets.shape[1], slice(self.control_count, None)
        factors = [np.empty((*run.shape, run.shape[1] + size + 1)) for run in self._runs]
        runs, later = list(zip(self._runs, self._by_time, factors, strict=True)), np.zeros((size, size + 1))
        for run, by_time, factor in reversed(runs):
            of_controls = run.controls_in(weights), run.controls_in(targets)
            of_rows = weights[rows], targets[rows]
            eliminate(run.sizes, run.steps, offsets, by_time, of_controls, of_rows, later, factor)
        _require_determined(factors[0][0, :, : self.first_controls], weights)
        states, values = np.zeros((len(self.kinds) + 1, size)), np.empty(len(targets))
        for run, by_time, factor in runs:
            controls = run.controls_in(values)
            substitute(run.sizes, run.steps, offsets, by_time, factor, states[run.edges], controls, values[rows])
        return Solution(self, factors, states[1:], values)


def _require_determined(triangle: Array, weights: Array) -> None:
    """Each of the first time's controls needs a pivot in their `triangle` (r, r), or else a weight."""
    dependent = np.abs(np.diag(triangle)) <= _DEPENDENT * np.linalg.norm(triangle, axis=0)
    loose = dependent & (weights[: len(triangle)] == 0)
    if loose.any():
        raise Undetermined(int(loose.argmax()))


@dataclass(frozen=True)
class Solution:
    chain: Chain
    factors: list[Array]  # for each control, its row of the triangular system in (v_k, x_{k-1}), and its right side
    states: Array  # (K, n)
    values: Array

    def covariances(self) -> Array:
        """Each state's marginal covariance (K, n, n), if the weights are the values' inverse variances."""
        from assim.linalg.banded_loops import marginals

        count, size = self.states.shape
        covariances = np.zeros((count + 1, size, size))
        for run, factor in zip(self.chain._runs, self.factors, strict=True):
            marginals(run.sizes, run.steps, factor, covariances[run.edges])
        return covariances[1:]

    def spreads(self) -> Array:
        return np.sqrt(np.maximum(np.einsum("kii->ki", self.covariances()), 0))
