"""JEDI's IODA files: a group for the values, one for their errors, and one for times and places."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from assim.errors import InputError
from assim.state.conventions import decoded
from assim.state.times import as_times
from assim.support.arrays import Array

# Each column, with its names in the current layout and the older one, and its unit by convention.
_METADATA = {
    "lat": (("latitude",), ""),
    "lon": (("longitude",), ""),
    "depth": (("depth", "depthBelowWaterSurface"), "m"),
    "pressure": (("pressure", "air_pressure"), "Pa"),
    "height": (("height", "altitude"), "m"),
    "station": (("stationIdentification", "station_id"), ""),
}
_JEDI_MISSING = 1e36  # Its own mark for floats is about -3.4e38.


def as_groups(groups: Mapping[str, xr.Dataset]) -> Mapping[str, xr.Dataset]:
    """The first layout has no groups, but names such as latitude@MetaData."""
    flat: dict[str, dict[str, xr.Variable]] = {}
    for name, variable in groups[""].variables.items():
        label, at, group = str(name).partition("@")
        if at:
            flat.setdefault(group, {})[label] = variable
    return {**groups, **{name: xr.Dataset(variables) for name, variables in flat.items()}}


def read_ioda(groups: Mapping[str, xr.Dataset], source: str) -> pd.DataFrame:
    if "MetaData" not in groups or not groups["ObsValue"].data_vars:
        raise InputError(f"{source} needs a MetaData group, and variables in its ObsValue group.")
    metadata, shared, units = groups["MetaData"].variables, {}, dict[str, str]()
    if stated := next((name for name in ("dateTime", "datetime") if name in metadata), None):
        shared["time"] = _times(metadata[stated], source)
    for column, (names, unit) in _METADATA.items():
        if found := [metadata[name] for name in names if name in metadata]:
            shared[column] = found[0]
            if unit:
                units[column] = str(found[0].attrs.get("units", unit))

    parts = []
    for name, variable in groups["ObsValue"].variables.items():
        columns = dict(shared, value=variable)
        for column, group in (("std", "ObsError"), ("qc", "PreQC"), ("qc", "QualityMarker")):
            if name in groups.get(group, ()):
                columns[column] = groups[group].variables[name]
        for dim in set(variable.dims[1:]) & set(groups[""].variables):
            columns[str(dim).lower()] = groups[""].variables[dim]  # such as the channel
        if odd := [column for column, values in columns.items() if not set(values.dims) <= set(variable.dims)]:
            raise InputError(f"{source}: the {odd[0]} of '{name}' lies along other dimensions than its values.")
        part = pd.DataFrame({column: _flat(values, variable) for column, values in columns.items()})
        parts.append(part.assign(variable=name, units=str(variable.attrs.get("units", ""))))
    table = pd.concat(parts, ignore_index=True)
    table.attrs["units"] = units
    return table


def _times(stated: xr.Variable, source: str) -> xr.Variable:
    if stated.dtype.kind in "OU":
        return stated.copy(data=as_times([cell if cell[:1].isdigit() else None for cell in stated.values], source))
    if (dates := decoded(stated)).dtype.kind == "f":
        raise InputError(f"{source}: dateTime has the units '{stated.attrs.get('units')}', which give no dates.")
    return dates


def _flat(values: xr.Variable, like: xr.Variable) -> Array:
    flat = values.set_dims(like.sizes).transpose(*like.dims).values.ravel()
    return np.where(np.abs(flat) < _JEDI_MISSING, flat, np.nan) if flat.dtype.kind == "f" else flat
