"""CF's `cell_methods` and time bounds, as the columns of rows that are means or sums."""

from collections.abc import Callable, Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from assim.state.cell_methods import statistic_of, time_methods
from assim.state.conventions import decoded, is_dated, referenced
from assim.state.times import as_times, calendar_of, to_numbers
from assim.support.arrays import Array


def interval_columns(
    name: Hashable,
    time_name: Hashable,
    variables: Mapping[Hashable, xr.Variable],
    spread: Callable[[xr.Variable], Array | None],
) -> tuple[dict[str, Array], str]:
    """`time`, `time_start`, `statistic` and `time_stamp` for a variable's rows, or else none and any note on why.

    `spread` gives one value for each row.
    """
    time = variables[time_name]
    methods = time_methods(variables[name].attrs, {time_name, *(time.dims if time.ndim == 1 else ())})
    if not methods:
        return {}, ""
    stated, statistic = f"'{name}' is a {' and a '.join(methods)} in time", statistic_of(methods)
    outcome = "so each value is taken as that of the instant of its time stamp."
    if referenced(time, "climatology") or any("year" in method for method in methods):
        return {}, f"{stated}, but of a climatology, {outcome}"
    if not statistic:
        return {}, f"{stated}, which is no plain mean or sum, {outcome}"
    stamps, edges = spread(time), [spread(edge) for edge in _edges(time, variables)]
    if stamps is None or len(edges) != 2 or edges[0] is None or edges[1] is None:
        return {}, f"{stated}, but its times have no bounds that can be read, {outcome}"
    stamps, first, second = (as_times(part, f"The times of '{name}'") for part in (stamps, *edges))
    lengths = to_numbers(second) - to_numbers(first)
    spans = np.isfinite(lengths) & (lengths != 0)
    if not spans.any() or first.dtype != stamps.dtype or calendar_of(first) != calendar_of(stamps):
        return {}, f"{stated}, but its time bounds give no intervals, {outcome}"
    gap = np.array(None).astype(stamps.dtype)
    columns = {
        "time": np.where(spans, np.where(lengths > 0, second, first), stamps),
        "time_start": np.where(spans, np.where(lengths > 0, first, second), gap),
        "statistic": np.where(spans, statistic, "").astype(object),
        "time_stamp": np.where(spans, stamps, gap),
    }
    lacking = np.sum(~spans & ~pd.isna(stamps))
    return columns, f"{stated}, but {lacking} of its rows have no interval, {outcome}" if lacking else ""


def _edges(time: xr.Variable, variables: Mapping[Hashable, xr.Variable]) -> list[xr.Variable]:
    """The two bounds of each time, or nothing."""
    bounds = next((variables[name] for name in referenced(time, "bounds") if name in variables), None)
    if bounds is None or len(ends := [dim for dim in bounds.dims if dim not in time.dims]) != 1:
        return []
    if is_dated(time) and bounds.dtype.kind in "fiu":  # Bounds have the units of their coordinate.
        units = {key: time.encoding[key] for key in ("units", "calendar") if key in time.encoding}
        known = bounds.notnull()
        dates = decoded(xr.Variable(bounds.dims, np.nan_to_num(bounds.values), units))
        bounds = dates if known.values.all() else dates.where(known)
    return [bounds.isel({ends[0]: side}) for side in range(bounds.sizes[ends[0]])]
