"""How the cost is predicted to change along a step."""

import math
from dataclasses import dataclass

import numpy as np

from assim.methods.variational.trajectory import Step, Trajectory, dot

_LONGEST = 4.0


@dataclass(frozen=True)
class Line:
    """The damped Gauss-Newton model along a step s: m(t s) - m(0) = t slope + t^2 curvature / 2."""

    slope: float  # v's - d'J s
    curvature: float  # (1 + gamma^2) |s|^2 + |J s|^2
    squared_length: float
    bounded: bool
    gradient_norm: float | None  # as in `Step`

    @classmethod
    def along(cls, step: Step, point: Trajectory, gamma: float) -> "Line":
        squared_length = dot(step.controls, step.controls)
        slope = dot(point.controls, step.controls) - dot(point.weighted, step.response)
        curvature = (1 + gamma**2) * squared_length + dot(step.response, step.response)
        return cls(slope, curvature, squared_length, step.bounded, step.gradient_norm)

    @property
    def best_factor(self) -> float:
        """A sampled step has the wrong length. The model's minimum along it always predicts a decrease.

        The limit keeps a step that is only rounding error from being blown up.
        """
        limits = (0.0, 1.0) if self.bounded else (-_LONGEST, _LONGEST)
        return float(np.clip(-self.slope / self.curvature, *limits)) if self.curvature > 0 else 0.0

    @property
    def steepness(self) -> float:
        """The gradient's component along the step."""
        return abs(self.slope) / math.sqrt(self.squared_length) if self.squared_length else 0.0

    def decrease(self, factor: float) -> float:
        return -factor * self.slope - factor**2 * self.curvature / 2
