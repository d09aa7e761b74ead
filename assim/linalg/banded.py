"""Weighted least squares over a chain of states: the block-tridiagonal system of every exact smoother.

This is the elimination of Aravkin, Burke and Pillonetto's Algorithm 2.1, by orthogonal rotations instead of the
normal equations. Q is never inverted, so it may be singular, or as small as very close times make it.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from assim.arrays import Array

_DEPENDENT = 1e-11


class Undetermined(ArithmeticError):
    """Nothing fixes the first time's control number `args[0]`."""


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

    @cached_property
    def control_edges(self) -> Array:
        """Where each time's controls start among the values, and where the last end."""
        return np.concatenate([[0], np.cumsum(self.ranks[self.kinds])])

    @property
    def control_count(self) -> int:
        return int(self.control_edges[-1])

    @cached_property
    def _steps(self) -> tuple[Array, Array, Array, Array]:
        transitions, roots = (np.ascontiguousarray(part, float) for part in (self.transitions, self.roots))
        return np.ascontiguousarray(self.kinds, np.int64), self.control_edges, transitions, roots

    @cached_property
    def _by_time(self) -> tuple[Array, Array, Array]:
        edges = np.concatenate([[0], np.cumsum(np.bincount(self.row_times, minlength=len(self.kinds)))])
        return np.ascontiguousarray(self.rows, float), np.argsort(self.row_times, kind="stable"), edges

    def solve(self, weights: Array, targets: Array, increments: bool = False) -> "Solution":
        """Minimize the sum of weights (values - targets)^2. For `increments` the offsets are left out."""
        from assim.linalg import banded_loops

        offsets = np.zeros(self.offsets.shape) if increments else np.ascontiguousarray(self.offsets, float)
        size, rank = self.roots.shape[1:]
        factor = np.zeros((self.control_count, rank + size + 1))
        banded_loops.eliminate(*self._steps, offsets, *self._by_time, weights, targets, factor)
        first = factor[: self.control_edges[1], rank - self.control_edges[1] : rank]
        dependent = np.abs(np.diag(first)) <= _DEPENDENT * np.linalg.norm(first, axis=0)
        if (loose := dependent & (weights[: len(first)] == 0)).any():
            raise Undetermined(int(loose.argmax()))
        states, values = np.empty((len(self.kinds), size)), np.empty(len(targets))
        banded_loops.substitute(*self._steps, offsets, *self._by_time, factor, states, values)
        return Solution(self, factor, states, values)


@dataclass(frozen=True)
class Solution:
    chain: Chain
    factor: Array  # for each control, its row of the triangular system in (v_k, x_{k-1}), and its right side
    states: Array  # (K, n)
    values: Array

    def covariances(self) -> Array:
        """Each state's marginal covariance (K, n, n), if the weights are the values' inverse variances."""
        from assim.linalg import banded_loops

        covariances = np.zeros((*self.states.shape, self.states.shape[1]))
        banded_loops.marginals(*self.chain._steps, self.factor, covariances)
        return covariances

    def spreads(self) -> Array:
        return np.sqrt(np.maximum(np.einsum("kii->ki", self.covariances()), 0))
