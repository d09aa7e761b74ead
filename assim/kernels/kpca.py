"""Greedy kernel PCA (Franc 2005, 5)."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
from pydantic import PositiveInt
from scipy.linalg import solve_triangular

from assim.arrays import Array
from assim.errors import InputError
from assim.kernels.kernel import WithKernel, in_blocks
from assim.limits import require_memory
from assim.linalg.greedy import greedy_factor
from assim.settings import Settings


class _Checked(Settings):
    n_components: PositiveInt
    depth: PositiveInt


@dataclass(eq=False, kw_only=True)
class GreedyKPCA(WithKernel):
    """Coordinates Z in the span of at most `n_components` samples, so that Z Z' approximates the kernel matrix.

    Each is chosen as the best of `depth` candidates, each of which costs a kernel column. Nothing is centred.
    """

    n_components: int = 10
    depth: int = 1

    def fit(self, X: Any, y: Any = None) -> Self:
        self.fit_transform(X)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Array:
        """Z (samples, components)."""
        sizes, samples = _Checked(n_components=self.n_components, depth=self.depth), self._training(X)
        rank, depth = (min(size, len(samples)) for size in (sizes.n_components, sizes.depth))
        require_memory(8 * (rank + 2 * depth) * len(samples), "The components", "Lower n_components.")
        if not (diagonal := self._kernel.diagonal(samples)).any():
            raise InputError("The kernel is zero on these samples.")
        self.support_, factor, left = greedy_factor(partial(self._kernel.column, samples), diagonal, rank, depth)
        self.support_vectors_, self._triangle = samples[self.support_], factor[:, self.support_]
        self.captured_variance_ = float(1 - left.sum() / diagonal.sum())
        self._fitted(True, len(factor))
        return factor.T

    def transform(self, X: Any) -> Array:
        blocks = in_blocks(self._samples(X), len(self.support_))
        return np.vstack(
            [solve_triangular(self._triangle, self._kernel(self.support_vectors_, block), "T").T for block in blocks]
        )
