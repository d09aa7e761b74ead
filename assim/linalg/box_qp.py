"""Convex quadratics within bounds and on one hyperplane, by the three solvers of Howard (2013, 1.6)."""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import brentq
from scipy.sparse.linalg import LinearOperator, cg

from assim.linalg.projected import Descent, projected_gradient
from assim.support.arrays import Array

BoxSolver = Literal["gradient", "newton", "cg"]
_PENALTY, _GREATEST_PENALTY = 10.0, 1e8  # mu, on a Hessian with a unit diagonal
_INNER_STEPS = 50


class Infeasible(ArithmeticError):
    """No point within the bounds has the total."""


@dataclass(frozen=True)
class Box:
    """The points with `lower` <= x <= `upper` and `weights` @ x = `total`. All-zero weights leave only the bounds."""

    lower: Array
    upper: Array
    weights: Array  # y
    total: float = 0.0

    def clip(self, point: Array) -> Array:
        return np.minimum(np.maximum(point, self.lower), self.upper)

    def nearest(self, point: Array) -> Array:
        """It is clip(point - level y), and its total falls with the level, in straight pieces (1.52)."""
        weights, moving = self.weights, self.weights != 0
        if not moving.any():
            return self.clip(point)
        ends = (point - np.array([self.lower, self.upper]))[:, moving] / weights[moving]
        kinks = np.sort(np.r_[-np.inf, ends[np.isfinite(ends)], np.inf])

        def lacking(level: float) -> float:
            return self.total - float(weights @ self.clip(point - level * weights))

        after = bisect_left(kinks, 0.0, 1, len(kinks) - 1, key=lacking)
        low, high = kinks[after - 1 : after + 1]
        free = weights[moving][(ends.min(axis=0) <= low) & (ends.max(axis=0) >= high)]
        level = min(max(0.0, low), high)
        if len(free):
            return self.clip(point - (level - lacking(level) / (free @ free)) * weights)
        found = self.clip(point - level * weights)
        if abs(lacking(level)) > 1e-10 * (np.abs(weights) @ (np.abs(found) + np.abs(point))):
            raise Infeasible
        return found

    def nearest_on_face(self, point: Array, sides: Array) -> Array:
        """At the upper bound where `sides` is positive and the lower where negative, if the rest can make the total."""
        lower, upper = np.where(sides > 0, self.upper, self.lower), np.where(sides < 0, self.lower, self.upper)
        try:
            return replace(self, lower=lower, upper=upper).nearest(point)
        except Infeasible:
            return self.nearest(point)


@dataclass(frozen=True)
class _Scaled:
    """The problem in variables that give A a unit diagonal, and with |y| = 1."""

    product: Callable[[Array], Array]
    linear: Array
    box: Box
    tolerance: float

    @cached_property
    def _probe(self) -> float:
        """A step along the gradient that is short for the box, or a small box would make any point look optimal."""
        widths, slope = self.box.upper - self.box.lower, np.abs(self.linear).max()
        return min(1.0, float(np.median(widths[widths > 0])) / slope) if slope and widths.any() else 1.0

    def settled(self, point: Array, gradient: Array) -> bool:
        violation = np.abs(self.box.nearest(point - self._probe * gradient) - point).max() / self._probe
        size = max(np.abs(self.linear).max(), np.abs(gradient - self.linear).max())
        rounding = 1e-14 * np.abs(point).max()
        # A point that has run off toward an unbounded minimum is too large for the gradient to move.
        return bool(
            violation <= self.tolerance * size + rounding and (rounding <= 1e-5 * size or not self.linear.any())
        )


def minimize_in_box(
    product: Callable[[Array], Array],
    diagonal: Array,
    linear: Array,
    box: Box,
    solver: BoxSolver = "gradient",
    tolerance: float = 1e-9,
    iterations: int = 100_000,
) -> Descent:
    """Minimize x'Ax / 2 + linear'x, for a positive semi-definite A with this `diagonal`.

    `product` gives x A for x (n,) or (k, n). The result lies in the `box` even if it has not converged. It has
    when the projected gradient is below `tolerance` times the gradient's own terms.
    """
    unit = np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max() or 1.0))
    length = float(np.linalg.norm(box.weights / unit)) or 1.0
    inner = Box(box.lower * unit, box.upper * unit, box.weights / unit / length, box.total / length)
    problem = _Scaled(lambda x: product(x / unit) / unit, linear / unit, inner, tolerance)
    point = inner.nearest(np.zeros(len(linear)))
    if solver == "gradient":
        found = projected_gradient(problem.product, problem.linear, point, inner.nearest, problem.settled, iterations)
    else:
        method = _by_projected_newton if solver == "newton" else _by_cg
        found = _until_settled(problem, point, method(problem, point), iterations)
    # Unscaling must not move a value off its bound.
    point = np.select(
        [found.point <= inner.lower, found.point >= inner.upper], [box.lower, box.upper], found.point / unit
    )
    return found._replace(point=box.clip(point))


def _until_settled(problem: _Scaled, point: Array, iterates: Iterator[Array], iterations: int) -> Descent:
    """The first of `point` and the `iterates` that is optimal, or else the last that `iterations` allows."""
    count = 0
    while True:
        settled = problem.settled(point, problem.product(point) + problem.linear)
        if settled or count >= iterations:
            return Descent(point, count, settled)
        point = next(iterates)
        count += 1


def _by_projected_newton(problem: _Scaled, point: Array) -> Iterator[Array]:
    """The equality goes into the augmented Lagrangian, and projected Newton steps keep the bounds. A (n, n) is formed.

    With the excess e = y'x - total, the steps lower x'Ax / 2 + linear'x + lambda e + mu e^2 / 2. Near its minimum,
    the multiplier lambda gains mu e, and the penalty mu is quadrupled unless e has fallen to a quarter.
    """
    box, weights = problem.box, problem.box.weights
    multiplier, penalty, damping = 0.0, _PENALTY, 1.0
    last_excess = np.inf
    hessian = problem.product(np.eye(len(point))) + penalty * np.outer(weights, weights)
    while True:
        gradient = hessian @ point + problem.linear + (multiplier - penalty * box.total) * weights
        violation = np.abs(box.clip(point - gradient) - point).max()
        excess = weights @ point - box.total
        if violation <= 0.1 * penalty * abs(excess) * np.abs(weights).max():  # The multiplier is now the larger error.
            multiplier += penalty * excess
            if abs(excess) > last_excess / 4 and penalty < _GREATEST_PENALTY:
                growth = 3 * penalty
                penalty += growth
                hessian += growth * np.outer(weights, weights)
            last_excess = abs(excess)
            gradient += penalty * excess * weights
        # Damping stands in for the curvature that a singular A lacks. It fades as whole steps succeed.
        point, whole = _newton_step(hessian + damping * np.eye(len(point)), gradient, point, box)
        damping = min(max(damping * (0.25 if whole else 2), 1e-12 * penalty), 1.0)
        at_upper, at_lower = point == box.upper, point == box.lower
        yield box.nearest_on_face(point, at_upper.astype(float) - at_lower)


def _newton_step(hessian: Array, gradient: Array, point: Array, box: Box) -> tuple[Array, bool]:
    """The next point along the clipped Newton step of the variables that no bound holds, and whether it was whole."""

    def room(step: Array) -> Array:
        """The part of the step that takes each variable to its bound."""
        spans = np.where(step > 0, box.upper, box.lower) - point
        return np.divide(spans, step, np.full(len(step), np.inf), where=step != 0)

    free = room(-gradient) > 0
    while True:
        step = np.zeros(len(point))
        step[free] = -cho_solve(cho_factor(hessian[np.ix_(free, free)]), gradient[free])
        reach = room(step)
        if reach.min() > 0:
            break
        free &= reach > 0
    length = 1.0
    while length > max(reach.min(), 1e-6):
        trial = box.clip(point + length * step)
        change = trial - point
        if change @ hessian @ change / 2 < -0.9 * (gradient @ change):
            return trial, length == 1
        length /= 2
    # Stopping short of the first bound would leave the next step as blocked as this one.
    length = min(1.0, reach.min())
    return box.clip(np.where(reach <= length, np.copysign(np.inf, step), point + length * step)), length == 1


def _by_cg(problem: _Scaled, point: Array) -> Iterator[Array]:
    """The bounds go into the augmented Lagrangian too (1.41), so it needs only products with A."""
    lagrangian = _Lagrangian(problem, point, _PENALTY, 0.0, np.zeros(len(point)))
    while True:
        first = np.linalg.norm(lagrangian.gradient(point, problem.product(point)))
        for _ in range(_INNER_STEPS):
            point, remaining = lagrangian.descend(point)
            yield problem.box.nearest_on_face(point, lagrangian.forces(point)[1])
            if remaining <= 1e-2 * first:
                break
        penalty = min(2 * lagrangian.penalty, _GREATEST_PENALTY)
        lagrangian = _Lagrangian(problem, point, penalty, *lagrangian.forces(point))


@dataclass(frozen=True)
class _Lagrangian:
    """With a weak pull toward the `centre`, which gives it one minimum even if A is singular."""

    problem: _Scaled
    centre: Array
    penalty: float
    on_total: float  # lambda
    on_bounds: Array  # gamma, negative at a lower bound

    def forces(self, point: Array) -> tuple[float, Array]:
        """The next multipliers (1.44)."""
        box, shifted = self.problem.box, point + self.on_bounds / self.penalty
        excess = float(box.weights @ point) - box.total
        return self.on_total + self.penalty * excess, self.penalty * (shifted - box.clip(shifted))

    def gradient(self, point: Array, product: Array) -> Array:
        on_total, on_bounds = self.forces(point)
        pull = (point - self.centre) / self.penalty
        return product + self.problem.linear + on_total * self.problem.box.weights + on_bounds + pull

    def _newton_direction(self, point: Array, gradient: Array) -> Array:
        """The s (n,) with (A + D + mu y y') s = -gradient, roughly, by conjugate gradients.

        D is diagonal: 1 / mu from the pull, plus mu where a bound pushes.
        """
        product, weights = self.problem.product, self.problem.box.weights
        pushed = self.forces(point)[1] != 0
        diagonal = np.where(pushed, self.penalty, 0.0) + 1 / self.penalty
        shape = len(point), len(point)
        hessian = LinearOperator(shape, lambda x: product(x) + diagonal * x + self.penalty * (weights @ x) * weights)
        preconditioner = LinearOperator(shape, lambda x: x / (1 + diagonal))
        return cg(hessian, -gradient, rtol=1e-3, maxiter=500, M=preconditioner)[0]

    def descend(self, point: Array) -> tuple[Array, float]:
        """The minimum along a Newton step with the Hessian (1.47), and the gradient's norm there."""
        point_product = self.problem.product(point)
        step = self._newton_direction(point, self.gradient(point, point_product))
        step_product = self.problem.product(step)

        def gradient(length: float) -> Array:
            return self.gradient(point + length * step, point_product + length * step_product)

        crosses = gradient(0) @ step < 0 < gradient(1) @ step
        length = brentq(lambda length: gradient(length) @ step, 0, 1, disp=False) if crosses else 1.0
        return point + length * step, float(np.linalg.norm(gradient(length)))
