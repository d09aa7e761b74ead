"""Support vector data description: the smallest ball around the samples (Franc 2005, 4)."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from assim.arrays import Array
from assim.errors import InputError
from assim.kernels.margin import WithMargin
from assim.linalg.box_qp import Box, minimize_in_box
from assim.linalg.nearest_point import Nearest, minimize_on_simplices
from assim.linalg.projected import Descent


@dataclass(eq=False, kw_only=True)
class SVDD(WithMargin):
    """Minimizes R^2 + C sum(xi) for the "l1" `loss`, or + C sum(xi^2) for "l2", where xi is the excess over R^2.

    With "l1", fewer than 1 / C samples are left outside. docs/kernels.md has the settings.
    """

    _estimator_type: ClassVar[str] = "outlier_detector"

    def fit(self, X: Any, y: Any = None) -> Self:
        margin, samples = self._margin(), self._training(X)
        # A plain ball is the same about any origin, and a far one would cost its digits.
        self._origin = samples.mean(axis=0) * (self._kernel.kernel == "linear")
        given, samples = samples, samples - self._origin
        count, diagonal, ridge = len(samples), self._kernel.diagonal(samples), margin.ridge / 2
        # The weights sum to 1, so a constant in the linear term changes only what `tol` is relative to.
        linear = (diagonal.mean() - diagonal) / 2
        found: Descent | Nearest
        if margin.loss == "l1":
            if count * margin.C <= 1:
                raise InputError(
                    f"C is {margin.C:g}, which would leave all {count} samples outside. Raise it above 1/{count}."
                )
            matrix, box = (
                margin.matrix(self._kernel, samples, count),
                Box(np.zeros(count), np.full(count, min(margin.C, 2)), np.ones(count), 1),
            )
            found = minimize_in_box(lambda rows: rows @ matrix, diagonal, linear, box, *margin.box_options)
        else:

            def column(index: int) -> Array:
                return self._kernel.column(samples, index) + ridge * (np.arange(count) == index)

            found = minimize_on_simplices(column, diagonal + ridge, linear, [slice(0, count)], *margin.simplex_options)
        alpha, self.support_ = found.point, np.flatnonzero(found.point)
        self.support_vectors_, self.dual_coef_ = given[self.support_], alpha[self.support_]
        self._centre_norm = self.dual_coef_ @ self._overlaps(samples[self.support_])
        reaches = np.sort(self._squared_distances(samples) - margin.ridge * alpha)
        radius = reaches[-max(1, math.ceil(1 / margin.C)) if margin.loss == "l1" else -1]
        # The samples on the surface are there only to the solver's tolerance, and count as inside.
        self.offset_ = -float(radius * (1 + margin.tol) + 1e-12 * diagonal.max())
        return self._fitted(found.converged, found.iterations)

    def _overlaps(self, samples: Array) -> Array:
        return self._kernel.expansion(samples, self.support_vectors_ - self._origin, self.dual_coef_)

    def _squared_distances(self, samples: Array) -> Array:
        return np.asarray(self._kernel.diagonal(samples) - 2 * self._overlaps(samples) + self._centre_norm)

    def score_samples(self, X: Any) -> Array:
        """Minus the squared distance from the centre. `offset_` is -R^2."""
        return -self._squared_distances(self._samples(X) - self._origin)

    def decision_function(self, X: Any) -> Array:
        """Negative outside the ball."""
        return self.score_samples(X) - self.offset_

    def predict(self, X: Any) -> Array:
        """1 inside the ball, and -1 outside."""
        return np.where(self.decision_function(X) >= 0, 1, -1)

    def fit_predict(self, X: Any, y: Any = None) -> Array:
        return self.fit(X).predict(X)
