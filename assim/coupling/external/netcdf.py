"""input.nc and output.nc."""

import math
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from assim.coupling.model import PREDICTION, Roles
from assim.errors import ProgramError
from assim.state.fields import NETCDF_LOCK, read_fields
from assim.state.layout import Layout

INPUT, OUTPUT = "input.nc", "output.nc"


def write_input(folder: Path, fields: xr.Dataset) -> None:
    with NETCDF_LOCK:
        fields.to_netcdf(folder / INPUT, engine="netcdf4")


def read_output(folder: Path, layout: Layout, roles: Roles) -> dict[Any, Any]:
    """The fields, the outputs and those carried fields that it has, by name."""
    if not (path := folder / OUTPUT).exists():
        raise ProgramError(f"it wrote no {OUTPUT}")
    if roles.calibration:
        names = list(roles.outputs.fields)
        found = read_fields(path, None if names == [PREDICTION] else names, decode_times=False)
        return {name: field.values for name, field in found.data_vars.items()}
    fields = _last(read_fields(path, [*layout.fields, *roles.outputs.fields], decode_times=False))
    for name, field in (layout.fields | roles.outputs.fields).items():
        masked = math.prod(field.shape) - (field.span.stop - field.span.start)
        if int(fields[name].isnull().sum()) > masked and _unwritten(path, name) > masked:
            raise ProgramError(f"'{name}' in {OUTPUT} has values that were never written")
    for name, field in roles.outputs.fields.items():
        if not set(field.dims) & set(fields[name].dims):  # An output may be stated by its shape alone.
            fields[name] = fields[name].values
    return fields | _carried(path, roles.carried)


def _last(fields: xr.Dataset) -> dict[Any, Any]:
    """A model may write every step."""
    if fields.sizes.get("time") == 0:
        raise ProgramError(f"{OUTPUT} has no time")
    return dict(fields.isel(time=-1, missing_dims="ignore").data_vars)


def _carried(path: Path, carried: xr.Dataset) -> dict[Any, Any]:
    if not carried.data_vars:
        return {}
    with NETCDF_LOCK, netCDF4.Dataset(path) as stored:
        names = [str(name) for name in carried.data_vars if name in stored.variables]
    dated = any(carried[name].dtype.kind in "Mm" for name in names)
    return _last(read_fields(path, names, decode_times=dated)) if names else {}


def _unwritten(path: Path, name: str) -> int:
    """The count of fill values at the last time. A NaN is not one: the model computed it."""
    with NETCDF_LOCK, netCDF4.Dataset(path) as stored:
        variable = stored[name]
        values = variable[tuple(-1 if dim == "time" else slice(None) for dim in variable.dimensions) or ...]
    return int(np.sum(np.ma.getmaskarray(values) & ~np.isnan(np.ma.getdata(values))))
