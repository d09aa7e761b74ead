"""The Gaussian smoother with its states in an L1 ball, from products alone (Aravkin, Burke and Pillonetto, 6.2)."""

from typing import Any

import numpy as np
from scipy import sparse

from assim.errors import InputError
from assim.linalg.projected import Descent, onto_l1_ball, projected_gradient
from assim.methods.robust.linearized import used_batches
from assim.methods.variational.trajectory import states_are_free
from assim.problem.system import System
from assim.support.arrays import Array


def require_matrix_free(system: System) -> None:
    if system.bounds or system.constraints:
        raise InputError("l1_radius can't be combined with bounds or constraints. Use sparsity instead.")
    if not states_are_free(system):
        raise InputError(
            "l1_radius needs a background error and a model error that are invertible. Use sparsity instead."
        )
    if system.model.affine() is None or used_batches(system).together() is None:
        raise InputError(
            "l1_radius needs the transposes of the model and the observation operator. So the model must be "
            "assim.models.Linear, the operator no function, and the observations' errors independent. "
            "Otherwise use sparsity."
        )


class Quadratic:
    """The cost |J x - b|^2 / 2 of all states x (K n,)."""

    def __init__(self, system: System) -> None:
        affine, batches = system.model.affine(), used_batches(system)
        assert affine
        whole = batches.together()
        assert whole
        self._system, (self._matrix, self._offset, self._counts) = system, affine
        self._observe = sparse.diags_array(whole.error.variance() ** -0.5) @ batches.window_matrix(system.layout.size)
        self._values = whole.error.whiten(whole.values)
        assert system.background_error
        self._first, self._later = system.background_error, system.model_error

    def _stepped(self, rows: Array, matrix: Any, offset: Array | float) -> Array:
        rows = rows @ matrix + offset
        for done in range(1, self._counts.max(initial=0)):
            rows[self._counts > done] = rows[self._counts > done] @ matrix + offset
        return rows

    def residuals(self, states: Array, targets: bool = True) -> tuple[Array, Array]:
        """The whitened errors (K, n) and misfits (m,): J x - b, or with no `targets` J x."""
        errors = states.reshape(len(self._system.times), -1).copy()
        errors[1:] -= self._stepped(errors[:-1], self._matrix.T, self._offset if targets else 0.0)
        misfits = self._observe @ states
        if targets:
            errors[0] -= self._system.background
            misfits = misfits - self._values
        errors[0] = self._first.whiten(errors[0])
        if self._later:
            errors[1:] = self._later.whiten(errors[1:])
        return errors, misfits

    def transposed(self, errors: Array, misfits: Array) -> Array:
        """J' r (K n,), for the two parts of r that `residuals` gives."""
        later = self._later.whiten(errors[1:], transposed=True) if self._later else errors[1:]
        pulls = np.concatenate([self._first.whiten_transpose(errors[:1]), later])
        pulls[:-1] -= self._stepped(pulls[1:], self._matrix, 0.0)
        return pulls.ravel() + self._observe.T @ misfits

    def cost(self, states: Array) -> float:
        return sum(float(np.vdot(part, part)) for part in self.residuals(states)) / 2

    def curvatures(self) -> Array:
        """Roughly the diagonal of J'J, which takes the units out of the steps."""
        diagonal = 1 / np.vstack([self._first.variance(), *(self._later.variances() if self._later else ())])
        diagonal[:-1] += diagonal[1:] @ self._matrix**2
        return diagonal.ravel() + (self._observe**2).sum(axis=0)


def within_ball(
    cost: Quadratic, start: Array, weights: Array, radius: float, tolerance: float, iterations: int
) -> Descent:
    """Minimize the `cost` where the sum of `weights` |x| over all times is at most `radius`."""
    weights, scaling = np.tile(weights, len(start)), 1 / cost.curvatures()
    linear, free = cost.transposed(*cost.residuals(np.zeros(start.size))), weights == 0
    at_zero = cost.cost(np.zeros(start.size))

    def settled(point: Array, gradient: Array) -> bool:
        """The first figure bounds what the limited elements can gain, and the second estimates it for the others."""
        gap = gradient[~free] @ point[~free] + radius * np.max(np.abs(gradient[~free]) / weights[~free], initial=0.0)
        elsewhere = np.sqrt(gradient[free] ** 2 @ scaling[free])
        return bool(gap + elsewhere <= tolerance * (1 + at_zero + point @ (gradient + linear) / 2))

    return projected_gradient(
        lambda direction: cost.transposed(*cost.residuals(direction, targets=False)),
        linear,
        start.ravel(),
        lambda point: onto_l1_ball(point, weights, radius, scaling),
        settled,
        iterations,
        scaling,
    )
