"""The Lorenz systems, integrated by classical Runge-Kutta steps."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from pydantic import Field, PositiveFloat

from assim.arrays import Array
from assim.core.layout import Layout
from assim.core.model import Propagator
from assim.core.times import Interval, Times
from assim.models.built_in import BuiltIn


class _Flow(BuiltIn):
    """dx/dt = f(x). Each interval is cut into the fewest equal steps that are at most `step` long."""

    step: PositiveFloat

    @abstractmethod
    def _tendency(self, states: Array, values: dict[str, Any]) -> Array:
        """f for each column of `states` (n, N), with the parameters' `values` as numbers or (N,)."""

    def _propagator(self, layout: Layout, times: Times) -> Propagator:
        return _RungeKutta(self)


@dataclass(frozen=True)
class _RungeKutta(Propagator):
    flow: _Flow
    timeless = True

    def advance(self, states: Array, interval: Interval, /, **parameters: Array) -> Array:
        count = interval.steps_of_at_most(self.flow.step)
        dt, tendency = interval.length / count, partial(self.flow._tendency, values=vars(self.flow) | parameters)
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

    def _estimable(self) -> tuple[str, ...]:
        return ("sigma", "rho", "beta")

    def _tendency(self, states: Array, values: dict[str, Any]) -> Array:
        x, y, z = states
        return np.array([values["sigma"] * (y - x), x * (values["rho"] - z) - y, x * y - values["beta"] * z])

    def initial_state(self) -> xr.Dataset:
        return xr.Dataset({"x": ("site", np.ones(3))}, {"site": np.arange(3)})


class Lorenz96(_Flow):
    """dx_i/dt = (x_{i+1} - x_{i-2}) x_{i-1} - x_i + forcing, on a ring of `size` sites."""

    step: PositiveFloat = 0.05
    size: int = Field(default=40, ge=4)
    forcing: float = 8.0

    def _size(self) -> int:
        return self.size

    def _estimable(self) -> tuple[str, ...]:
        return ("forcing",)

    def _tendency(self, states: Array, values: dict[str, Any]) -> Array:
        ring = np.concatenate([states[-2:], states, states[:1]])
        return (ring[3:] - ring[:-3]) * ring[1:-2] - states + values["forcing"]

    def initial_state(self) -> xr.Dataset:
        site = ("site", np.arange(self.size), {"period": self.size})
        return xr.Dataset({"x": ("site", np.eye(1, self.size)[0])}, {"site": site})
