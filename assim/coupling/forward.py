"""A user's function that runs from start to end, and turns parameters into predictions."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from assim.coupling.model import NoSuchParameter, Propagator, Roles, Traits
from assim.coupling.user_function import Takes, one_members
from assim.errors import InputError
from assim.state.member import Member
from assim.state.times import Interval
from assim.support.arrays import Array


def offered(member: Member, name: str) -> Any:
    """The argument `member`, `rng` or `restart` of a user's function."""
    return member.number or 0 if name == "member" else getattr(member, name)


@dataclass(frozen=True)
class Forward(Propagator):
    function: Callable[..., Any]
    name: str
    roles: Roles
    of_member: tuple[str, ...]
    labelled: bool  # whether fields of parameters come as DataArrays

    @classmethod
    def of(cls, function: Callable[..., Any], takes: Takes, roles: Roles) -> "Forward":
        if not callable(function):
            raise InputError(f"The model must be a function or a program, not {type(function).__name__}.")
        if takes == "ensemble":
            raise InputError("A calibration calls its model for one member at a time. Leave out takes='ensemble'.")
        name = f"model '{getattr(getattr(function, 'func', function), '__name__', type(function).__name__)}'"
        parameters = roles.parameters.fields
        try:
            arguments = inspect.signature(function).parameters.values()
        except ValueError:  # Compiled functions may have no signature.
            return cls(function, name, roles, (), takes == "dataset")
        named = [own for own in arguments if own.kind not in (own.VAR_POSITIONAL, own.VAR_KEYWORD)]
        if not any(own.kind == own.VAR_KEYWORD for own in arguments):
            for absent in parameters.keys() - {own.name for own in named if own.kind != own.POSITIONAL_ONLY}:
                raise NoSuchParameter(f"The {name} has no argument '{absent}' that could be estimated.", absent)
        needed = [own.name for own in named if own.default is own.empty and own.name not in parameters]
        if unknown := [argument for argument in needed if argument not in ("member", "rng")]:
            raise InputError(
                f"The {name} needs an argument '{unknown[0]}'. Give it a prior among the parameters, or fix it with a "
                "default or functools.partial."
            )
        return cls(function, name, roles, tuple(needed), takes == "dataset")

    @property
    def traits(self) -> Traits:
        return Traits(vectorized=False, individual=True, draws="rng" in self.of_member)

    def advance(self, states: Array, interval: Interval, /, **parameters: Array) -> Array:
        assert interval.member
        arguments: dict[str, Any] = {name: one_members(values, 0) for name, values in parameters.items()}
        if self.labelled:
            fields = self.roles.parameters.label(arguments, ())
            arguments |= {name: field for name, field in fields.data_vars.items() if field.ndim}  # type: ignore[misc]
        try:
            output = self.function(**arguments, **{name: offered(interval.member, name) for name in self.of_member})
        except SystemExit as error:
            raise RuntimeError(f"it called exit({error.code!r})") from error
        if output is None:
            raise InputError(f"The {self.name} returned None. It must return its predictions.")
        return np.array(self.roles.read_outputs(output, f"The result of the {self.name}"), states.dtype)[None]
