"""The support vector classifier (Howard 2013, 1; Franc 2005, 4 and 6)."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from assim.arrays import Array
from assim.errors import InputError
from assim.kernels.margin import Margin, WithMargin
from assim.linalg.box_qp import Box, minimize_in_box
from assim.linalg.nearest_point import CACHE_BYTES, Nearest, minimize_on_simplices
from assim.linalg.projected import Descent

# Each sample's coefficient and the offset, for one decision function or for each class's, and how they were found.
Machine = tuple[Array, Array, Descent | Nearest]


@dataclass(eq=False, kw_only=True)
class SVC(WithMargin):
    """Minimizes |w|^2 / 2 + C sum(xi) for the "l1" `loss`, or + C sum(xi^2) for "l2", where xi are the slacks.

    More than two classes make one problem, in which the offsets count in |w|. docs/kernels.md has the settings.
    """

    _estimator_type: ClassVar[str] = "classifier"

    def fit(self, X: Any, y: Any) -> Self:
        margin, samples, labels = self._margin(), self._training(X), np.asarray(y)
        if labels.shape != (len(samples),) or pd.isna(labels).any():
            raise InputError(f"y must hold a label for each of the {len(samples)} samples, with no gaps.")
        if labels.dtype.kind == "f" and (labels % 1).any():
            raise InputError("y has fractions, so it holds values, not classes.")
        if np.inf == margin.C:
            raise InputError("C must be finite. A large one gives a hard margin.")
        codes, classes = pd.factorize(labels, sort=True)
        if len(classes) < 2:
            raise InputError("y has only one class.")
        solve = self._two_classes if len(classes) == 2 else self._many_classes
        coefficients, self.intercept_, found = solve(samples, codes, margin)
        self.classes_, self.support_ = classes.astype(labels.dtype), np.flatnonzero(coefficients.any(axis=1))
        self.support_vectors_, self.dual_coef_ = samples[self.support_], coefficients[self.support_].T
        self.n_columns_ = found.columns if isinstance(found, Nearest) else len(samples)
        return self._fitted(found.converged, found.iterations)

    def decision_function(self, X: Any) -> Array:
        """For two classes (samples,), positive for the second. Otherwise each class's score (samples, classes)."""
        samples = self._samples(X)
        scores = self._kernel.expansion(samples, self.support_vectors_, self.dual_coef_.T) + self.intercept_
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def predict(self, X: Any) -> Array:
        scores = self.decision_function(X)
        return np.asarray(self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)])

    def score(self, X: Any, y: Any) -> float:
        """The part of the labels that is predicted."""
        predicted = self.predict(X)
        if np.shape(y) != predicted.shape:
            raise InputError(f"y has shape {np.shape(y)}, but there are {len(predicted)} samples.")
        return float(np.mean(predicted == np.asarray(y)))

    def _two_classes(self, samples: Array, codes: Array, margin: Margin) -> Machine:
        order, count = np.argsort(codes, kind="stable"), len(codes)
        samples, signs = samples[order], 2.0 * codes[order] - 1
        diagonal = self._kernel.diagonal(samples) + margin.ridge
        found: Descent | Nearest
        if margin.loss == "l1":
            hessian = margin.matrix(self._kernel, samples, count) * np.outer(signs, signs)
            box = Box(np.zeros(count), np.full(count, margin.C), signs)
            found = minimize_in_box(lambda rows: rows @ hessian, diagonal, -np.ones(count), box, *margin.box_options)
            alpha, offsets = found.point, signs * (1 - found.point @ hessian)
            # Each sample is on its margin at one offset. The slacks' sum is least where as many of those lie
            # below as there are positive samples.
            offset = np.sort(offsets)[codes.sum() - 1 :][:2].mean()
        else:

            def column(index: int) -> Array:
                values = signs[index] * signs * self._kernel.column(samples, index)
                values[index] += margin.ridge
                return values

            groups = [slice(0, edge := int((signs < 0).sum())), slice(edge, count)]
            found = minimize_on_simplices(column, diagonal, np.zeros(count), groups, *margin.simplex_options)
            # The nearest points of the two hulls are two margins apart. Theorem 4.10 lacks this factor.
            scale = 2 / (found.point @ found.gradient)
            alpha, offset = scale * found.point, -scale * (signs * found.point) @ found.gradient / 2
        return (signs * alpha)[np.argsort(order), None], np.array([offset]), found

    def _many_classes(self, samples: Array, codes: Array, margin: Margin) -> Machine:
        """There is an unknown for each sample and each class that it doesn't belong to (6.8)."""
        own = codes[:, None] == np.arange(codes.max() + 1)
        sample, rival = np.nonzero(~own)
        count, diagonal = len(sample), 2 * (self._kernel.diagonal(samples) + 1)[sample] + margin.ridge

        def coefficients(alpha: Array) -> Array:
            table = np.zeros((*alpha.shape[:-1], *own.shape))
            table[..., ~own] = -alpha
            table[..., own] = -table.sum(axis=-1)
            return table

        found: Descent | Nearest
        if margin.loss == "l1":
            matrix = margin.matrix(self._kernel, samples, count) + 1

            def product(alpha: Array) -> Array:
                scores = (coefficients(alpha).mT @ matrix).mT
                return scores[..., sample, codes[sample]] - scores[..., sample, rival]

            box = Box(np.zeros(count), np.full(count, margin.C), np.zeros(count))
            found = minimize_in_box(product, diagonal, -np.ones(count), box, *margin.box_options)
            table = coefficients(found.point)
        else:
            identity = np.eye(own.shape[1])
            patterns = identity[:, codes[sample]] - identity[:, rival]
            similar = lru_cache(CACHE_BYTES // (8 * len(samples)))(lambda i: self._kernel.column(samples, i) + 1)

            def column(index: int) -> Array:
                values = (patterns[codes[sample[index]]] - patterns[rival[index]]) * similar(sample[index])[sample]
                values[index] += margin.ridge
                return values

            found = minimize_on_simplices(column, diagonal, np.zeros(count), [slice(0, count)], *margin.simplex_options)
            table = coefficients(found.point / (found.point @ found.gradient))
        return table, table.sum(axis=0), found
