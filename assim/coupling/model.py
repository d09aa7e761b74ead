"""What the rest of the package asks of a model."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import xarray as xr

from assim.errors import InputError, suggest
from assim.state.layout import Field, Layout, as_numbers
from assim.state.times import Interval, Times
from assim.support.arrays import Array

PREDICTION = "prediction"  # a calibration's output, where the rows name no variable


@dataclass(frozen=True)
class Traits:
    """How a model must be run."""

    vectorized: bool = True  # Several states cost little more than one.
    individual: bool = False  # It gets one state at a time, with `interval.member`.
    remembers: bool = False  # It uses the member's restart or carried fields.
    draws: bool = False  # It uses the member's random stream.
    # Its restart only names a live instance: that can't be copied, stored, or moved to another process.
    live: bool = False


_PLAIN = Traits()


def _no_fields() -> Layout:
    return Layout(xr.Dataset(), may_be_empty=True)


@dataclass(frozen=True)
class Roles:
    """What a model takes and gives besides the analysed state."""

    parameters: Layout = field(default_factory=_no_fields)
    outputs: Layout = field(default_factory=_no_fields)
    carried: xr.Dataset = field(default_factory=xr.Dataset)  # as the first member starts with them
    # In a calibration the state is empty, and the one interval is the model's whole run.
    calibration: bool = False
    # Whether each output is as long as the model's. Otherwise the model's may be longer, and is cut.
    whole_outputs: bool = True

    def read_outputs(self, given: Any, what: str) -> Array:
        """The vector (outputs,), from fields by name. A calibration's only output needs no name."""
        if not self.calibration:
            return self.outputs.flatten(given, what)
        fields = self.outputs.fields
        if not isinstance(given, Mapping) and len(fields) == 1:
            given = dict.fromkeys(fields, given)
        elif isinstance(given, Mapping) and len(given) == 1 and list(fields) == [PREDICTION]:
            given = {PREDICTION: next(iter(given.values()))}
        if not isinstance(given, Mapping) or not fields.keys() <= given.keys():
            hint = " Or name them in the observations' 'variable' column." if PREDICTION in fields else ""
            raise InputError(f"{what} must be a dict with the observed variables {list(fields)}.{hint}")
        return np.concatenate([self._predictions(given[name], own, what) for name, own in fields.items()])

    def _predictions(self, given: Any, output: Field, what: str) -> Array:
        values, (count,) = as_numbers(given, what).ravel(), output.shape
        if len(values) < count or (self.whole_outputs and len(values) > count):
            remedy = " Choose among them with an 'index' column: the rows' times are only labels."
            remedy = remedy if len(values) > count else ""
            raise InputError(f"{what} has {len(values)} values of '{output.name}', but the rows need {count}.{remedy}")
        return output.pack(values[:count])


class LinearStep(Protocol):
    """One interval's derivative M' at a fixed state, on rows (r, n)."""

    def forward(self, rows: Array) -> Array: ...

    def backward(self, rows: Array) -> Array:
        """By the transpose."""


class Propagator(ABC):
    """A model that has been fitted to a state's layout and to the problem's times."""

    @property
    def traits(self) -> Traits:
        return _PLAIN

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
        """M(x) and then the outputs, (N, n + outputs), for each row of `states` (N, n), which stays unchanged.

        Estimated `parameters` are (N, *shape) each, in the model's units.
        """

    def tangent(self, state: Array, directions: Array, interval: Interval) -> Array | None:
        """M'(x) d for each row of `directions` (r, n), or None to have finite differences used."""
        return None

    @property
    def has_adjoint(self) -> bool:
        return False

    def linearized(self, state: Array, interval: Interval) -> LinearStep:
        """If it `has_adjoint`."""
        raise NotImplementedError

    def affine(self) -> tuple[Any, Array, Array] | None:
        """If it is known to be linear: the matrix and the offset of one step, and each interval's number of steps."""
        return None

    def files(self) -> list[Path]:
        """The files whose content decides what it does."""
        return []


class Model(ABC):
    """A model as the user states it."""

    @abstractmethod
    def bind(self, layout: Layout, times: Times, roles: Roles) -> Propagator:
        """Check the model against the problem."""


class NoSuchParameter(InputError):
    """The model does not take the parameter `name`."""

    def __init__(self, message: str, name: str = "") -> None:
        super().__init__(message)
        self.name = name


def require_estimable(roles: Roles, offered: Collection[str], model: str) -> None:
    """For a model that has only a state, and the `offered` numbers as parameters."""
    if roles.outputs.fields or roles.carried.data_vars:
        raise InputError(f"{model} has no outputs and carries no fields, and so can't be calibrated either.")
    for name, parameter in roles.parameters.fields.items():
        if name in offered and parameter.dims:
            raise InputError(f"{model} takes its parameter '{name}' as one number, not as a field.")
        if name not in offered:
            choice = suggest(name, offered) if offered else "It has none."
            raise NoSuchParameter(f"{model} has no parameter '{name}' that can be estimated. {choice}", name)
