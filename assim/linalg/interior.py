"""A primal-dual interior-point method for piecewise linear-quadratic losses on a chain's values.

Each Newton step is one weighted least-squares problem, so it is linear in the number of times. The steps are
Mehrotra's predictor and corrector.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from assim.linalg.banded import Chain, Solution
from assim.linalg.losses import Loss, Piece
from assim.support.arrays import Array

# A loss, and the values to which it applies.
Term = tuple[slice, Loss]

TOLERANCE = 1e-9
_MOST_ITERATIONS = 200
_TO_BOUNDARY = 0.995


@dataclass(frozen=True)
class Minimum:
    states: Array
    residuals: Array  # values - targets
    forces: Array  # the losses' slopes there, which balance
    iterations: int
    converged: bool


def total_loss(terms: Sequence[Term], residuals: Array) -> float:
    return sum(loss(residuals[span]) for span, loss in terms)


class _Dual:
    """A piece's u for each of its residuals r. At the minimum, r - shift - curvature u + p - q = 0.

    The slacks (u - low, high - u) and their multipliers (p, q) are the rows of two positive arrays.
    """

    def __init__(self, span: slice, piece: Piece, unit: Array | float, residuals: Array) -> None:
        self.span, self.piece = span, piece
        self.slacks = np.empty((2, len(residuals[span])))
        self.slacks[:] = (piece.high - piece.low) / 2
        excess = residuals[span] - piece.shift - piece.curvature * self.force
        self.multipliers = np.maximum([-excess, excess], 0) + unit / 2
        self.slack_step, self.multiplier_step = np.zeros((2, *self.slacks.shape))

    @property
    def force(self) -> Array:
        # From the nearer bound, since the other may be far away.
        return np.where(
            self.slacks[0] < self.slacks[1], self.piece.low + self.slacks[0], self.piece.high - self.slacks[1]
        )

    def prepare(self, residuals: Array, weights: Array, forces: Array) -> None:
        """Add the piece's own to the Newton step's `weights` and to the `forces`."""
        force, self._ratios = self.force, self.multipliers / self.slacks
        self._weight = 1 / (self.piece.curvature + self._ratios[0] + self._ratios[1])
        self._excess = residuals[self.span] - self.piece.shift - self.piece.curvature * force
        weights[self.span] += self._weight
        forces[self.span] += force

    def aim(self, centre: float | None) -> Array:
        """The change of u if r stays. With a `centre`, the last step's second-order term is corrected."""
        if centre is None:
            self._aims, self._drift = np.zeros((2, 1)), self._weight * self._excess
        else:
            self._aims = (centre - self.slack_step * self.multiplier_step) / self.slacks
            self._drift = self._weight * (self._excess + self._aims[0] - self._aims[1])
        return self._drift

    def follow(self, changes: Array) -> float:
        """Find the step that goes with the residuals' `changes`. Returns 1 over the length that reaches a bound."""
        self.slack_step[0] = self._drift + self._weight * changes[self.span]
        self.slack_step[1] = -self.slack_step[0]
        self.multiplier_step = self._aims - self.multipliers - self._ratios * self.slack_step
        return -float(min((self.slack_step / self.slacks).min(), (self.multiplier_step / self.multipliers).min()))

    def gap(self, length: float = 0.0) -> float:
        if not length:
            return float(np.vdot(self.slacks, self.multipliers))
        return float(np.vdot(self.slacks + length * self.slack_step, self.multipliers + length * self.multiplier_step))

    def move(self, length: float) -> None:
        self.slacks += length * self.slack_step
        self.multipliers += length * self.multiplier_step


def interior_point(start: Solution, targets: Array, terms: Sequence[Term]) -> Minimum:
    """Minimize the `terms` of values - `targets`, from the solution of any least-squares problem on the chain."""
    states, residuals = start.states.copy(), start.values - targets
    quadratic = np.zeros(len(targets))
    for span, loss in terms:
        quadratic[span] = loss.quadratic
    duals = [
        _Dual(span, piece, loss.unit, residuals) for span, loss in terms for piece in loss.pieces if len(targets[span])
    ]
    pairs = sum(dual.slacks.size for dual in duals)
    imbalance = 1.0  # The equations are linear, so each step leaves a known part of their first residual.
    for iteration in range(_MOST_ITERATIONS + 1):
        weights, forces = quadratic.copy(), quadratic * residuals
        for dual in duals:
            dual.prepare(residuals, weights, forces)
        gap = sum(dual.gap() for dual in duals)
        converged = imbalance < TOLERANCE and gap <= TOLERANCE * (1 + total_loss(terms, residuals))
        if converged or iteration == _MOST_ITERATIONS:
            break
        step, reach = _newton_step(start.chain, duals, weights, forces, None)
        if gap:  # Mehrotra's corrector aims at the mean gap, times the cube of the part that the predictor leaves.
            shrunk = sum(dual.gap(1 / max(reach, 1)) for dual in duals) / gap
            step, reach = _newton_step(start.chain, duals, weights, forces, shrunk**3 * gap / pairs)
        if not np.isfinite(step.values).all():
            break
        length = _TO_BOUNDARY / max(reach, _TO_BOUNDARY)
        states += length * step.states
        residuals += length * step.values
        imbalance *= 1 - length
        for dual in duals:
            dual.move(length)
    return Minimum(states, residuals, forces, iteration, converged)


def _newton_step(
    chain: Chain, duals: list[_Dual], weights: Array, forces: Array, centre: float | None
) -> tuple[Solution, float]:
    """The change s of the values that minimizes the sum of weights s^2 / 2 + (forces + drifts) s on the chain.

    The drifts are what `_Dual.aim` gives. Also returns 1 over the length at which a dual reaches a bound.
    """
    pulls = -forces
    for dual in duals:
        pulls[dual.span] -= dual.aim(centre)
    step = chain.solve(weights, np.divide(pulls, weights, pulls, where=weights > 0), increments=True)
    return step, max((dual.follow(step.values) for dual in duals), default=0.0)
