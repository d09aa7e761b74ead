"""The tables of an experiment file, other than [model] and [method]."""

from datetime import date, datetime
from typing import Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import (
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PlainValidator,
    PositiveFloat,
    PositiveInt,
    model_validator,
)

from assim.coupling.user_function import Takes
from assim.covariance.correlation import Shape
from assim.covariance.spatial import Spatial
from assim.covariance.stated import Covariance, Diagonal
from assim.errors import InputError
from assim.problem.parameters import Parameter, number_or_field
from assim.problem.transforms import Kind
from assim.readers.options import ReadOptions
from assim.state.times import as_times, to_duration
from assim.support.arrays import Array
from assim.support.limits import MOST_TIMES
from assim.support.settings import Settings

Moment = Annotated[float | date | datetime | str, Field(union_mode="smart")]
Size = NonNegativeFloat | list[NonNegativeFloat] | dict[str, NonNegativeFloat]


class Tables(Settings):
    seed: int = Field(default=0, ge=0, lt=2**63)
    keep_members: bool = False
    calibrate: bool = False
    max_failures: float = Field(default=0.0, ge=0, lt=1)
    model: dict[str, Any]
    time: dict[str, Any] = Field(default_factory=dict)
    truth: dict[str, Any] | None = None
    background: dict[str, Any] = Field(default_factory=dict)
    model_error: dict[str, Any] | None = None
    parameters: dict[str, dict[str, Any]] = Field(default_factory=dict)
    fields: dict[str, dict[str, Any]] = Field(default_factory=dict)
    bounds: dict[str, dict[str, Any]] = Field(default_factory=dict)
    constraints: dict[str, dict[str, Any]] = Field(default_factory=dict)
    observations: dict[str, Any] | None = None
    method: dict[str, Any]
    sweep: dict[str, Any] = Field(default_factory=dict)


class SweepSection(Settings):
    over: dict[str, Any] = Field(default_factory=dict)
    repeats: PositiveInt = 1


class TimeSection(Settings):
    cycles: int | None = Field(default=None, gt=0, le=MOST_TIMES)
    burn_in: NonNegativeInt = 0
    start: Moment | None = None
    step: PositiveFloat | str | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.cycles is None) != (self.step is None):
            raise ValueError("needs both cycles and step, or neither.")
        if self.cycles is not None and self.burn_in >= self.cycles:
            raise ValueError(f"burn_in ({self.burn_in}) leaves none of the {self.cycles} cycles. Lower time.burn_in.")
        return self

    def values(self, going_on_from: Any = None) -> Array | None:
        """The times, or None to take those of the observations. `going_on_from` is an earlier run's last time."""
        if self.cycles is None:
            return None
        first = going_on_from if self.start is None else self.start
        if first is None and isinstance(self.step, str):
            raise InputError(f"time.step is '{self.step}', so time.start must be a date such as 2001-03-04.")
        start = as_times([0.0 if first is None else first], "time.start")
        if start.dtype.kind == "f":
            return start + to_duration(self.step, False, "time.step") * np.arange(self.cycles)
        if start.dtype.kind == "O":
            raise InputError("time.cycles needs the standard calendar. Leave it out to take the observations' times.")
        if self.step == "month":
            return as_times([pd.Timestamp(start[0]) + pd.DateOffset(months=k) for k in range(self.cycles)], "time")
        step = np.timedelta64(round(1e6 * to_duration(self.step, True, "time.step")), "us")
        return start + step * np.arange(self.cycles)


class ErrorSection(Settings):
    std: Size | None = None
    variance: Size | None = None
    length: PositiveFloat | dict[str, PositiveFloat] | None = None
    correlation: Shape | None = None
    smoothness: float | None = None
    vertical_correlation: float | None = None
    rank: PositiveInt | None = None

    def _spatial(self) -> dict[str, Any]:
        keys = ("length", "correlation", "smoothness", "vertical_correlation", "rank")
        return {key: getattr(self, key) for key in keys if getattr(self, key) is not None}

    @model_validator(mode="after")
    def _one_spelling(self) -> Self:
        if self.std is not None and self.variance is not None:
            raise ValueError("has both std and variance. Keep one.")
        if self._spatial() and (self.length is None or (self.std is None and self.variance is None)):
            raise ValueError(f"has {next(iter(self._spatial()))}, so it needs both a length and a std.")
        return self

    def covariance(self) -> Covariance | None:
        if self.std is None and self.variance is None:
            return None
        return (Spatial if self.length else Diagonal)(std=self.std, variance=self.variance, **self._spatial())


class ModelErrorSection(ErrorSection):
    per: PositiveFloat | str | None = None
    function: str | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.function and (self.std is not None or self.variance is not None):
            raise ValueError("has both a function and a std. Keep one.")
        return self


class BackgroundSection(ErrorSection):
    mean: float | list[float] | str | None = None
    file: str | None = None
    files: list[str] | str | None = Field(default=None, min_length=1)
    function: str | None = None
    variables: list[str] | None = None
    mask: bool | str | dict[str, bool | str] | None = None
    mask_file: str | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if isinstance(self.mean, str) and self.mean != "model":
            raise ValueError(f"mean is '{self.mean}', but must be numbers or \"model\". A path goes in file.")
        given = [key for key in ("mean", "file", "files", "function") if getattr(self, key) is not None]
        if len(given) > 1:
            raise ValueError(f"has both {given[0]} and {given[1]}. Keep one.")
        if self.variables is not None and given in ([], ["mean"]):
            raise ValueError("has variables, but no file to take them from.")
        if (self.mask or self.mask_file) and given in ([], ["mean"]):
            raise ValueError("has a mask, but no file or function whose fields it would cover.")
        return self


class TruthSection(ErrorSection):
    initial: float | list[float] | None = None
    spinup: NonNegativeInt = 0
    model: dict[str, Any] = Field(default_factory=dict)
    model_error_scale: NonNegativeFloat = 1.0
    observation_error_scale: NonNegativeFloat = 1.0
    function: str | None = None
    outlier_fraction: float = Field(default=0.0, ge=0, le=1)
    outlier_std: PositiveFloat | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.outlier_fraction and self.outlier_std is None:
            raise ValueError("has outlier_fraction, so it needs outlier_std.")
        simulated = self.model_fields_set & {"initial", "spinup", "model", "model_error_scale", "std", "variance"}
        if self.function and simulated:
            raise ValueError(f"has both function and {min(simulated)}. Keep one.")
        return self


class ConstraintSection(Settings):
    operator: list[float] | list[list[float]] | str
    lower: float | list[float] | None = None
    upper: float | list[float] | None = None
    jacobian: str | None = None
    takes: Literal["member", "dataset"] = "member"


class FieldSection(Settings):
    role: Literal["output", "carried"] | None = None
    shape: list[PositiveInt] | None = None
    like: str | None = None
    transform: Kind | None = None
    valid_min: float | None = None
    valid_max: float | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.shape or self.like) and (self.role != "output" or (self.shape and self.like)):
            raise ValueError('takes one of shape and like, and only with role = "output".')
        return self


class ParameterSection(Parameter):
    """Its field comes from one of `file`, `function` and `like`, or else `mean` lists it."""

    mean: Annotated[Any, PlainValidator(number_or_field)] = None
    file: str | None = None
    function: str | None = None
    like: str | None = None

    def is_field(self) -> bool:
        return bool(np.ndim(self.mean) or self.file or self.function or self.like)

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        given = [key for key in ("file", "function", "like") if getattr(self, key)]
        if len(given) > 1 or (given in (["file"], ["function"]) and self.mean is not None):
            raise ValueError(f"has both {given[0]} and {[*given, 'mean'][1]}. Keep one.")
        if self.mean is None and given in ([], ["like"]):
            raise ValueError("needs a mean, or a file or a function that gives it.")
        return self


class BoundsSection(Settings):
    lower: float | None = None
    upper: float | None = None
    conserve: bool = False
    weights: str | None = None

    @model_validator(mode="after")
    def _weights_have_a_use(self) -> Self:
        if self.weights is not None and "conserve" not in self.model_fields_set:
            raise ValueError("has weights, which need conserve = true.")
        return self


class ObservationsSection(ReadOptions):
    std: PositiveFloat | dict[str, PositiveFloat] | None = None
    variance: PositiveFloat | dict[str, PositiveFloat] | None = None
    relative_std: PositiveFloat | dict[str, PositiveFloat] | None = None
    names: dict[str, str] | None = None
    max_qc: float | None = None
    keep_poor: bool = False
    file: str | None = None
    function: str | None = None
    withhold_file: str | None = None
    super_observations: bool = False
    super_correlation: float = Field(default=0.0, ge=0, le=1)
    operator: str | None = None
    jacobian: str | None = None
    takes: Takes = "member"
    scale: float = 1.0
    power: PositiveInt = 1
    stride: PositiveInt = 1
    index: list[NonNegativeInt] | None = None
    every: PositiveInt = 1
    network: Literal["model"] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        given = {name for name in self.model_fields_set if getattr(self, name) is not None}
        for first, others in {
            "std": ["variance"],
            "file": ["stride", "index", "every", "function"],
            "function": ["stride", "index", "every", "network"],
            "operator": ["scale", "power"],
            "index": ["stride"],
            "network": ["file", "operator", "scale", "power", "stride", "index"],
        }.items():
            if first in given and (clash := given.intersection(others)):
                raise ValueError(f"has both {first} and {min(clash)}. Keep one.")
        if self.jacobian and not self.operator:
            raise ValueError("has a jacobian, but no operator.")
        return self


def required(value: Any, key: str, meaning: str) -> Any:
    if value is None:
        raise InputError(f"'{key}' is required: {meaning}. Put it in the file, or pass --set {key}=...")
    return value
