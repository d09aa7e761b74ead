"""A linear smoothing problem with any losses, an L1 penalty and inequalities."""

from dataclasses import dataclass, field

import numpy as np

from assim.linalg.banded import Chain, Solution
from assim.linalg.interior import Minimum, Term, interior_point, total_loss
from assim.linalg.losses import Loss, Piece
from assim.support.arrays import Array

# An inequality is a loss with a steep slope outside, which is exact once the slope exceeds its multiplier.
# Unlike a hard one it always has a minimum, from any start, and that shows where constraints conflict.
_SLOPES = (1e3, 1e6, 1e9)
FEASIBLE = 1e-6  # of the constrained quantity's spread


@dataclass(frozen=True)
class Solved:
    minimum: Minimum
    units: Array  # the spread of each inequality's excess
    conflict: int | None  # the inequality that is exceeded most, if they can't all hold
    gaussian: Solution | None = None  # for its covariances, if all losses are quadratic


@dataclass(frozen=True)
class Convex:
    """The chain's values are: the first time's controls, the later ones, observations, penalized and limited rows."""

    chain: Chain
    targets: Array
    prior: Loss
    model: Loss
    observed: Loss
    penalties: Array = field(default_factory=lambda: np.zeros(0))  # the factor on each penalized row's size
    limit_count: int = 0

    @property
    def limited(self) -> slice:
        return slice(len(self.targets) - self.limit_count, len(self.targets))

    @property
    def observations(self) -> slice:
        return slice(self.chain.control_count, self.limited.start - len(self.penalties))

    def _fitting(self) -> list[Term]:
        first, count = self.chain.first_controls, self.chain.control_count
        return [(slice(first), self.prior), (slice(first, count), self.model), (self.observations, self.observed)]

    def _terms(self, units: Array | float = 1.0) -> list[Term]:
        sparse = Loss(0.0, (Piece(-self.penalties, self.penalties),), units)
        return self._fitting() + [(slice(self.observations.stop, self.limited.start), sparse)] * bool(
            len(self.penalties)
        )

    def cost(self, residuals: Array) -> float:
        return total_loss(self._terms(), residuals)

    def weights(self, residuals: Array | None = None, forces: Array | None = None) -> Array:
        """Of the least-squares problem that agrees with the losses at these `residuals`, or else of the L2 problem."""
        weights = np.zeros(len(self.targets))
        for span, loss in self._fitting():
            if residuals is None:
                weights[span] = 1.0 if loss.pieces else loss.quadratic
            else:
                weights[span] = loss.weights(residuals[span], None if forces is None else forces[span])
        return weights

    def minimize(self) -> Solved:
        start = self.chain.solve(weights := self.weights(), self.targets)
        if not self.limit_count and not any(loss.pieces for _, loss in self._terms()):
            # In place, since on a long series new memory costs as much as the solve.
            residuals = np.subtract(start.values, self.targets, start.values)
            minimum = Minimum(start.states, residuals, np.multiply(weights, residuals, weights), 1, True)
            return Solved(minimum, np.zeros(0), None, start)
        residuals, others = start.values - self.targets, slice(self.observations.stop - self.chain.control_count, None)
        rows, units = self.chain.rows[others], np.zeros(0)
        if len(rows):
            units = np.linalg.norm(rows * start.spreads()[self.chain.row_times[others]], axis=1)
            units = np.where(units > 0, units, np.abs(self.targets[-len(rows) :]) + (self.targets[-len(rows) :] == 0))
        terms, units = self._terms(units[: len(self.penalties)]), units[len(self.penalties) :]
        size, trusted = 1 + np.max(residuals[self.limited] / units, initial=0.0), False
        for slope in _SLOPES:
            limit = Loss(0.0, (Piece(0.0, slope * size / units),), units)
            minimum = interior_point(start, self.targets, [*terms, (self.limited, limit)])
            excess, trusted = minimum.residuals[self.limited] / units, trusted or minimum.converged
            if excess.max(initial=0.0) <= FEASIBLE:
                return Solved(minimum, units, None)
        return Solved(minimum, units, int(excess.argmax()) if trusted else None)
