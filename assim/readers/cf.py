"""CF discrete sampling geometries, in any of their layouts, and other labelled arrays."""

from collections.abc import Hashable
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from assim.errors import InputError
from assim.readers.cell_methods import interval_columns
from assim.readers.sheet import INTERVAL_TIMES
from assim.readers.table import Wanted
from assim.state.conventions import decoded, in_degrees, is_dated, kind_of, referenced, sense_of
from assim.state.units import require_conversion
from assim.support.arrays import Array
from assim.support.limits import require_memory

_COLUMNS = {"time": "time", "latitude": "lat", "longitude": "lon"}
_ROLES = {"timeseries_id": "station", "trajectory_id": "station", "profile_id": "profile"}
_NOT_DATA = ("cf_role", "sample_dimension", "instance_dimension", "flag_values", "flag_masks", "grid_mapping_name")
_DESCRIBING = ("coordinates", "ancillary_variables", "bounds", "climatology")
_BYTES_A_ROW = 200


class _Features:
    """Spreads what is stored once for a station or a profile over its samples."""

    def __init__(self, dataset: xr.Dataset, source: str) -> None:
        self.variables = {name: decoded(variable) for name, variable in dataset.variables.items()}
        # For a dimension of samples: that of their features, and each sample's feature or -1.
        self._owners: dict[Hashable, tuple[Hashable, Array]] = {}
        for name, variable in self.variables.items():
            if samples := variable.attrs.get("sample_dimension"):  # a contiguous ragged array
                counts = np.nan_to_num(variable.values).astype(int)
                if variable.ndim != 1 or (counts < 0).any() or counts.sum() > dataset.sizes.get(samples, -1):
                    raise InputError(f"{source}: the counts in '{name}' don't fit the dimension '{samples}'.")
                owners = np.repeat(np.arange(len(counts)), counts)
                self._owners[samples] = (
                    variable.dims[0],
                    np.pad(owners, (0, dataset.sizes[samples] - len(owners)), constant_values=-1),
                )
            elif features := variable.attrs.get("instance_dimension"):  # an indexed one
                owners = np.nan_to_num(variable.values, nan=-1).astype(int)
                if variable.ndim != 1 or (owners >= dataset.sizes.get(features, 0)).any():
                    raise InputError(f"{source}: the indices in '{name}' don't fit the dimension '{features}'.")
                self._owners[variable.dims[0]] = features, owners

    def spread(self, variable: xr.Variable, like: xr.Variable) -> Array | None:
        """One value for each of `like`'s, or None if the variable does not apply to it."""
        for dim in like.dims:
            samples, owners = dim, np.arange(like.sizes[dim])
            for _ in self._owners:
                if samples in self._owners:
                    samples, step = self._owners[samples]
                    owners = np.where(owners < 0, -1, step[owners])
                    if samples in variable.dims:
                        variable = variable.isel({samples: xr.Variable(dim, owners)})
                        variable = variable.where(xr.Variable(dim, owners >= 0)) if (owners < 0).any() else variable
        variable = variable.squeeze([dim for dim, size in variable.sizes.items() if size == 1 and dim not in like.dims])
        return (
            variable.set_dims(like.sizes).transpose(*like.dims).values.ravel()
            if set(variable.dims) <= set(like.dims)
            else None
        )

    def kind(self, name: Hashable) -> str:
        variable = self.variables[name]
        if (
            is_dated(variable)
            or "T" in (variable.attrs.get("axis"),)
            or "time" in (str(name).lower(), variable.attrs.get("standard_name"))
        ):
            return "time"
        return kind_of(name, variable.attrs) if variable.dtype.kind in "fiu" else "plain"


def read_cf(dataset: xr.Dataset, source: str, wanted: Wanted | None) -> pd.DataFrame:
    features = _Features(dataset, source)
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

    names = found = [name for name in dataset.data_vars if is_data(name)]
    if wanted:
        names = [name for name in found if wanted(str(name))]
    if not names:
        raise InputError(
            f"{source} has no variable that is named after a field. It has: {', '.join(map(str, found))}. Map one to "
            "a field, as in --name VARIABLE=FIELD (names={...})."
            if found
            else f"{source} has no observed values."
        )
    require_memory(_BYTES_A_ROW * sum(variables[name].size for name in names), f"Reading {source}", "Select a part.")
    units: dict[str, str] = {}
    parts, notes = zip(*(_rows(dataset, features, name, set(found), units) for name in names), strict=True)
    table = pd.concat(parts, ignore_index=True)
    table.attrs["notes"] = list(filter(None, notes))
    table.attrs["units"] = units
    return table


def _rows(
    dataset: xr.Dataset, features: _Features, name: Hashable, data: set[Hashable], units: dict[str, str]
) -> tuple[pd.DataFrame, str]:
    """One variable's rows, and any note."""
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
    for other in (*referenced(variable, "ancillary_variables"), f"{name}_std", "std"):
        if other in variables and (values := features.spread(variables[other], variable)) is not None:
            standard = str(variables[other].attrs.get("standard_name", ""))
            if standard.endswith("standard_error") or other in (f"{name}_std", "std"):
                columns.setdefault("std", values)
            elif standard.endswith("flag") or "flag_values" in variables[other].attrs:
                columns.setdefault("qc", values)
    rows = pd.DataFrame(columns | {"value": variable.values.ravel()})
    rows = rows.assign(variable=str(name), units=str(variable.attrs.get("units", "")))
    # Arrays that hold features of unequal length are filled up with elements that have no coordinates.
    filler = rows["value"].isna() & rows[[c for c in ("time", "depth", "height", "pressure") if c in rows]].isna().any(
        axis=1
    )
    return rows[~filler] if variable.ndim > 1 else rows, note
