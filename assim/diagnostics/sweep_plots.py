"""A sweep's curves."""

import itertools
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.ticker import NullLocator

from assim.diagnostics.canvas import canvas, logarithmic, plain
from assim.errors import InputError, suggest

SCORES = {"rmse": "RMSE", "withheld_rmse": "RMSE at withheld observations", "cost": "final cost", "seconds": "seconds"}
_MOST_LINES = 20


def as_table(table: Any) -> xr.Dataset:
    table = table.to_dataset() if isinstance(table, xr.DataTree) else table
    if not isinstance(table, xr.Dataset) or "repeat" not in table.dims or "status" not in table:
        raise InputError("This needs the result of assim.sweep.")
    return table


def sweep(table: Any, score: str = "rmse", *, along: str | None = None, into: Any = None) -> Any:
    """A score against one setting: the median over the repeats as a line, and each repeat as a dot.

    `along` is by default the numeric setting with most values. Each combination of the others has its own line.
    With `along="model_runs"`, or another score, that setting's values lie at their median of it.
    """
    table = as_table(table)
    settings = [str(dim) for dim in table["status"].dims if dim != "repeat"] or ["repeat"]
    cost = along if along in table.data_vars and along not in settings else None
    along = (not cost and along) or max(settings, key=lambda dim: (table[dim].dtype.kind in "fiu", table.sizes[dim]))
    scalars = [
        name
        for name, values in table.data_vars.items()
        if values.dims == table["status"].dims and values.dtype.kind == "f"
    ]
    for name, known in ((score, scalars), (cost or score, scalars), (along, settings)):
        if name not in known:
            raise InputError(f"The sweep has no '{name}'. {suggest(name, known)}")
    figure, labels = canvas(into, 6, 3.8), table[along].values
    axes = figure.subplots()
    numeric = labels.dtype.kind in "fiu" and bool(np.isfinite(labels).all())
    x = labels if numeric else np.arange(len(labels))
    order, others = np.argsort(x), [dim for dim in settings if dim != along]
    combinations = list(itertools.product(*(range(table.sizes[dim]) for dim in others)))
    for number, indices in enumerate(combinations[:_MOST_LINES]):
        scores = table[score].isel(dict(zip(others, indices, strict=True))).transpose(along, ...)
        name = ", ".join(
            f"{dim.removeprefix('method.')} {scores[dim].item()}" for dim in others if table.sizes[dim] > 1
        ).removeprefix("name ")
        runs = scores.values.reshape(len(x), -1)
        places = np.broadcast_to(x[:, None], runs.shape)
        if cost:
            places = table[cost].isel(dict(zip(others, indices, strict=True))).transpose(along, ...).values
            places = places.reshape(runs.shape)
        across, medians = (
            np.ma.filled(np.ma.median(np.ma.masked_invalid(own), axis=1), np.nan) for own in (places, runs)
        )
        style = "-" if number < 10 else "--"
        (line,) = axes.plot(across[order], medians[order], "o", ms=4, ls=style, label=plain(name))
        axes.plot(places.ravel(), runs.ravel(), ".", color=line.get_color(), alpha=0.35)

    known = table[score].values[np.isfinite(table[score].values)]
    if len(known) and known.min() > 0 and known.max() > 10 * known.min():
        logarithmic(axes)
    if not cost and numeric and x.min() > 0 and x.max() >= 8 * x.min():
        axes.set_xscale("log")
        axes.xaxis.set_minor_locator(NullLocator())
    if not cost and (len(x) <= 12 or not numeric):
        axes.set_xticks(x, [f"{value:g}" if numeric else plain(value) for value in labels])
    remarks = []
    missing = table[score].size - len(known)
    if missing:
        remarks.append(f"{missing} cases have no value")
    if len(combinations) > _MOST_LINES:
        remarks.append(f"the first {_MOST_LINES} of {len(combinations)} lines")
    axes.set(
        xlabel=cost.replace("_", " ") if cost else plain(along),
        ylabel=SCORES.get(score, score),
        title="; ".join(remarks),
    )
    if len(combinations) > 1:
        axes.legend(fontsize="small", frameon=False)
    return figure
