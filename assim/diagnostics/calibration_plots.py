"""A calibration's parameters before and after, and any result's fit to its data."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes
from scipy.optimize import brentq

from assim.diagnostics.canvas import ANALYSIS, FORECAST, OBSERVED, canvas, label, legend, plain, time_axis
from assim.diagnostics.field_plots import maps
from assim.diagnostics.scores import observation_rows, require_result
from assim.errors import InputError, suggest
from assim.observations.flags import Flag
from assim.problem.transforms import Scale
from assim.support.arrays import Array

_COLUMNS = 4
_WIDEST_STD = 12.0  # of a transformed value
_MOST_ERROR_BARS = 200


def parameter_rows(result: xr.DataTree, names: Sequence[str] | str | None = None) -> list[list[str]]:
    """The parameters by row of a figure: a few numbers, or one field."""
    require_result(result)
    if "prior" not in result.children:
        raise InputError("This needs the result of assim.calibrate. Draw a run's parameters with series or maps.")
    prior = result["prior"].to_dataset()
    names = [names] if isinstance(names, str) else list(names or map(str, prior.data_vars))
    for name in names:
        if name not in prior.data_vars:
            raise InputError(f"The result has no parameter '{name}'. {suggest(name, prior.data_vars)}")
    numbers = [name for name in names if prior[name].size == 1]
    rows = [numbers[first : first + _COLUMNS] for first in range(0, len(numbers), _COLUMNS)]
    return rows + [[name] for name in names if name not in numbers]


def parameters(result: xr.DataTree, names: Sequence[str] | str | None = None, *, into: Any = None) -> Any:
    """A calibration's prior and posterior: densities for numbers, and maps for fields.

    The posterior is a histogram of the members, or with none a normal distribution on the scale that was estimated.
    """
    rows = parameter_rows(result, names)
    figure = canvas(into, 12, 3.2 * len(rows))
    for strip, row in zip(figure.subfigures(len(rows), squeeze=False)[:, 0], rows, strict=True):
        if result["prior"][row[0]].size > 1:
            maps(result, row[0], into=strip)
            continue
        for axes, name in zip(strip.subplots(1, len(row), squeeze=False)[0], row, strict=True):
            _densities(axes, result, name)
    return figure


def _normal(result: xr.DataTree, group: str, name: str, scale: Scale | None) -> tuple[float, float]:
    """The mean and std on the scale that was estimated. The result has the median and std in the model's units."""
    centre, spreads = result[group].dataset[name].values.item(), result.children.get(f"{group}_spread")
    spread = 0.0 if spreads is None else float(np.nan_to_num(spreads.dataset[name].values.item()))
    if scale is None:
        return centre, spread
    mean = scale.forward([centre])

    def excess(std: float) -> float:
        return float(scale.spread(mean, np.array([std]))[0]) - spread

    if not spread:
        return mean.item(), 0.0
    return mean.item(), brentq(excess, 0, _WIDEST_STD) if excess(_WIDEST_STD) > 0 else _WIDEST_STD


def _densities(axes: Axes, result: xr.DataTree, name: str) -> None:
    """Each has the height 1, since the posterior may be a thousand times narrower than the prior."""
    estimate = result["analysis"].to_dataset()[name]
    scale = Scale.marked(result["prior"].dataset[name].attrs)

    def back(values: Array) -> Array:
        return scale.back(values) if scale else values

    def bell(mean: float, std: float, **style: Any) -> None:
        steps = np.linspace(-4, 4, 401)
        axes.plot(back(mean + std * steps), np.exp(-(steps**2) / 2), **style)

    before, after = (_normal(result, group, name, scale) for group in ("prior", "analysis"))
    bell(*before, color=FORECAST, label="prior")
    if "ensemble" in result.children:
        members = result["ensemble"].dataset[name].values.astype(float).ravel()
        members = scale.forward(members) if scale else members
        counts, edges = np.histogram(members[np.isfinite(members)], min(30, math.ceil(len(members) ** 0.5)))
        axes.stairs(counts / counts.max(), back(edges), fill=True, color=ANALYSIS, alpha=0.7, label="posterior")
        ends = edges[[0, -1]]
    else:
        bell(*after, color=ANALYSIS, label="posterior")
        ends = after[0] + 4 * after[1] * np.array([-1, 1])
    # As much of the prior as leaves the posterior's shape to be seen.
    reach = 6 * np.ptp(ends) or np.inf
    low = max(min(before[0] - 3 * before[1], ends[0]), ends[0] - reach)
    high = min(max(before[0] + 3 * before[1], ends[1]), ends[1] + reach)
    if scale:
        _use_scale(axes, scale, low, high)
    axes.set_xlim(*back(np.array([low, high])))
    spread = (
        f" ± {result['analysis_spread'].dataset[name].values.item():.2g}"
        if "analysis_spread" in result.children
        else ""
    )
    axes.set(title=f"{plain(name)} = {estimate.values.item():.4g}{spread}", yticks=[], ylim=(0, 1.05))
    axes.set_xlabel(label(estimate) + (f", on a {scale.kind} scale" if scale else ""))
    legend(axes)


def _use_scale(axes: Axes, scale: Scale, low: float, high: float) -> None:
    if scale.kind == "log":
        axes.set_xscale("log")
    else:
        axes.set_xscale("function", functions=(scale.forward, lambda values: scale.back(np.asarray(values, float))))
    places = scale.back(np.linspace(low, high, 11)[1::2])
    # The fewest digits that keep the ticks apart and inside the range.
    for digits in range(1, 16):
        ticks = np.array([float(f"{place:.{digits}g}") for place in places])
        if (np.abs(scale.forward(ticks) - scale.forward(places)) < (high - low) / 25).all():
            break
    axes.set_xticks(ticks, [f"{tick:.15g}" for tick in ticks])
    axes.xaxis.set_minor_locator(ticker.NullLocator())


def compared_rows(result: xr.DataTree) -> pd.DataFrame:
    """The rows that were used or withheld."""
    require_result(result)
    rows = observation_rows(result)
    return rows[rows["flag"].isin([Flag.USED, Flag.WITHHELD])]


def fit(result: xr.DataTree, variable: str | None = None, *, into: Any = None) -> Any:
    """The observations of one `variable`, by default the commonest, beside what the model gives for them.

    They lie along their times if each has its own, and else in the table's order. A second panel has the residuals.
    """
    rows = compared_rows(result)
    if not len(rows):
        raise InputError("The result has no observation that was used or withheld.")
    variable = variable or str(rows["variable"].value_counts().index[0])
    if variable not in (observed := set(rows["variable"])):
        raise InputError(f"The result has no observations of '{variable}'. {suggest(variable, observed)}")
    rows, figure = rows[rows["variable"] == variable], canvas(into, 10, 3.2)
    axes, below = figure.subplots(2, 1, sharex=True, height_ratios=[3, 1])
    times = rows.get("time")  # A calibration's rows may have none, or only labels.
    if times is not None and times.is_unique and times.notna().all() and not isinstance(times.iloc[0], str):
        rows = rows.sort_values("time")
        x = time_axis(below, rows["time"])
    else:
        x = rows.index.to_numpy()
        below.set_xlabel("row of the observations")
        below.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))

    calibrated, few = "prior" in result.children, len(rows) <= _MOST_ERROR_BARS
    names = ("prior", "posterior") if calibrated else ("forecast", "analysis")
    if "forecast" in rows and rows["forecast"].notna().any():
        axes.plot(x, rows["forecast"], color=FORECAST, lw=1, label=names[0])
    if calibrated and "analysis_spread" in result.children and variable in result["analysis_spread"]:
        width = 2 * result["analysis_spread"].dataset[variable].values[rows["index"].to_numpy(int)]
        band = rows["analysis"] - width, rows["analysis"] + width
        axes.fill_between(x, *band, color=ANALYSIS, alpha=0.25, lw=0, label="± 2 spreads")
    axes.plot(x, rows["analysis"], color=ANALYSIS, marker="." if len(rows) < 30 else "", label=names[1], zorder=3)
    for flag, marker, name in ((Flag.USED, "o", "observed"), (Flag.WITHHELD, "^", "withheld")):
        if (chosen := (rows["flag"] == flag).to_numpy()).any():
            own = rows[chosen]
            style = {"ms": 3.5 if few else 1.5, "color": OBSERVED, "mfc": "none" if flag else OBSERVED}
            axes.plot(x[chosen], own["value"], marker, label=name, **style)
            if few:
                axes.vlines(x[chosen], own["value"] - own["std"], own["value"] + own["std"], color=OBSERVED, lw=0.7)
            below.plot(x[chosen], (own["value"] - own["analysis"]) / own["std"], marker, **style)
    below.axhline(0, color=ANALYSIS, lw=1)
    below.set_ylabel("residual / std", fontsize="small")
    field = result["analysis"].to_dataset().get(variable)
    axes.set(title=f"Fit to {plain(variable)}", ylabel=plain(variable) if field is None else label(field))
    legend(axes)
    return figure
