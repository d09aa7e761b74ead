"""The Lorenz systems, integrated by classical Runge-Kutta steps."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from pydantic import Field, PositiveFloat

from assim.coupling.model import Propagator
from assim.models.built_in import BuiltIn
from assim.state.layout import Layout
from assim.state.times import Interval, Times
from assim.support.arrays import Array


class _Flow(BuiltIn):
    """dx/dt = f(x). Each interval is cut into the fewest equal steps that are at most `step` long."""

    step: PositiveFloat

    def propagator(self, layout: Layout, times: Times) -> Propagator:
        return _RungeKutta(self)


@dataclass(frozen=True)
class _RungeKutta(Propagator):
    flow: _Flow
    timeless = True

    def advance(self, states: Array, interval: Interval, /, **parameters: Array) -> Array:
        from assim.models.runge_kutta import integrate

        count, moved = interval.steps_of_at_most(self.flow.step), np.array(states, order="C")
        integrate(moved, self._values(parameters) if parameters else self._own, interval.length / count, count)
        return moved

    def _values(self, parameters: dict[str, Array]) -> Array:
        columns = [parameters.get(name, getattr(self.flow, name)) for name in self.flow.estimable()]
        return np.column_stack(np.broadcast_arrays(*columns)).astype(float)

    @cached_property
    def _own(self) -> Array:
        return self._values({})


class Lorenz63(_Flow):
    """Lorenz's three-variable convection model."""

    step: PositiveFloat = 0.01
    sigma: float = 10.0
    rho: float = 28.0
    beta: float = 8 / 3

    def estimable(self) -> tuple[str, ...]:
        return ("sigma", "rho", "beta")

    def initial_state(self) -> xr.Dataset:
        return xr.Dataset({"x": ("site", np.ones(3))}, {"site": np.arange(3)})


class Lorenz96(_Flow):
    """dx_i/dt = (x_{i+1} - x_{i-2}) x_{i-1} - x_i + forcing, on a ring of `size` sites."""

    step: PositiveFloat = 0.05
    size: int = Field(default=40, ge=4)
    forcing: float = 8.0

    def variable_count(self) -> int:
        return self.size

    def estimable(self) -> tuple[str, ...]:
        return ("forcing",)

    def initial_state(self) -> xr.Dataset:
        site = ("site", np.arange(self.size), {"period": self.size})
        return xr.Dataset({"x": ("site", np.eye(1, self.size)[0])}, {"site": site})
