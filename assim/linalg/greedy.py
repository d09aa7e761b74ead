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
        factor[row] = (known - factor[:row, pivot] @ factor[:row]) / np.sqrt(variances[pivot])
        return np.maximum(variances - factor[row] ** 2, 0)

    while (row := len(pivots)) < rank and left.max() > floor:
        tried, remaining = dict[int, Array](), left
        while len(tried) < depth and remaining[pivot := int(remaining.argmax())] > floor:
            tried[pivot] = column(pivot)
            remaining = extend(row + len(tried) - 1, pivot, tried[pivot], remaining)
            remaining[pivot] = 0
        pivot = next(iter(tried))
        if len(tried) > 1:
            ahead = factor[row : row + len(tried)]
            pivot = list(tried)[_gains(ahead @ ahead.T, ahead[:, list(tried)], 0.0).argmax()]
            remaining = extend(row, pivot, tried[pivot], left)
        left, left[pivot] = remaining, 0
        pivots.append(pivot)
    return Greedy(np.array(pivots, int), factor[: len(pivots)], left)


def informative_columns(gram: Array, seen: Array, count: int) -> tuple[Array, Array]:
    """Which observations, one after another, lower the total variance most, and by how much each does.

    This is Algorithm 25 where a whole factor A (N, n) is at hand. `gram` is A A', and `seen` (N, m) is A at each
    possible observation, in units of its error.
    """
    chosen, removed = list[int](), list[float]()
    for _ in range(count):
        gains = _gains(gram, seen, 1.0)
        gains[chosen] = -np.inf
        chosen.append(best := int(gains.argmax()))
        removed.append(gains[best])
        own, root = seen[:, best], np.sqrt(1 + seen[:, best] @ seen[:, best])
        shrink = np.eye(len(own)) - np.outer(own, own / (root * (1 + root)))
        gram, seen = shrink @ gram @ shrink, shrink @ seen
    return np.array(chosen), np.array(removed)
