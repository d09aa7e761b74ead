"""The [fields] and [parameters] tables, as arguments of a Problem."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from assim.errors import InputError, suggest
from assim.experiment.sections import FieldSection, ParameterSection
from assim.experiment.user_code import called
from assim.problem.parameters import Parameter
from assim.state.fields import at_one_time, read_fields


def _named(state: xr.Dataset | None, name: str, key: str) -> xr.DataArray:
    fields = {} if state is None else state.data_vars
    if name not in fields:
        raise InputError(f"'{key}' is '{name}', which is no field of the background. {suggest(name, fields)}")
    return xr.ones_like(fields[name], float).where(fields[name].notnull()).drop_attrs(deep=False)


def carried_names(sections: Mapping[str, FieldSection]) -> list[str]:
    return [name for name, section in sections.items() if section.role == "carried"]


def valid_ranges(sections: Mapping[str, FieldSection]) -> dict[str, tuple[float | None, float | None]]:
    ranges = {name: (section.valid_min, section.valid_max) for name, section in sections.items()}
    return {name: ends for name, ends in ranges.items() if ends != (None, None)}


def roles(sections: Mapping[str, FieldSection], state: xr.Dataset | None) -> dict[str, Any]:
    outputs: dict[str, Any] = {}
    for name, section in sections.items():
        if section.like:
            outputs[name] = _named(state, section.like, f"fields.{name}.like")
        elif section.role == "output":
            outputs[name] = None if section.shape is None else np.zeros(section.shape)
    transforms = {name: section.transform for name, section in sections.items() if section.transform}
    return {
        "outputs": outputs,
        "carried": carried_names(sections),
        "transforms": transforms,
        "valid": valid_ranges(sections),
    }


def parameters(sections: Mapping[str, ParameterSection], state: xr.Dataset | None) -> dict[str, Parameter]:
    return {name: _parameter(name, section, state) for name, section in sections.items()}


def _parameter(name: str, section: ParameterSection, state: xr.Dataset | None) -> Parameter:
    values = {key: getattr(section, key) for key in section.model_fields_set & Parameter.model_fields.keys()}
    if section.file:
        values["mean"] = at_one_time(read_fields(Path(section.file), [name]))[name]
    elif section.function:
        values["mean"] = called(section.function, f"parameters.{name}.function")
    elif section.like:
        values["mean"] = _named(state, section.like, f"parameters.{name}.like") * section.mean
    return Parameter.from_table(values, f"parameters.{name}")
