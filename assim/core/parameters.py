"""A model's parameters, estimated as extra elements at the end of the state."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat, model_validator

from assim.arrays import Array
from assim.core.layout import Layout
from assim.core.model import Propagator
from assim.core.random import Stream
from assim.core.roots import DiagonalRoot, Part, Root, SumRoot
from assim.core.system import System
from assim.core.times import Interval
from assim.errors import InputError
from assim.settings import Settings


class Parameter(Settings):
    """A prior for one number of the model.

    Args:
        mean, std, variance: The prior. Give `std` or `variance`.
        drift_std: The size of its random change from each time to the next.
    """

    mean: float
    std: PositiveFloat | None = None
    variance: PositiveFloat | None = None
    drift_std: NonNegativeFloat = 0.0

    @model_validator(mode="after")
    def _one_error(self) -> Self:
        if (self.std is None) == (self.variance is None):
            raise ValueError("needs either std or variance.")
        return self


@dataclass(frozen=True)
class _Augmented(Propagator):
    model: Propagator
    names: tuple[str, ...]

    @property
    def timeless(self) -> bool:
        return self.model.timeless

    def files(self) -> list[Path]:
        return self.model.files()

    def advance(self, states: Array, interval: Interval, /, **parameters: Array) -> Array:
        fields, values = np.hsplit(states, [-len(self.names)])
        return np.hstack([self.model.advance(fields, interval, **dict(zip(self.names, values.T, strict=True))), values])


def with_parameters(
    system: System, members: Array | None, parameters: Mapping[str, Parameter]
) -> tuple[System, Array | None]:
    """The system, and any given members, with a field of no dimensions for each parameter."""
    fields = system.layout.to_dataset(system.background)
    for name, parameter in parameters.items():
        if not isinstance(parameter, Parameter):
            raise InputError(f"The parameter '{name}' must be an assim.Parameter(mean=..., std=...).")
        if name in {*fields.variables, *fields.dims, "time", "member"}:
            raise InputError(f"The parameter '{name}' has the name of a field or a coordinate.")
    dtype, size = system.layout.dtype, system.layout.size
    mean = np.array([parameter.mean for parameter in parameters.values()], dtype)
    std = np.array([parameter.std or np.sqrt(parameter.variance or 0) for parameter in parameters.values()])
    drift = np.array([parameter.drift_std for parameter in parameters.values()])
    layout = Layout(fields.assign(dict(zip(parameters, mean, strict=True))))

    def joined(root: Root | None, own: Array) -> Root | None:
        parts = [Part(root, slice(size))] if root else []
        parts += [Part(DiagonalRoot(own), slice(size, None))] if own.any() else []
        return SumRoot(parts, layout.size) if parts else None

    if members is not None:  # They belong to the problem, which has no seed.
        draws = Stream(0).at("parameters").normal(range(len(members)), len(mean))
        draws = (draws - draws.mean(axis=0)) / draws.std(axis=0, ddof=1)
        members = np.hstack([members, mean + std * draws], dtype=dtype)
    augmented = replace(
        system,
        layout=layout,
        model=_Augmented(system.model, tuple(parameters)),
        background=np.concatenate([system.background, mean]),
        background_error=joined(system.background_error, std) if members is None else None,
        model_error=joined(system.model_error, drift),
    )
    return augmented, members
