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
        terms = self._fitting()
        if len(self.penalties):
            penalty = Loss(0.0, (Piece(-self.penalties, self.penalties),), units)
            terms.append((slice(self.observations.stop, self.limited.start), penalty))
        return terms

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
        """Minimize the sum of loss(r) and of penalty |r|, where r = values - targets is at most 0 in limited rows."""
        weights = self.weights()
        start = self.chain.solve(weights, self.targets)
        if not self.limit_count and not any(loss.pieces for _, loss in self._terms()):
            # In place, since on a long series new memory costs as much as the solve.
            residuals = np.subtract(start.values, self.targets, start.values)
            minimum = Minimum(start.states, residuals, np.multiply(weights, residuals, weights), 1, True)
            return Solved(minimum, np.zeros(0), None, start)
        penalty_units, limit_units = np.split(self._units(start), [len(self.penalties)])
        return self._within_limits(start, self._terms(penalty_units), limit_units)

    def _units(self, start: Solution) -> Array:
        """A typical size for each penalized and limited row: its spread, or else its target's size, or else 1."""
        first = self.observations.stop - self.chain.control_count
        rows, times = self.chain.rows[first:], self.chain.row_times[first:]
        if not len(rows):
            return np.zeros(0)
        spreads = np.linalg.norm(rows * start.spreads()[times], axis=1)
        targets = self.targets[-len(rows) :]
        fallback = np.where(targets == 0, 1.0, np.abs(targets))
        return np.where(spreads > 0, spreads, fallback)

    def _within_limits(self, start: Solution, terms: list[Term], units: Array) -> Solved:
        """Minimize the `terms` plus a multiple of max(r / units, 0) on limited rows, which grows until they hold."""
        first_excess = (start.values[self.limited] - self.targets[self.limited]) / units
        size = 1 + np.max(first_excess, initial=0.0)
        any_converged = False
        for slope in _SLOPES:
            limit = Loss(0.0, (Piece(0.0, slope * size / units),), units)
            minimum = interior_point(start, self.targets, [*terms, (self.limited, limit)])
            any_converged = any_converged or minimum.converged
            excess = minimum.residuals[self.limited] / units
            if excess.max(initial=0.0) <= FEASIBLE:
                return Solved(minimum, units, None)
        return Solved(minimum, units, int(excess.argmax()) if any_converged else None)
