"""A field's series at one place, and its maps at one time."""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import FuncFormatter

from assim.diagnostics.canvas import ANALYSIS, FORECAST, OBSERVED, TRUTH, canvas, label, legend, plain, time_axis
from assim.diagnostics.scores import estimate_group, observation_rows
from assim.errors import InputError, suggest
from assim.geometry.grid import axes_of
from assim.geometry.recognition import horizontal_of
from assim.observations.flags import Flag
from assim.observations.interpolation import Interpolation
from assim.problem.transforms import Scale
from assim.state.conventions import NAMES, kind_of, sense_of, time_name
from assim.state.layout import Layout
from assim.state.times import Times, as_times, calendar_of, in_calendar, to_numbers
from assim.support.arrays import Array

_MOST_MARKERS = 2000


class FieldView:
    """One field of a result, by default the one with most observations."""

    def __init__(self, result: xr.DataTree, name: str | None) -> None:
        self.main = estimate_group(result)
        self._result, analysis, rows = result, result[self.main].to_dataset(), observation_rows(result)
        rows = rows[rows["flag"].isin([Flag.USED, Flag.WITHHELD, Flag.FAILED_BACKGROUND_CHECK])]
        self.name = str(
            name or next((n for n in rows["variable"].value_counts().index if n in analysis), next(iter(analysis)))
        )
        if self.name not in analysis.data_vars:
            raise InputError(f"The result has no field '{name}'. {suggest(self.name, analysis.data_vars)}")
        self.analysis, self.rows = analysis[self.name], rows[rows["variable"] == self.name]
        stated = time_name(analysis)
        time = analysis[stated] if stated else xr.DataArray()
        self.time_dim = time.dims[0] if time.dims and time.dims[0] in self.analysis.dims else None
        self.times = time.values.ravel() if stated else np.zeros(0)
        self.dims = [str(dim) for dim in self.analysis.dims if dim != self.time_dim]
        state = self.analysis.isel({self.time_dim: -1} if self.time_dim else {}).to_dataset()
        self.layout = Layout(state)

    def group(self, name: str) -> xr.DataArray | None:
        return self._result[name].to_dataset().get(self.name) if name in self._result.children else None

    def cells(self) -> Array:
        """The flat cell that each observation mostly sees, or -1."""
        if "index" in self.rows and not self._result.attrs.get("operator"):
            return self.rows["index"].to_numpy(int)
        try:
            found = Interpolation.of(self.rows, self.layout)
        except InputError:  # An operator's observations need not have a place.
            return np.full(len(self.rows), -1)
        matrix, flags = found.matrix, found.flags
        placed = (flags == Flag.USED) & (not self._result.attrs.get("operator"))
        return (
            np.where(placed, self.layout.cells[np.ravel(matrix.argmax(axis=1))], -1) if len(flags) else np.zeros(0, int)
        )

    def place(self, given: dict[str, Any], dims: list[str]) -> dict[str, int]:
        """Indices along `dims`: nearest to the `given` coordinates, and else of the cell that is observed most."""
        field, cells = self.layout.fields[self.name], self.cells()
        cell = (
            np.bincount(cells[cells >= 0]).argmax() if (cells >= 0).any() else self.layout.cells[self.layout.size // 2]
        )
        found = dict(zip(field.dims, map(int, np.unravel_index(cell, field.shape or (1,))), strict=False))
        for name, value in given.items():
            others = tuple(dim for dim in field.dims if dim != name)
            if name not in dims:
                raise InputError(f"'{name}' is not a dimension to choose along. {suggest(name, dims)}")
            if isinstance(value, str):
                if value not in (labels := self.analysis[name].values.tolist()):
                    raise InputError(f"{name} has no label '{value}'. {suggest(value, labels)}")
                found[name] = labels.index(value)
                continue
            below, above, weight = axes_of(self.layout, field, others)[0].bracket(np.array([float(value)]))
            if np.isnan(weight[0]):
                raise InputError(f"{name}={value} is outside the grid.")
            found[name] = int((above if weight[0] > 0.5 else below)[0])
        return {dim: found[dim] for dim in dims}

    def title(self, place: dict[str, int]) -> str:
        labels = {dim: self.analysis[dim].values for dim in place}
        values = {dim: labels[dim][index] if labels[dim].ndim == 1 else np.int64(index) for dim, index in place.items()}
        return plain(
            ", ".join(
                f"{dim} {value:g}" if isinstance(value, np.number) else f"{dim} {value}"
                for dim, value in values.items()
            )
        )


def _band(axes: Axes, view: FieldView, x: Array, place: dict[Any, Any]) -> None:
    mean, dots = view.analysis.isel(place).values, "." if len(x) < 30 else ""
    if (spread := view.group(f"{view.main}_spread")) is not None:
        width = 2 * spread.isel(place).values
        axes.fill_between(x, mean - width, mean + width, color=ANALYSIS, alpha=0.25, lw=0, label="± 2 spreads")
    for name, style in (("forecast", {"color": FORECAST}), ("truth", {"color": TRUTH, "ls": "--", "zorder": 3})):
        if name != view.main and (other := view.group(name)) is not None:
            axes.plot(x, other.isel(place).values, lw=1, label=name, **style)
    axes.plot(x, mean, marker=dots, color=ANALYSIS, label=view.main)
    axes.set_ylabel(label(view.analysis))


def _points(axes: Axes, rows: pd.DataFrame, x: Array, y: Array, size: float) -> None:
    styles = {
        Flag.USED: ("o", "observed"),
        Flag.WITHHELD: ("^", "withheld"),
        Flag.FAILED_BACKGROUND_CHECK: ("x", "rejected"),
    }
    for flag, (marker, name) in styles.items():
        if len(chosen := np.flatnonzero(rows["flag"] == flag)):
            chosen = chosen[:: 1 + len(chosen) // _MOST_MARKERS]
            colour = OBSERVED if size > 3 else TRUTH
            axes.plot(x[chosen], y[chosen], marker, ms=size, color=colour, mfc="none" if flag else colour, label=name)


def _draw_intervals(axes: Axes, view: FieldView, rows: pd.DataFrame) -> pd.DataFrame:
    """Means as bars over their intervals, and sums as their share for each time in them. Returns the other rows."""
    if not {"time_start", "statistic"} <= set(rows) or not len(rows):
        return rows
    kinds = rows["statistic"].astype(str).str.strip().str.lower()
    spans = kinds.isin(["mean", "sum"]) & _given(rows["time_start"]) & (rows["flag"] != Flag.FAILED_BACKGROUND_CHECK)
    if "time_end" in rows:  # These were compared as instants.
        spans &= ~_given(rows["time_end"])
    if spans.any():
        spans[spans] = to_numbers(_dates(rows["time_start"][spans], view)) < to_numbers(
            _dates(rows["time"][spans], view)
        )
    for (kind, flag), own in rows[spans].groupby([kinds[spans], "flag"]):
        starts, ends = (_dates(own[name], view) for name in ("time_start", "time"))
        heights, name = own["value"].to_numpy(), f"{'withheld' if flag else 'observed'} {kind}"
        if kind == "sum":
            times = Times(view.times)
            edges = [
                np.searchsorted(times.numbers, to_numbers(edge) + times.rounding, "right") for edge in (starts, ends)
            ]
            heights, name = heights / np.maximum(edges[1] - edges[0], 1), f"{name}, per step"
        style: dict[str, Any] = {"color": OBSERVED, "linestyle": ":" if flag else "-", "label": name, "zorder": 4}
        axes.hlines(heights, time_axis(axes, starts), time_axis(axes, ends), **style)
    return rows[~spans]


def _given(times: pd.Series) -> pd.Series:
    return times.notna() & (times.astype(str) != "")


def _dates(column: pd.Series, view: FieldView) -> Array:
    """In the result's calendar. It holds further columns of such dates as text."""
    if view.times.dtype.kind == "O" and isinstance(column.iloc[0], str):
        parts = (map(int, re.findall(r"\d+", text)[:6]) for text in column)
        return np.array([type(view.times[0])(*numbers, calendar=view.times[0].calendar) for numbers in parts])
    return in_calendar(as_times(column, "The times"), calendar_of(view.times), "The times")


def series(
    result: xr.DataTree, field: str | None = None, *, last: int | None = None, into: Any = None, **place: float | str
) -> Any:
    """The analysis at one place over the `last` times (by default all), with its band and the observations there.

    The place is given by coordinates, as in lat=0, lon=220. By default it is the one that is observed most.
    """
    view = FieldView(result, field)
    if view.time_dim is None:
        raise InputError(f"'{view.name}' has no time dimension. Use maps instead.")
    figure, where, first = (
        canvas(into, 9, 3.2),
        view.place(place, view.dims),
        max(0, len(view.times) - (last or len(view.times))),
    )
    axes = figure.subplots()
    _band(axes, view, time_axis(axes, view.times[first:]), {view.time_dim: slice(first, None), **where})
    cell = np.ravel_multi_index(tuple(where.values()), view.layout.fields[view.name].shape) if where else 0
    rows = view.rows[(view.cells() == cell) & (view.rows["time_index"] >= first)]
    rows = _draw_intervals(axes, view, rows)
    if len(rows):
        own = as_times(rows["time"], "The times")
        _points(
            axes,
            rows,
            time_axis(axes, in_calendar(own, calendar_of(view.times), "The times")),
            rows["value"].to_numpy(),
            3.5,
        )
    title = [plain(view.name), view.title(where)]
    if first:
        title.append(f"the last {last} times")
    axes.set_title(", ".join(filter(None, title)))
    legend(axes)
    return figure


def _plane(view: FieldView) -> tuple[list[str], list[xr.DataArray]]:
    """The one or two dimensions to draw, and the coordinates along the figure's y and x."""
    field = view.layout.fields[view.name]
    if grid := horizontal_of(view.layout, field):
        return list(grid.dims), [grid.first, grid.second] if grid.sphere else [grid.second, grid.first]
    labelled = tuple(dim for dim in field.dims if view.analysis[dim].dtype.kind not in "fiu")
    axes = [axis for axis in axes_of(view.layout, field, labelled) if len(axis.values) > 1]
    order = {"vertical": 0, "plain": 1, "latitude": 2, "longitude": 3}
    axes = sorted(axes, key=lambda axis: order[axis.kind])[-2:]
    attrs = [view.analysis[axis.label].attrs for axis in axes]
    return [axis.name for axis in axes], [
        xr.DataArray(a.values, dims=a.name, name=a.label, attrs=t) for a, t in zip(axes, attrs, strict=True)
    ]


def maps(
    result: xr.DataTree, field: str | None = None, *, time: int = -1, into: Any = None, **place: float | str
) -> Any:
    """The analysis, its increment over the forecast, and its spread, at the time of this index.

    A forecast has no increment, and a calibration's parameter has its prior and its posterior. Further dimensions are
    chosen by coordinates, as in depth=100. A field with one dimension is drawn as lines.
    """
    view = FieldView(result, field)
    dims, coordinates = _plane(view)
    if not dims:
        raise InputError(f"'{view.name}' has no dimension to draw along. Use series instead.")
    where = view.place(place, [dim for dim in view.dims if dim not in dims])
    if not -max(len(view.times), 1) <= time < max(len(view.times), 1):
        raise InputError(f"time is {time}, but must be an index of the result's {len(view.times)} times.")
    chosen: dict[Any, int] = where | ({view.time_dim: time} if view.time_dim else {})
    panels = _panels(view, chosen)
    norm = _shared_norm(panels)
    figure = canvas(into, 12, 3.4)
    rows = view.rows[view.rows["time_index"] == time % max(len(view.times), 1)]
    for axes, (name, values) in zip(
        figure.subplots(1, len(panels), sharex=True, sharey=len(coordinates) > 1, squeeze=False)[0],
        panels.items(),
        strict=True,
    ):
        if len(coordinates) == 1:
            order = np.argsort(coordinates[0].values)
            marker = "." if values.size < 30 else ""
            axes.plot(coordinates[0].values[order], values.values[order], marker=marker, color=ANALYSIS)
            axes.set_ylabel(label(view.analysis))
            if norm and name != "spread":
                axes.set_yscale("log" if isinstance(norm, LogNorm) else "linear")
                axes.update_datalim([(coordinates[0].values[0], end) for end in (norm.vmin, norm.vmax)])
        else:
            mesh = _mesh(axes, name, values, *coordinates)
            if norm and name != "spread":
                mesh.set_norm(norm)
            scale = figure.colorbar(mesh)
            scale.ax.set_title(plain(view.analysis.attrs.get("units", "")), fontsize="small")
            if name == "increment":
                _mark_observations(axes, rows, *coordinates)
        axes.set(title=name, xlabel=label(coordinates[-1]))
    moment = f"time {Times(view.times[[time]]).label(0)}" if len(view.times) else ""
    figure.suptitle(", ".join(filter(None, [plain(view.name), moment, view.title(where)])))
    return figure


def _panels(view: FieldView, chosen: dict[Any, int]) -> dict[str, xr.DataArray]:
    estimate = view.analysis.isel(chosen)
    prior, forecast, spread = (view.group(name) for name in ("prior", "forecast", f"{view.main}_spread"))
    if estimate.isnull().all():
        raise InputError(f"'{view.name}' has no values there. An output has none at the first time: choose another.")
    panels = {view.main: estimate} if prior is None else {"prior": prior.isel(chosen), "posterior": estimate}
    if prior is None and forecast is not None and view.main == "analysis":
        panels["increment"] = estimate - forecast.isel(chosen)
    return panels | ({} if spread is None else {"spread": spread.isel(chosen)})


def _shared_norm(panels: dict[str, xr.DataArray]) -> Normalize | None:
    """One scale for a prior and its posterior, which is logarithmic if they were estimated so."""
    if "prior" not in panels:
        return None
    both, scale = np.stack([panels["prior"], panels["posterior"]]), Scale.marked(panels["prior"].attrs)
    return (LogNorm if scale and scale.kind == "log" else Normalize)(np.nanmin(both), np.nanmax(both))


def _mesh(axes: Axes, name: str, values: xr.DataArray, y: xr.DataArray, x: xr.DataArray) -> Any:
    style: dict[str, Any] = {"cmap": "magma_r" if name == "spread" else "viridis", "rasterized": True}
    if name == "increment":
        limit = float(np.nanpercentile(np.abs(values), 99.5)) or float(np.nanmax(np.abs(values))) or 1.0
        style |= {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    axes.set_facecolor("0.85")
    if axes.get_subplotspec().is_first_col():  # type: ignore[union-attr]
        axes.set_ylabel(label(y))
        if kind_of(y.name, y.attrs) == "vertical" and sense_of(y.name, y.attrs) in ("depth", "pressure"):
            axes.yaxis.set_inverted(True)
    if kind_of(x.name, x.attrs) == "longitude":
        axes.xaxis.set_major_formatter(
            FuncFormatter(lambda value, _: f"{value if -180 <= value <= 360 else value % 360:g}")
        )
    if x.dims != y.dims and x.ndim == 1:
        values = values.transpose(y.dims[0], x.dims[0])
        order = np.argsort(x.values)
        return axes.pcolormesh(x.values[order], y.values, values.values[:, order], shading="nearest", **style)
    # The cells of a curvilinear grid may wrap around the globe or a pole, so each is drawn as a dot.
    east, north, colours = (part.transpose(*y.dims).values.ravel() for part in (x, y, values))
    east = _beside(east, east) if kind_of(x.name, x.attrs) == "longitude" else east
    return axes.scatter(east, north, max(1.0, min(40.0, 50_000 / len(east))), colours, marker="s", lw=0, **style)


def _beside(longitudes: Array, grid: Array) -> Array:
    """In the convention in which the `grid` has its widest gap at the edges."""
    ring = np.sort(grid[np.isfinite(grid)] % 360)
    gaps = np.diff(ring, append=ring[0] + 360)
    start = ring[gaps.argmax()] + gaps.max() / 2 - 360 if gaps.max() > 10 else np.nanmin(grid)
    if start < -270:
        start += 360
    return start + (longitudes - start) % 360


def _mark_observations(axes: Axes, rows: pd.DataFrame, y: xr.DataArray, x: xr.DataArray) -> None:
    columns = [
        next(
            (
                c
                for c in rows
                if str(c).lower() in (str(axis.name).lower(), *NAMES.get(kind_of(axis.name, axis.attrs), ()))
            ),
            None,
        )
        for axis in (y, x)
    ]
    if None not in columns and len(rows):
        north, east = (rows[column].to_numpy(float) for column in columns)
        if kind_of(x.name, x.attrs) == "longitude":
            start = axes.dataLim.x0 - 1e-6
            east = start + (east - start) % 360
        _points(axes, rows, east, north, 2.5 if len(rows) < 200 else 0.8)
