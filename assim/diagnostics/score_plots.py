"""Figures of a result's errors, innovations, ranks and iterations."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.ticker import MaxNLocator

from assim.diagnostics.canvas import ANALYSIS, FORECAST, OBSERVED, TRUTH, canvas, legend, logarithmic, plain, time_axis
from assim.diagnostics.scores import diagnose, estimate_group, observation_rows, rank_histogram, require_result
from assim.errors import InputError
from assim.observations.flags import Flag

_MOST_BARS = 25


def errors(result: xr.DataTree, *, into: Any = None) -> Any:
    """RMSE against the truth and spread by time. With no truth, the misfits to the observations.

    For a forecast, how each field's spread grows.
    """
    if estimate_group(result) == "forecast":
        return _spreads(result, canvas(into, 6, 3.2))
    scores, figure = result["scores"].to_dataset(), canvas(into, 6, 3.2)
    axes = figure.subplots()
    if "rmse" in scores:
        lines = {"forecast_rmse": ("forecast RMSE", FORECAST), "rmse": ("RMSE", TRUTH), "spread": ("spread", ANALYSIS)}
        units = {field.attrs.get("units") for field in result["truth"].data_vars.values()}
        unit = f" ({plain(units.pop())})" if len(units) == 1 and None not in units else ""
        axes.set(title="Error and spread", ylabel=f"root mean square{unit}")
    else:
        lines = {"innovation_rms": ("forecast", FORECAST), "residual_rms": ("analysis", ANALYSIS)}
        axes.set(title="Misfit to the observations", ylabel="RMS, in observation errors")
    times = time_axis(axes, scores["time"].values)
    for name, (meaning, colour) in lines.items():
        if name in scores and (known := scores[name].values > 0).any():
            axes.plot(
                times[known],
                scores[name].values[known],
                lw=1,
                marker="." if len(times) < 30 else "",
                color=colour,
                label=meaning,
            )
    if "forecast_rmse" in scores and scores["forecast_rmse"].max() > 5 * scores["rmse"].median() > 0:
        logarithmic(axes)
    legend(axes)
    return figure


def _spreads(result: xr.DataTree, figure: Any) -> Any:
    """Fields differ in their units, so each spread is a multiple of its first."""
    spreads, axes = diagnose(result)["spread"], figure.subplots()
    times = time_axis(axes, spreads["time"].values)
    for name in spreads["field"].values:
        own = spreads.sel(field=name).values
        if (own > 0).any():
            axes.plot(times, own / own[own > 0][0], marker="." if len(times) < 30 else "", label=plain(name))
    axes.set(title="Growth of the spread", ylabel="spread over the first")
    if axes.lines:
        legend(axes)
    return figure


def innovations(result: xr.DataTree, *, into: Any = None) -> Any:
    """The histogram of the innovations over their predicted size, which should be a standard normal's.

    For a method that predicts no size, such as 4DVAR, that of the residuals over the observations' errors.
    """
    require_result(result)
    rows, figure = observation_rows(result), canvas(into, 4.5, 3.2)
    rows = rows[(rows["flag"] == Flag.USED) & (rows["time_index"] >= result.attrs.get("burn_in", 0))]
    axes, predicted = figure.subplots(), "forecast_spread" in rows
    size = np.hypot(rows["std"], rows["forecast_spread"]) if predicted else rows["std"]
    ratios = ((rows["value"] - rows["forecast" if predicted else "analysis"]) / size).to_numpy()
    reach = max(4.0, float(np.percentile(np.abs(ratios), 99))) if len(ratios) else 4.0
    grid = np.linspace(-reach, reach, 200)
    if len(ratios):
        axes.hist(
            np.clip(ratios, -reach, reach), np.linspace(-reach, reach, 26), density=True, color=ANALYSIS, alpha=0.7
        )
        axes.set_title(f"{'Innovations: χ²' if predicted else 'Residuals: mean square'} {np.mean(ratios**2):.3g}")
    axes.plot(grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), color=TRUTH, lw=1, label="standard normal")
    axes.set(
        xlabel="(observed - forecast) / predicted std" if predicted else "(observed - analysis) / std", ylabel="density"
    )
    legend(axes)
    return figure


def ranks(result: xr.DataTree, *, into: Any = None) -> Any:
    """The rank histogram. It is flat for a reliable ensemble, and U-shaped for one with too little spread."""
    require_result(result)
    if (counts := rank_histogram(result).get("rank_histogram")) is None:
        raise InputError("Ranks need an ensemble filter's result, or members and a truth.")
    figure = canvas(into, 4.5, 3.2)
    axes = figure.subplots()
    edges = np.unique(np.linspace(0, len(counts), min(len(counts), _MOST_BARS) + 1).round().astype(int))
    heights = np.add.reduceat(counts.values, edges[:-1]) / np.diff(edges) * len(counts) / max(int(counts.sum()), 1)
    axes.stairs(heights, edges - 0.5, fill=True, color=ANALYSIS, alpha=0.7)
    axes.axhline(1, color=TRUTH, lw=1)
    axes.set(
        title="Rank histogram",
        xlabel=counts.attrs["long_name"].removeprefix("ranks of "),
        ylabel="count over expected count",
    )
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def _misfits(result: xr.DataTree, figure: Any) -> Any:
    axes, misfits = figure.subplots(), result["iterations"].dataset["misfit"].values
    axes.plot(np.arange(len(misfits)), misfits, ".-", color=ANALYSIS, label="mean of the members'")
    if "misfit" in result.attrs:
        axes.plot([len(misfits)], [result.attrs["misfit"]], "o", color=OBSERVED, label="of their final mean")
    expected = int((result["observations"]["flag"] == Flag.USED).sum()) / 2
    axes.axhline(expected, color=FORECAST, ls="--", label="expected")
    if misfits.max() > 20 * min(expected, misfits.min()) > 0:
        logarithmic(axes)
    axes.set(title="Misfit", xlabel="steps taken", ylabel="half the sum of squares")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend(axes)
    return figure


def iterations(result: xr.DataTree, *, into: Any = None) -> Any:
    """The cost and the damping gamma by iteration. For cycling 4DVAR, those of the last window.

    For ESMDA, the members' misfit by step.
    """
    require_result(result)
    if "iterations" in result.children and "misfit" in result["iterations"]:
        return _misfits(result, canvas(into, 6, 3.2))
    if "iterations" not in result.children or "cost" not in result["iterations"]:
        raise InputError(f"'{result.attrs.get('method')}' has no iterations with a cost.")
    table, figure = result["iterations"].to_dataset(), canvas(into, 9, 3.2)
    cycling = "window" in table
    if cycling:
        table = table.isel(iteration=table["window"].values == table["window"].values[-1])
    number, costs = np.arange(1, table.sizes["iteration"] + 1), table["cost"].values
    panels = figure.subplots(1, 2 if "gamma" in table else 1, squeeze=False)[0]
    start = [result.attrs["first_guess_cost"]] if "first_guess_cost" in result.attrs and not cycling else []
    panels[0].plot(np.r_[[0] * len(start), number], np.r_[start, costs], ".-", color=ANALYSIS, label="cost")
    if "accepted" in table and (refused := ~table["accepted"].values.astype(bool)).any():
        panels[0].plot(number[refused], costs[refused], "x", color=OBSERVED, label="step refused")
    if "expected_cost" in result.attrs and not cycling:
        panels[0].axhline(result.attrs["expected_cost"], color=FORECAST, ls="--", label="expected")
    if 0 < 20 * costs.min() < max([*start, *costs]):
        logarithmic(panels[0])
    panels[0].set(title="Cost in the last window" if cycling else "Cost", ylabel="cost")
    legend(panels[0])
    if "gamma" in table:
        panels[1].plot(number, table["gamma"].values, ".-", color=ANALYSIS)
        panels[1].set(title="Damping", ylabel="gamma", yscale="log" if table["gamma"].min() > 0 else "linear")
    for axes in panels:
        axes.set_xlabel("iteration")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return figure
