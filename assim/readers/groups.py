"""A NetCDF file of observations as Datasets. xarray's own reader fails on some files that the conventions allow."""

import warnings
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from assim.readers.features import as_texts
from assim.state.fields import reading
from assim.state.layout import STALE_ATTRIBUTES
from assim.support.limits import require_memory


def read_groups(path: Path) -> dict[str, xr.Dataset]:
    """The root, under "", and its groups: unpacked, with NaN for gaps and with characters joined into text."""
    with reading(path), netCDF4.Dataset(path) as stored, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        groups = {"": stored, **stored.groups}
        size = sum(variable.size for group in groups.values() for variable in group.variables.values())
        require_memory(16 * size, f"Reading {path}", "Split it.")
        return {name: _dataset(group) for name, group in groups.items()}


def _dataset(group: Any) -> xr.Dataset:
    # Characters along one of these are a mark for each sample, not the letters of one text.
    sampled = {
        dim
        for variable in group.variables.values()
        for dim in (variable.dimensions[:-1] if variable.dtype == "S1" else variable.dimensions)
    }
    variables = {label: _variable(variable, sampled) for label, variable in group.variables.items()}
    # xarray refuses a scalar that is named like a dimension, as GTSPP's counts are.
    kept = {label: variable for label, variable in variables.items() if variable.ndim or label not in group.dimensions}
    return xr.Dataset(kept, attrs=group.__dict__)


def _variable(stored: Any, sampled: set[str]) -> xr.Variable:
    attrs = {key: value for key, value in stored.__dict__.items() if key not in STALE_ATTRIBUTES}
    stored.set_auto_chartostring(False)
    values, dims = np.ma.asarray(stored[...]), stored.dimensions
    if attrs.get("dtype") == "bool":  # as xarray stores it
        return xr.Variable(dims, np.ma.filled(values, 0).astype(bool), attrs)
    if values.dtype.kind == "S" and (not dims or dims[-1] in sampled or not values.shape[-1]):
        return xr.Variable(dims, as_texts(np.ma.filled(values, b"")), attrs)
    if values.dtype.kind == "S":
        rows = np.ma.filled(values, b"").reshape(-1, values.shape[-1])
        texts = [b"".join(row).decode(attrs.get("_Encoding", "utf-8"), "replace") for row in rows]
        values, dims = np.ma.array(texts, object).reshape(values.shape[:-1]), dims[:-1]
    if values.dtype.kind in "fiu":
        return xr.Variable(
            dims, np.ma.filled(values.astype(np.float32 if values.dtype == np.float32 else float), np.nan), attrs
        )
    return xr.Variable(
        dims, np.array([str(cell).strip() for cell in values.data.flat], object).reshape(values.shape), attrs
    )
