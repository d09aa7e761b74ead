"""A model's parameters, estimated as extra elements at the end of the state."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import xarray as xr
from pydantic import NonNegativeFloat, PositiveFloat, model_validator

from assim.coupling.model import Propagator
from assim.covariance.model_error import ModelErrors
from assim.covariance.roots import DiagonalRoot, Part, Root, SumRoot
from assim.errors import InputError
from assim.problem.signature import signature_of, state_patterns
from assim.problem.system import System
from assim.state.layout import Layout
from assim.state.times import Interval
from assim.support.arrays import Array
from assim.support.random import Stream
from assim.support.settings import Settings

# The attribute that marks a result's field as a parameter. It holds the drift, for a run that goes on.
MARK = "assim_drift_std"


class Parameter(Settings):
    """A prior for one number of the model.

    Args:
        mean, std, variance: The prior. Give `std` or `variance`.
        drift_std: The size of its random change from each time to the next, or in `model_error_per`.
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

    @property
    def ignores_length(self) -> bool:
        return self.model.ignores_length

    def files(self) -> list[Path]:
        return self.model.files()

    def advance(self, states: Array, interval: Interval, /, **parameters: Array) -> Array:
        fields, values = np.hsplit(states, [-len(self.names)])
        return np.hstack([self.model.advance(fields, interval, **dict(zip(self.names, values.T, strict=True))), values])


def carried_parameters(state: xr.Dataset, stated: Mapping[str, Parameter]) -> dict[str, Parameter]:
    """The parameters among an ensemble's fields: those that are `stated`, and those that an earlier run marked."""
    fields = {str(name): field for name, field in state.data_vars.items() if not field.ndim}
    return {
        name: stated.get(name) or Parameter(mean=0, std=1, drift_std=float(field.attrs[MARK]))
        for name, field in fields.items()
        if name in stated or MARK in field.attrs
    }


def with_parameters(system: System, parameters: Mapping[str, Parameter], weights: Array) -> System:
    """The system with a field of no dimensions for each parameter. `weights` (K - 1,) scale their drift."""
    fields = system.layout.to_dataset(system.background)
    for name in parameters:
        if name in {*fields.variables, *fields.dims, "time", "member"}:
            raise InputError(f"The parameter '{name}' has the name of a field or a coordinate.")
    size, (mean, std) = system.layout.size, _priors(parameters, system.layout.dtype)
    drift = np.array([parameter.drift_std for parameter in parameters.values()])
    own_fields = {name: ((), value, {MARK: own}) for name, value, own in zip(parameters, mean, drift, strict=True)}
    layout = Layout(fields.assign(own_fields))

    def joined(root: Root | None, own: Array) -> Root:
        parts = [Part(root, slice(size))] if root else []
        parts += [Part(DiagonalRoot(own), slice(size, None))] if own.any() else []
        return SumRoot(parts, layout.size)

    errors = system.model_error
    if errors:
        errors = replace(errors, roots=[joined(root, drift) for root in errors.roots], size=layout.size)
    elif drift.any():
        errors = ModelErrors.same(joined(None, drift), weights, layout.size)
    return replace(
        system,
        layout=layout,
        model=_Augmented(system.model, tuple(parameters)),
        background=np.concatenate([system.background, mean]),
        background_error=system.background_error and joined(system.background_error, std),
        model_error=errors,
    )


def _priors(parameters: Mapping[str, Parameter], dtype: np.dtype[Any]) -> tuple[Array, Array]:
    mean = np.array([parameter.mean for parameter in parameters.values()], dtype)
    return mean, np.array([parameter.std or np.sqrt(parameter.variance or 0) for parameter in parameters.values()])


def members_with_parameters(
    members: Array, parameters: Mapping[str, Parameter], known: Mapping[str, Array], signed: bool = True
) -> Array:
    """The `members` (N, n) with a column for each parameter: its `known` values, or draws from its prior.

    The draws belong to the problem, which has no seed. `signed` ones are fresh for other members, and uncorrelated
    with them if enough are to spare.
    """
    (count, size), stream = members.shape, Stream(0).at("parameters")
    if signed:
        stream = stream.at(*signature_of([state_patterns(members, range(size), None)]))
    draws = stream.normal(range(count), len(parameters))
    draws -= draws.mean(axis=0)
    if signed and size + len(parameters) < count:
        draws = _uncorrelated(draws, np.column_stack([members, *known.values()]))
    mean, std = _priors(parameters, members.dtype)
    values = mean + std * (draws / draws.std(axis=0, ddof=1))
    for column, name in enumerate(parameters):
        values[:, column] = known.get(name, values[:, column])
    return np.hstack([members, values], dtype=members.dtype)


def _uncorrelated(draws: Array, others: Array) -> Array:
    """Centred `draws` (N, p), without what the `others` (N, n) or the draws before them explain."""
    anomalies = others - others[:1].astype(float)
    anomalies = (anomalies - anomalies.mean(axis=0))[:, anomalies.any(axis=0)]
    anomalies /= np.linalg.norm(anomalies, axis=0)
    rest = draws - anomalies @ np.linalg.lstsq(anomalies, draws, rcond=1e-4)[0]
    basis, triangle = np.linalg.qr(rest)
    return basis * np.where(np.diag(triangle) < 0, -1, 1)
