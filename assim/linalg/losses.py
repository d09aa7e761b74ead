"""Piecewise linear-quadratic losses, in the dual form of Aravkin, Burke and Pillonetto's Definition 1."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from assim.support.arrays import Array

LossName = Literal["l2", "l1", "huber", "vapnik"]
# Huber's estimate then keeps 95% of the efficiency on Gaussian errors.
HUBER_THRESHOLD = 1.345
VAPNIK_EPSILON = 0.5


class Piece(NamedTuple):
    """r -> the greatest u (r - shift) - curvature u^2 / 2, for u from `low` to `high`."""

    low: Array | float
    high: Array | float
    curvature: float = 0.0
    shift: float = 0.0

    def force(self, residuals: Array) -> Array:
        """The best u."""
        excess = residuals - self.shift
        if self.curvature:
            return np.clip(excess / self.curvature, self.low, self.high)
        return np.where(excess > 0, self.high, self.low)


@dataclass(frozen=True)
class Loss:
    """`quadratic` r^2 / 2 plus the `pieces`. A typical r is `unit`."""

    quadratic: float = 0.0
    pieces: tuple[Piece, ...] = ()
    unit: Array | float = 1.0

    @classmethod
    def named(cls, name: LossName, threshold: float = HUBER_THRESHOLD, epsilon: float = VAPNIK_EPSILON) -> "Loss":
        """For whitened residuals. The factor of L1 makes it the Laplace density with variance 1."""
        pieces = {
            "l2": (),
            "l1": (Piece(-math.sqrt(2), math.sqrt(2)),),
            "huber": (Piece(-threshold, threshold, curvature=1.0),),
            "vapnik": (Piece(0.0, 1.0, shift=epsilon), Piece(-1.0, 0.0, shift=-epsilon)),
        }[name]
        return cls(0.0 if pieces else 1.0, pieces)

    @property
    def curved(self) -> bool:
        """Whether it is quadratic near zero, so that an estimate has a spread."""
        return all(piece.curvature for piece in self.pieces)

    def __call__(self, residuals: Array) -> float:
        total = self.quadratic * float(residuals @ residuals) / 2 if self.quadratic else 0.0
        for piece in self.pieces:
            force = piece.force(residuals)
            total += float(force @ (residuals - piece.shift - piece.curvature * force / 2))
        return total

    def weights(self, residuals: Array, forces: Array | None = None) -> Array:
        """Each residual's pull on the solution over the pull it would have under L2, up to 1.

        At a kink the loss has no slope, and only the solver's `forces` tell.
        """
        if not self.pieces:
            return np.full(len(residuals), self.quadratic)
        sizes = np.abs(residuals)
        if self.curved or forces is None:
            forces = np.sum([piece.force(residuals) for piece in self.pieces], axis=0)
        # The solver ends a little inside its bounds. Of force and clearance, the smaller is truly zero.
        idle = np.abs(forces) < self.pieces[0].shift - sizes
        return np.where(idle, 0.0, np.divide(np.abs(forces), sizes, np.ones(len(sizes)), where=np.abs(forces) < sizes))
