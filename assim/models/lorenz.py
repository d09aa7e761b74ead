"""The Lorenz systems, integrated by classical Runge-Kutta steps."""

import math
from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
import xarray as xr
from pydantic import Field, PositiveFloat

from assim.arrays import Array
from assim.core.layout import Layout
from assim.core.model import Model, Propagator
from assim.core.times import Interval, Times
from assim.errors import InputError
from assim.settings import Settings


class _Flow(Settings, Model):
    """dx/dt = f(x). Each interval is cut into the fewest equal steps that are at most `step` long."""

    step: PositiveFloat

    @abstractmethod
    def _tendency(self, states: Array) -> Array:
        """f for each column of `states` (n, N)."""

    @abstractmethod
    def initial_state(self) -> xr.Dataset:
        """A state on the model's grid."""

    def bind(self, layout: Layout, times: Times) -> Propagator:
        name, size = type(self).__name__, self.initial_state()["x"].size
        if layout.size != size:
            raise InputError(f"{name} has {size} variables, but the background has {layout.size} unmasked values.")
        if times.dates:
            raise InputError(f"{name} needs times that are numbers, not dates.")
        return _RungeKutta(self)


@dataclass(frozen=True)
class _RungeKutta(Propagator):
    flow: _Flow

    def advance(self, states: Array, interval: Interval) -> Array:
        count = math.ceil(interval.length / self.flow.step * (1 - 1e-9))
        dt, tendency = interval.length / count, self.flow._tendency
        x = np.ascontiguousarray(states.T)
        for _ in range(count):
            k1 = tendency(x)
            k2 = tendency(x + dt / 2 * k1)
            k3 = tendency(x + dt / 2 * k2)
            k4 = tendency(x + dt * k3)
            x = x + dt / 6 * (k1 + 2 * (k2 + k3) + k4)
        return np.ascontiguousarray(x.T)


class Lorenz63(_Flow):
    """Lorenz's three-variable convection model."""

    step: PositiveFloat = 0.01
    sigma: float = 10.0
    rho: float = 28.0
    beta: float = 8 / 3

    def _tendency(self, states: Array) -> Array:
        x, y, z = states
        return np.array([self.sigma * (y - x), x * (self.rho - z) - y, x * y - self.beta * z])

    def initial_state(self) -> xr.Dataset:
        return xr.Dataset({"x": ("site", np.ones(3))}, {"site": np.arange(3)})


class Lorenz96(_Flow):
    """dx_i/dt = (x_{i+1} - x_{i-2}) x_{i-1} - x_i + forcing, on a ring of `size` sites."""

    step: PositiveFloat = 0.05
    size: int = Field(default=40, ge=4)
    forcing: float = 8.0

    def _tendency(self, states: Array) -> Array:
        ring = np.concatenate([states[-2:], states, states[:1]])
        return (ring[3:] - ring[:-3]) * ring[1:-2] - states + self.forcing

    def initial_state(self) -> xr.Dataset:
        site = ("site", np.arange(self.size), {"period": self.size})
        return xr.Dataset({"x": ("site", np.eye(1, self.size)[0])}, {"site": site})
