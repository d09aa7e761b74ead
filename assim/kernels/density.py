"""The reduced-set density estimator (Franc 2005, 4.118)."""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import PositiveFloat, PositiveInt
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

from assim.arrays import Array
from assim.errors import InputError
from assim.kernels.estimator import Estimator
from assim.kernels.kernel import Kernel, in_blocks
from assim.linalg.nearest_point import Rule, minimize_on_simplices
from assim.settings import Settings


class _Checked(Settings):
    bandwidth: PositiveFloat | Literal["scott"]
    solver: Rule
    tol: PositiveFloat
    max_iter: PositiveInt


@dataclass(eq=False, kw_only=True)
class ReducedSetDensity(Estimator):
    """Gaussians at a few of the samples, weighted for the least integrated squared error of the density.

    Their standard deviation is `bandwidth`. "scott" is the features' root mean variance times n^(-1 / (d + 4)).
    """

    _estimator_type: ClassVar[str] = "density_estimator"

    bandwidth: float | str = "scott"
    solver: str = "improved_mdm"
    tol: float = 1e-7
    max_iter: int = 200_000

    def fit(self, X: Any, y: Any = None) -> Self:
        settings, samples = _Checked.from_table(self.get_params(), ""), self._training(X)
        count, size = samples.shape
        scott = float(np.sqrt(samples.var(axis=0).mean()) * count ** (-1 / (size + 4)))
        if not (width := scott if settings.bandwidth == "scott" else settings.bandwidth):
            raise InputError("The samples are all equal, so they give no bandwidth. State one.")
        # Both terms are divided by the height of one Gaussian.
        parzen = Kernel(gamma=0.5 / width**2).expansion(samples, samples, np.full(count, 1 / count))
        wide, height = Kernel(gamma=0.25 / width**2), 2 ** (-size / 2)
        found = minimize_on_simplices(
            lambda index: height * wide.column(samples, index),
            np.full(count, height),
            -parzen,
            [slice(0, count)],
            settings.solver,
            settings.tol,
            settings.max_iter,
        )
        self.support_ = np.argsort(-found.point, kind="stable")[: np.count_nonzero(found.point)]
        self.support_vectors_, self.weights_, self.bandwidth_ = (
            samples[self.support_],
            found.point[self.support_],
            width,
        )
        return self._fitted(found.converged, found.iterations)

    def _log_terms(self, samples: Array) -> Array:
        variance, distances = self.bandwidth_**2, cdist(samples, self.support_vectors_, "sqeuclidean")
        return np.asarray(
            np.log(self.weights_) - (distances / variance + samples.shape[1] * np.log(2 * np.pi * variance)) / 2
        )

    def score_samples(self, X: Any) -> Array:
        """The logarithm of the density."""
        blocks = in_blocks(self._samples(X), len(self.support_))
        return np.concatenate([logsumexp(self._log_terms(block), axis=1) for block in blocks])

    def score(self, X: Any, y: Any = None) -> float:
        return float(self.score_samples(X).sum())

    def predict(self, X: Any) -> Array:
        """The most probable Gaussian of each sample, as a position in `support_`."""
        blocks = in_blocks(self._samples(X), len(self.support_))
        return np.concatenate([self._log_terms(block).argmax(axis=1) for block in blocks])
