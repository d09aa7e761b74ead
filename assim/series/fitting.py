"""One kernel machine on one series, with all its settings known."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from assim.errors import InputError
from assim.linalg.banded import Chain
from assim.linalg.interior import Minimum
from assim.linalg.kernel_chains import step_covariances, transitions
from assim.linalg.losses import Loss, LossName
from assim.methods.robust.convex import Convex
from assim.support.arrays import Array

KernelName = Literal["spline", "matern"]


@dataclass(frozen=True)
class Machine:
    """Minimizes the sum of loss((y - f) / std), plus half the squared norm of f under `variance` times the kernel."""

    loss: LossName
    kernel: KernelName
    order: int
    std: float
    variance: float
    length: float | None
    threshold: float
    epsilon: float
    lower: float | None
    upper: float | None

    @property
    def rate(self) -> float:
        return math.sqrt(2 * self.order - 1) / self.length if self.length else 0.0

    @property
    def intensity(self) -> float:
        """Of the white noise that drives the states."""
        if not self.rate:
            return self.variance
        return self.variance / step_covariances(np.array([np.inf]), self.order, self.rate)[0, -1, -1]

    def chain(self, knots: Array, row_times: Array, factors: Array) -> Chain:
        """States at the increasing `knots`, and rows that are `factors` times the signal at knots `row_times`."""
        steps, kinds = np.unique(np.diff(knots), return_inverse=True)
        covariances = self.intensity * step_covariances(steps, self.order, self.rate)
        first = np.eye(self.order)  # A spline's polynomial is free, so any root serves.
        if self.rate:
            first = self.intensity * step_covariances(np.array([np.inf]), self.order, self.rate)[0]
        roots = np.linalg.cholesky(np.concatenate([first[None], covariances]))
        slopes = np.concatenate([np.zeros((1, *first.shape)), transitions(steps, self.order, self.rate)])
        rows = np.outer(factors, np.eye(self.order)[-1])
        ranks = np.full(len(roots), self.order)
        return Chain(np.r_[0, kinds + 1], slopes, np.zeros(roots.shape[:2]), roots, ranks, rows, row_times)

    def fit(self, times: Array, values: Array) -> "Fitted":
        """`times` are numbers in any order. `values` may have NaN, and the bounds hold at those times too."""
        knots, places = np.unique(times, return_inverse=True)
        seen = np.isfinite(values)
        distinct = np.count_nonzero(np.bincount(places[seen]))
        needed = self.order if self.kernel == "spline" else 1
        if distinct < needed:
            raise InputError(
                f"The series is unobservable: this kernel needs values at {needed} or more times, but has {distinct}."
            )
        level = float(np.median(values[seen]))
        # A value gives the residual (f - y) / std, and a bound gives sign (f - bound) <= 0 at each knot.
        row_times = [places[seen]]
        factors = [np.full(seen.sum(), 1 / self.std)]
        targets = [(values[seen] - level) / self.std]
        limits = [(sign, bound) for sign, bound in ((-1, self.lower), (1, self.upper)) if bound is not None]
        for sign, bound in limits:
            row_times.append(np.arange(len(knots)))
            factors.append(np.full(len(knots), sign))
            targets.append(np.full(len(knots), sign * (bound - level)))
        chain = self.chain(knots, np.concatenate(row_times), np.concatenate(factors))
        problem = Convex(
            chain,
            np.concatenate([np.zeros(chain.control_count), *targets]),
            Loss(1.0 if self.rate else 0.0),
            Loss(1.0),
            Loss.named(self.loss, self.threshold, self.epsilon),
            limit_count=len(limits) * len(knots),
        )
        return Fitted(self, knots, level, problem, problem.minimize().minimum)


@dataclass(frozen=True)
class Fitted:
    machine: Machine
    knots: Array
    level: float  # the values' median, which is a Matern kernel's prior mean
    problem: Convex
    minimum: Minimum

    def _extended(self, times: Array) -> tuple[Chain, Array]:
        """The chain with these `times` among its knots, and their places."""
        fitted, knots = self.problem.chain, np.union1d(self.knots, times)
        chain = self.machine.chain(knots, np.searchsorted(knots, self.knots)[fitted.row_times], fitted.rows[:, -1])
        return chain, np.searchsorted(knots, times)

    def _with_controls(self, chain: Chain, row_weights: Array) -> Array:
        weights = np.concatenate([np.ones(chain.control_count), row_weights])
        weights[: self.machine.order] = self.problem.prior.quadratic
        return weights

    def _states_on(self, chain: Chain) -> Array:
        """The minimum's states (K, order) on an extended `chain`.

        A least-squares problem whose rows pull with the same forces has the same minimum. For any weights w, its
        targets are the rows' fitted values less forces / w.
        """
        fitted = self.problem.chain
        rows = slice(fitted.control_count, None)
        weights = (self.machine.std * fitted.rows[:, -1]) ** -2.0
        targets = (self.problem.targets + self.minimum.residuals)[rows] - self.minimum.forces[rows] / weights
        return chain.solve(self._with_controls(chain, weights), np.r_[np.zeros(chain.control_count), targets]).states

    def predict(self, times: Array) -> Array:
        places = np.minimum(np.searchsorted(self.knots, times), len(self.knots) - 1)
        states = self.minimum.states
        if not np.array_equal(self.knots[places], times):
            chain, places = self._extended(times)
            states = self._states_on(chain)
        return np.clip(self.level + states[places, -1], self.machine.lower, self.machine.upper)

    def spread(self, times: Array) -> Array:
        chain, places = self._extended(times)
        weights = self._with_controls(
            chain, self.problem.weights(self.minimum.residuals)[self.problem.chain.control_count :]
        )
        return chain.solve(weights, np.zeros(len(weights))).spreads()[places, -1]

    def weights(self) -> Array:
        """Of the values that are not NaN."""
        return self.problem.weights(self.minimum.residuals, self.minimum.forces)[self.problem.observations]
