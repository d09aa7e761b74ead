"""Greedy choices of a few columns that explain the rest: Franc's kernel PCA (2005, 5)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from assim.support.arrays import Array

_ROUNDING = 1e-12


class Greedy(NamedTuple):
    pivots: Array  # (k,)
    factor: Array  # F (k, n). F'F agrees with K in the pivots' rows, and F[:, pivots] is upper triangular.
    left: Array  # (n,), the diagonal of K - F'F


def _gains(gram: Array, columns: Array, noise: float) -> Array:
    """The total variance that observing each of the `columns` (p, m) removes from a factor with this `gram` (p, p)."""
    variances = noise + np.einsum("ij,ij->j", columns, columns)
    return np.einsum("ij,ij->j", gram @ columns, columns) / np.where(variances > 0, variances, np.inf)


def greedy_factor(column: Callable[[int], Array], diagonal: Array, rank: int, depth: int = 1) -> Greedy:
    """At most `rank` rows of a factor of K (n, n), which is known by its `diagonal` and each `column`.

    With a `depth` of 1 the worst explained column comes next (Algorithm 24, a pivoted Cholesky factorization).
    Otherwise that many such steps are tried, and the one that explains most of them is kept (Algorithm 25).
    """
    factor, left = np.empty((rank + depth, len(diagonal))), diagonal.astype(float)
    floor, pivots = _ROUNDING * diagonal.max(), list[int]()

    def extend(row: int, pivot: int, known: Array, variances: Array) -> Array:
        """One Cholesky step: F[row] = (K[pivot] - F[:row, pivot] F[:row]) / sqrt(variances[pivot])."""
        factor[row] = (known - factor[:row, pivot] @ factor[:row]) / np.sqrt(variances[pivot])
        return np.maximum(variances - factor[row] ** 2, 0)

    def look_ahead(row: int, variances: Array) -> tuple[dict[int, Array], Array]:
        """Up to `depth` Cholesky steps, written from `row` on. Returns their columns by pivot, and what they leave."""
        tried: dict[int, Array] = {}
        for trial_row in range(row, row + depth):
            pivot = int(variances.argmax())
            if not variances[pivot] > floor:
                break
            tried[pivot] = column(pivot)
            variances = extend(trial_row, pivot, tried[pivot], variances)
            variances[pivot] = 0
        return tried, variances

    while len(pivots) < rank and left.max() > floor:
        row = len(pivots)
        tried, remaining = look_ahead(row, left)
        candidates = list(tried)
        pivot = candidates[0]
        if len(candidates) > 1:
            ahead = factor[row : row + len(candidates)]
            pivot = candidates[_gains(ahead @ ahead.T, ahead[:, candidates], 0.0).argmax()]
            remaining = extend(row, pivot, tried[pivot], left)
        left = remaining
        left[pivot] = 0
        pivots.append(pivot)
    return Greedy(np.array(pivots, int), factor[: len(pivots)], left)


def informative_columns(gram: Array, seen: Array, count: int) -> tuple[Array, Array]:
    """Which observations, one after another, lower the total variance most, and by how much each does.

    This is Algorithm 25 where a whole factor A (N, n) is at hand. `gram` is A A', and `seen` (N, m) is A at each
    possible observation, in units of its error. Observing a column s removes s' A A' s / (1 + s's) of the variance,
    and turns A into (I + s s')^(-1/2) A.
    """
    chosen, removed = list[int](), list[float]()
    for _ in range(count):
        gains = _gains(gram, seen, 1.0)
        gains[chosen] = -np.inf
        best = int(gains.argmax())
        chosen.append(best)
        removed.append(gains[best])
        observed = seen[:, best]
        root = np.sqrt(1 + observed @ observed)
        shrink = np.eye(len(observed)) - np.outer(observed, observed / (root * (1 + root)))
        gram, seen = shrink @ gram @ shrink, shrink @ seen
    return np.array(chosen), np.array(removed)
