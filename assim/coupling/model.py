"""What the rest of the package asks of a model."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from assim.errors import InputError, suggest
from assim.state.layout import Layout
from assim.state.times import Interval, Times
from assim.support.arrays import Array


class Propagator(ABC):
    """A model that has been fitted to a state's layout and to the problem's times."""

    @property
    def timeless(self) -> bool:
        """Whether it does the same over all intervals of one length, so that their states can be advanced at once."""
        return False

    @property
    def has_tangent(self) -> bool:
        return type(self).tangent is not Propagator.tangent

    @property
    def ignores_length(self) -> bool:
        """Whether it takes one step for each interval, however long that is."""
        return False

    @abstractmethod
    def advance(self, states: Array, interval: Interval, /, **parameters: Array) -> Array:
        """M(x) for each row of `states` (N, n), which stays unchanged. Estimated `parameters` are (N,) each."""

    def tangent(self, state: Array, directions: Array, interval: Interval) -> Array | None:
        """M'(x) d for each row of `directions` (r, n), or None to have finite differences used."""
        return None

    def affine(self) -> tuple[Any, Array, Array] | None:
        """If it is known to be linear: the matrix and the offset of one step, and each interval's number of steps."""
        return None

    def files(self) -> list[Path]:
        """The files whose content decides what it does."""
        return []


class Model(ABC):
    """A model as the user states it."""

    @abstractmethod
    def bind(self, layout: Layout, times: Times, parameters: Sequence[str] = ()) -> Propagator:
        """Check the model against the problem, in which these `parameters` are estimated."""


class NoSuchParameter(InputError):
    """The model does not take the parameter `name`."""

    def __init__(self, message: str, name: str = "") -> None:
        super().__init__(message)
        self.name = name


def require_estimable(parameters: Sequence[str], offered: Collection[str], model: str) -> None:
    for name in parameters:
        if name not in offered:
            choice = suggest(name, offered) if offered else "It has none."
            raise NoSuchParameter(f"{model} has no parameter '{name}' that can be estimated. {choice}", name)
