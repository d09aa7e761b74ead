"""One cycle of the Kalman filter, linearized about its own mean (Howard 2013, Algorithm 8)."""

from dataclasses import dataclass

import numpy as np

from assim.methods.kalman.recursion import Belief, Link, analyse, error_rows, join
from assim.methods.precision import Precision
from assim.methods.relay import MapRows
from assim.problem.system import System
from assim.support.arrays import Array


@dataclass(frozen=True)
class Cycle:
    forecast: Belief
    innovation: Array
    sensitivity: Array
    link: Link

    def chi_squared(self) -> float:
        return float(self.innovation @ (self.innovation - self.link.shift @ self.sensitivity))


def propagate(system: System, map_rows: MapRows, previous: Belief | None, k: int, precision: Precision) -> Belief:
    """M(mean) and M' F, before any error is added. With no previous time, the background's mean."""
    if previous is None:
        return Belief(system.background.astype(float), np.zeros((0, system.layout.size)))
    mean = map_rows(System.advance, previous.mean[None], k)[0]
    if not len(previous.factor):
        return Belief(mean, previous.factor)
    reach = precision.model_reach(system, previous.mean, mean, previous.factor)
    return Belief(mean, map_rows(System.tangent, previous.factor, previous.mean, k, reach))


def sensitivity_of(system: System, directions: Array, state: Array, k: int, precision: Precision) -> Array:
    """R^(-1/2) H'(x) d for rows d (r, n): (r, m)."""
    return system.sensitivity(directions, state, k, lambda: precision.operator_reach(system, state, k, directions))


def extended_cycle(system: System, moved: Belief, k: int, precision: Precision, smoothing: bool) -> Cycle:
    """Add the error of time k to what `propagate` gave, and assimilate."""
    factor, rotation = join(moved.factor, error_rows(system, k), smoothing)
    forecast = Belief(moved.mean, factor)
    innovation = system.innovations(moved.mean[None], k)[0]
    sensitivity = sensitivity_of(system, factor, moved.mean, k, precision)
    analysis, gain, shift = analyse(forecast, innovation, sensitivity)
    return Cycle(forecast, innovation, sensitivity, Link(analysis, len(moved.factor), rotation, gain, shift))
