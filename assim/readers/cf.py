"""CF discrete sampling geometries, in any of their layouts, and other labelled arrays."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial

import pandas as pd
import xarray as xr

from assim.readers.cell_methods import interval_columns
from assim.readers.cf_flags import quality_columns
from assim.readers.features import Features
from assim.readers.sheet import INTERVAL_TIMES
from assim.readers.unread_times import names_a_time
from assim.readers.variables import Wanted, chosen, stacked
from assim.state.conventions import in_degrees, referenced, sense_of
from assim.state.units import require_conversion
from assim.support.arrays import Array
from assim.support.limits import require_memory

_COLUMNS = {"time": "time", "latitude": "lat", "longitude": "lon"}
_ROLES = {"timeseries_id": "station", "trajectory_id": "station", "profile_id": "profile"}
_NOT_DATA = ("cf_role", "sample_dimension", "instance_dimension", "flag_values", "flag_masks", "grid_mapping_name")
_DESCRIBING = ("coordinates", "ancillary_variables", "bounds", "climatology")
_BYTES_A_ROW = 200


# Given a variable's columns by CF, it returns those that a provider's conventions add or replace, and any note.
Provider = Callable[[Features, Hashable, dict[str, Array]], tuple[dict[str, Array], str]]


def read_cf(
    dataset: xr.Dataset,
    source: str,
    wanted: Wanted | None,
    provider: Provider | None = None,
    among: Sequence[Hashable] | None = None,
    without_gaps: bool = False,
) -> pd.DataFrame:
    """`among` limits the variables that may be observed values."""
    features = Features(dataset, source)
    variables = features.variables
    described = {n for v in variables.values() for n in referenced(v, *_DESCRIBING)}

    def is_data(name: Hashable) -> bool:
        variable, standard = variables[name], str(variables[name].attrs.get("standard_name", ""))
        placing = features.kind(name) in _COLUMNS or variable.attrs.get("axis") == "Z" or name in ("std", "depth")
        about_others = name in described or standard.endswith(("flag", "standard_error")) or str(name).endswith("_std")
        about_others |= any(key in variable.attrs for key in _NOT_DATA)
        numeric = variable.dtype.kind in "fiu" and (
            variable.ndim > 0 or (bool(dataset[name].coords) and not dataset.sizes)
        )
        return numeric and not placing and not about_others

    found = {str(name): name for name in (dataset.data_vars if among is None else among) if is_data(name)}
    names = [found[name] for name in chosen(found, wanted, source)]
    require_memory(_BYTES_A_ROW * sum(variables[name].size for name in names), f"Reading {source}", "Select a part.")
    units: dict[str, str] = {}
    parts, notes = [], []
    for name in names:
        columns, note = _columns(dataset, features, name, set(found.values()), units)
        own, own_note = provider(features, name, columns) if provider else quality_columns(features, name)
        # A variable or a coordinate of the user's may have one of these names.
        columns = columns | own if provider else columns | {key: own[key] for key in own if key not in columns}
        parts.append(_rows(name, variables[name], columns, without_gaps))
        notes += [note, own_note]
    return stacked(parts, units, notes)


def _rows(name: Hashable, variable: xr.Variable, columns: dict[str, Array], without_gaps: bool) -> pd.DataFrame:
    rows = pd.DataFrame(columns | {"value": variable.values.ravel()})
    if without_gaps:
        rows = rows[rows["value"].notna()]
    elif variable.ndim > 1:
        # Arrays that hold features of unequal length are filled up with elements that have no coordinates.
        placing = [column for column in ("time", "depth", "height", "pressure") if column in rows]
        rows = rows[rows["value"].notna() | rows[placing].notna().all(axis=1)]
    return rows.assign(variable=str(name), units=str(variable.attrs.get("units", "")))


def _columns(
    dataset: xr.Dataset, features: Features, name: Hashable, data: set[Hashable], units: dict[str, str]
) -> tuple[dict[str, Array], str]:
    """When and where one variable's values lie, with their errors, and any note."""
    variables, time_name = features.variables, None
    variable, listed = variables[name], referenced(dataset.variables[name], "coordinates")
    columns: dict[str, Array] = {}
    # Of several latitudes, say, the one that the variable names is its own.
    for other in sorted(
        variables, key=lambda other: (other not in (*listed, *variable.dims), "axis" not in variables[other].attrs)
    ):
        attrs, kind = variables[other].attrs, features.kind(other)
        if kind == "vertical" and other not in data:
            column = sense_of(other, attrs) or str(other)
        else:
            column = str(other) if other in INTERVAL_TIMES and "statistic" in variables else ""
            column = column or _COLUMNS.get(kind) or _ROLES.get(attrs.get("cf_role", "")) or ""
            if not column and other in dataset.coords:
                column = str(other)
        if column and column not in columns and (values := features.spread(variables[other], variable)) is not None:
            if kind in ("latitude", "longitude"):
                values = in_degrees(xr.DataArray(values, attrs=attrs)).values
            elif kind != "time" and "units" in attrs:
                wanted = units.setdefault(column, attrs["units"])
                factor, _ = require_conversion(attrs["units"], wanted, str(other), column)
                values = values * factor
            columns[column] = values
            time_name = other if column == "time" else time_name
    note = ""
    if time_name is not None and "time_start" not in columns:
        intervals, note = interval_columns(name, time_name, variables, partial(features.spread, like=variable))
        columns |= intervals
        if stated := variables[time_name].attrs.get("undecoded_units"):
            note = f"'{time_name}' is in '{stated}', which was not understood, so the times are plain numbers."
    elif time_name is None and (timelike := [str(other) for other in variables if names_a_time(str(other))]):
        note = f"{', '.join(timelike)} gave no times for '{name}'. A time needs units such as 'days since 2001-03-04'."
    for other in (*referenced(variable, "ancillary_variables"), f"{name}_std", "std"):
        if other in variables and (values := features.spread(variables[other], variable)) is not None:
            standard = str(variables[other].attrs.get("standard_name", ""))
            if standard.endswith("standard_error") or other in (f"{name}_std", "std"):
                columns.setdefault("std", values)
    return columns, note
