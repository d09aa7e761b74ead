"""The result: a DataTree in format 1."""

from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from assim.arrays import Array
from assim.core.flags import Flag
from assim.core.problem import Problem
from assim.core.times import to_numbers
from assim.diagnostics.summary import divergence_warning, mean_scores
from assim.io.netcdf import RESULT_FORMAT, storable_attributes, storable_name
from assim.methods.base import Outcome
from assim.methods.variational.table import iteration_table
from assim.results.recorder import Recorder
from assim.version import __version__

_MEANINGS = {
    "rmse": "root mean square of analysis minus truth",
    "forecast_rmse": "root mean square of forecast minus truth",
    "spread": "root mean square of the analysis spread",
    "forecast_spread": "root mean square of the forecast spread",
    "inflation": "factor on the analysis anomalies",
    "cg_residual": "relative residual at which conjugate gradients stopped",
    "count": "observations used",
    "innovation_mean": "mean of observation minus forecast, in observation errors",
    "innovation_rms": "root mean square of observation minus forecast, in observation errors",
    "residual_rms": "root mean square of observation minus analysis, in observation errors",
    "innovation_chi2": "chi-squared of the innovations, per observation",
}


def build_tree(problem: Problem, recorder: Recorder, outcome: Outcome, attrs: dict[str, Any]) -> xr.DataTree:
    layout, time = problem._system.layout, {"time": problem._system.times.values}
    groups = {}
    for name, rows in recorder.groups.items():
        fields = {field.name: rows.field(field) for field in layout.fields.values()}
        if name == "ensemble":
            labels = {"member": np.arange(rows.count), "time": time["time"][-1]}
            groups[name] = layout.label(fields, ("member",)).assign_coords(labels)
        else:
            groups[name] = layout.label(fields, ("time",)).assign_coords(time)
    if problem._truth is not None:
        groups["truth"] = problem._fields.to_dataset(problem._truth.copy(), ("time",)).assign_coords(time)
    rejected = recorder.columns.pop("rejected", np.zeros(1)) == 1
    flags = np.where(rejected, np.int8(Flag.FAILED_BACKGROUND_CHECK), problem._observations.flags)
    groups["observations"] = _observations(problem, recorder, flags)
    groups["scores"] = _scores(problem, recorder, flags).assign_coords(time)
    if outcome.iterations:
        groups["iterations"] = iteration_table(outcome.iterations)
    libraries = ", ".join(f"{name} {metadata.version(name)}" for name in ("numpy", "scipy", "xarray", "dask"))
    attrs = {
        "assim_format": RESULT_FORMAT,
        "versions": f"assim {__version__}, {libraries}",
        "status": outcome.status,
        "burn_in": problem._burn_in,
        **attrs,
        **outcome.attrs,
        **mean_scores(groups["scores"], groups["observations"], problem._burn_in, outcome.attrs.get("window")),
    }
    if warning := outcome.warning or divergence_warning(groups["scores"]):
        attrs["warning"] = warning
    if problem._observations.source.operator is not None:
        attrs["operator"] = "given"
    if notes := problem._observations.source.notes:
        attrs["note"] = " ".join(notes)
    if "spread_note" in attrs:
        for variable in groups["analysis_spread"].values():
            variable.attrs["comment"] = attrs["spread_note"]
    groups = {name: storable(group) for name, group in groups.items()}
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})


def storable(group: xr.Dataset) -> xr.Dataset:
    group = group.copy()
    group.attrs = storable_attributes(group.attrs)
    for variable in group.variables.values():
        variable.attrs = storable_attributes(variable.attrs)
    return group


def _observations(problem: Problem, recorder: Recorder, flags: Array) -> xr.Dataset:
    sorted_rows, source = problem._observations, problem._observations.source
    times = source.times
    if times.dtype.kind == "O":  # NetCDF has no missing cftime date. Such rows are flagged.
        times = np.where(np.isnan(to_numbers(times)), problem._system.times.values[0], times)
    columns = {
        "time": times,
        "value": source.values,
        "std": sorted_rows.std,
        "time_index": sorted_rows.time_index,
        "flag": flags,
        **recorder.columns,
    }
    for name in source.table.columns.difference(["time", "value", "std"], sort=False):
        label = storable_name(name)
        while label in columns or label == "observation":
            label = f"input_{label}"
        columns[label] = _plain(source.table[name])
    table = xr.Dataset({name: ("observation", values.copy()) for name, values in columns.items()})
    table["flag"].attrs = {
        "flag_values": np.array(list(Flag), np.int8),
        "flag_meanings": " ".join(flag.name.lower() for flag in Flag),
    }
    return table


def _plain(column: pd.Series) -> Array:
    """A column as a type that NetCDF holds."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiubM":
        return np.asarray(column)
    if pd.api.types.is_any_real_numeric_dtype(column):
        return np.asarray(column.to_numpy(dtype=float, na_value=np.nan))
    try:
        codes, distinct = pd.factorize(column)
    except TypeError:  # Cells such as lists
        codes, distinct = pd.factorize(column.map(str))
    return np.array([*map(str, distinct), ""], dtype=object)[codes]


def _scores(problem: Problem, recorder: Recorder, flags: Array) -> xr.Dataset:
    rows, times = problem._observations, len(problem._system.times)
    used = flags == Flag.USED
    count = np.bincount(rows.time_index[used], minlength=times)

    def mean_by_time(values: Array) -> Array:
        return np.bincount(rows.time_index[used], values[used], times) / np.where(count > 0, count, np.nan)

    def misfits(name: str) -> Array:
        return (rows.source.values - recorder.columns[name]) / rows.std

    series = recorder.series | {"count": count}
    if "forecast" in recorder.columns:
        series["innovation_mean"] = mean_by_time(before := misfits("forecast"))
        series["innovation_rms"] = np.sqrt(mean_by_time(before**2))
    series["residual_rms"] = np.sqrt(mean_by_time(misfits("analysis") ** 2))
    return xr.Dataset({name: ("time", values, {"long_name": _MEANINGS[name]}) for name, values in series.items()})
