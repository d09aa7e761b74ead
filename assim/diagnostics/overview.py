"""One page about a run, an analysis, a calibration, a forecast or a sweep."""

import textwrap
from collections.abc import Callable
from functools import partial
from typing import Any

import xarray as xr

from assim.diagnostics import score_plots
from assim.diagnostics.calibration_plots import compared_rows, fit, parameter_rows, parameters
from assim.diagnostics.canvas import canvas, plain
from assim.diagnostics.field_plots import FieldView, maps, series
from assim.diagnostics.scores import estimate_group, rank_histogram
from assim.diagnostics.summary import summary, sweep_summary
from assim.diagnostics.sweep_plots import SCORES, as_table, sweep

_SHOWN_TIMES = 200
_MOST_ROWS = 4  # of parameters, and of fits
_HEADLINES = (
    "method",
    "status",
    "rmse",
    "spread",
    "withheld_rmse",
    "cost",
    "misfit",
    "failed_runs",
    "spread_over_error",
    "observations",
    "cases",
)

Panel = Callable[..., Any]


def overview(result: xr.DataTree | xr.Dataset, *, field: str | None = None) -> Any:
    """The figures that apply to this result, for one `field`."""
    if isinstance(result, xr.DataTree) and result.children:
        estimate_group(result)  # It refuses what is no result.
        rows = (_calibration_panels if "prior" in result.children else _run_panels)(result, field)
        figures = summary(result)
    else:
        table = as_table(result)
        panels: list[Panel] = [
            partial(sweep, table, name) for name in SCORES if name in table and table[name].notnull().any()
        ]
        figures, rows = sweep_summary(table), [panels[:2], panels[2:]]
        if "model_runs" in table and table["model_runs"].notnull().any():
            rows.insert(1, [partial(panel, along="model_runs") for panel in panels[:2]])
    rows = [row for row in rows if row]
    figure = canvas(None, 12, 0.6 + 3.3 * len(rows))
    for strip, row in zip(figure.subfigures(max(len(rows), 1), squeeze=False)[:, 0], rows, strict=False):
        for into, panel in zip(strip.subfigures(1, len(row), squeeze=False)[0], row, strict=True):
            panel(into=into)
    headline = "   ".join(f"{name}: {_shown(figures[name])}" for name in _HEADLINES if figures.get(name, {}) != {})
    lines = [line for text in (headline, figures.get("warning", "")) for line in textwrap.wrap(text, 140)]
    figure.suptitle(plain("\n".join(lines)), fontsize="medium")
    return figure


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{count:,} {reason.replace('_', ' ')}" for reason, count in value.items())
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _run_panels(result: xr.DataTree, field: str | None) -> list[list[Panel]]:
    view = FieldView(result, field)
    series_row: list[Panel] = []
    if view.time_dim is not None and len(view.times) > 1:
        series_row.append(partial(series, result, view.name, last=_SHOWN_TIMES))

    map_row: list[Panel] = []
    if view.layout.size > 3:
        observed = view.rows["time_index"]
        map_row.append(partial(maps, result, view.name, time=int(observed.max()) if len(observed) else -1))

    score_row: list[Panel] = []
    if view.main == "forecast":
        return [series_row, map_row, [partial(score_plots.errors, result)] if series_row else []]
    if result["scores"].sizes["time"] > 1:
        score_row.append(partial(score_plots.errors, result))
    score_row.append(partial(score_plots.innovations, result))
    if int(rank_histogram(result).get("rank_histogram", xr.DataArray(0)).sum()) >= 30:
        score_row.append(partial(score_plots.ranks, result))

    return [series_row, map_row, score_row, _iteration_panels(result)]


def _iteration_panels(result: xr.DataTree) -> list[Panel]:
    drawn = "iterations" in result.children and {"cost", "misfit"} & set(result["iterations"].data_vars)
    return [partial(score_plots.iterations, result)] if drawn else []


def _calibration_panels(result: xr.DataTree, field: str | None) -> list[list[Panel]]:
    """`field` chooses one parameter, or one observed variable."""
    observed = list(compared_rows(result)["variable"].value_counts().index)
    names = parameter_rows(result, None if field in observed else field)
    rows: list[list[Panel]] = [[partial(parameters, result, row)] for row in names[:_MOST_ROWS]]
    rows += [[partial(fit, result, name)] for name in ([field] if field in observed else observed[:_MOST_ROWS])]
    return [*rows, _iteration_panels(result)]
