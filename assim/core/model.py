"""What the rest of the package asks of a model."""

from abc import ABC, abstractmethod

from assim.arrays import Array
from assim.core.layout import Layout
from assim.core.times import Interval, Times


class Propagator(ABC):
    """A model that has been fitted to a state's layout and to the problem's times."""

    @abstractmethod
    def advance(self, states: Array, interval: Interval) -> Array:
        """M(x) for each row of `states` (N, n), which stays unchanged."""

    def tangent(self, state: Array, directions: Array, interval: Interval) -> Array | None:
        """M'(x) d for each row of `directions` (r, n), or None to have finite differences used."""
        return None


class Model(ABC):
    """A model as the user states it."""

    @abstractmethod
    def bind(self, layout: Layout, times: Times) -> Propagator:
        """Check the model against the problem."""
