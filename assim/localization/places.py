"""Where cells and observations lie, in one frame for all fields."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from assim.errors import InputError
from assim.geometry.grid import (
    Axis,
    axes_of,
    coordinates_by_dim,
    kinds_by_dim,
    labelled_dims,
    measurable_axes,
    unplaced,
)
from assim.geometry.horizontal import Horizontal
from assim.geometry.projected import Projected
from assim.geometry.recognition import horizontal_of
from assim.geometry.sphere import EARTH_RADIUS_KM, degrees_of, unit_vectors
from assim.geometry.vertical import COLUMNS, Measure, axis_sense, counts_levels, in_base_unit, levels_of, vertical_dim
from assim.observations.interpolation import column_named
from assim.observations.operators import Operator
from assim.observations.table import numeric_column
from assim.state.conventions import NAMES, Kind
from assim.state.layout import Field, Layout
from assim.state.member import ROLE
from assim.support.arrays import Array


@dataclass(frozen=True)
class _Coordinate:
    axis: Axis
    values: Array  # broadcasts to the field's shape


def _spread(field: Field, given: xr.DataArray, kind: Kind) -> _Coordinate:
    values = given.variable.set_dims({**dict.fromkeys(field.dims, 1), **given.sizes}).transpose(*field.dims)
    return _Coordinate(Axis(str(given.name), np.zeros(0), kind, None), values.values.astype(float))


def _along(field: Field, axis: Axis) -> _Coordinate:
    return _Coordinate(axis, axis.values.reshape([-1 if dim == axis.name else 1 for dim in field.dims]))


def _horizontal(layout: Layout, field: Field, grid: Horizontal | None) -> list[_Coordinate]:
    """Cells that differ only along another dimension, such as a category of ice, share their position."""
    if grid:
        kinds: tuple[Kind, Kind] = ("latitude", "longitude") if grid.sphere else ("plain", "plain")
        return [_spread(field, place, kind) for place, kind in zip((grid.first, grid.second), kinds, strict=True)]
    by_dim = kinds_by_dim(layout, field)
    aside = ("vertical", "time", "plain") if set(NAMES) <= set(by_dim.values()) else ("vertical", "time")
    skipped = (*labelled_dims(layout, field), *(dim for dim, kind in by_dim.items() if kind in aside))
    return [_along(field, axis) for axis in measurable_axes(layout, field, skipped)]


def _vertical(layout: Layout, field: Field, grid: Horizontal | None, measure: Measure | None) -> _Coordinate | None:
    if (dim := vertical_dim(layout, field, grid)) is None:
        return None
    for levels in levels_of(layout, field, dim) if measure else ():
        if measure and levels.quantity == measure.quantity:
            return _Coordinate(Axis(levels.column, np.zeros(0), "vertical", None), levels.values() / measure.size)
    if kinds_by_dim(layout, field)[dim] != "vertical":
        return None
    (axis,) = axes_of(layout, field, tuple(other for other in field.dims if other != dim))
    if measure is None:
        return _along(field, axis)
    coordinate = coordinates_by_dim(layout, field).get(dim)
    sense = None if coordinate is None or counts_levels(coordinate) else axis_sense(coordinate)
    if coordinate is None or sense is None or (sense == "pressure") != (measure.quantity == "pressure"):
        return None  # Such as soil layers beneath the air. Like a surface field, they are near every level.
    factor = in_base_unit(coordinate.attrs.get("units", "")) / measure.size * (-1 if sense == "depth" else 1)
    return _along(field, Axis(dim, axis.values * factor, "vertical", None))


def _extra_dims(coordinates: dict[str, list[_Coordinate]]) -> dict[str, tuple[str, ...]]:
    """On a plane, the axes that fields have beyond those of the field with fewest, which all of them have too."""
    names = {field: [c.axis.name for c in own] for field, own in coordinates.items() if own}
    shared = min(map(set, names.values()), key=len, default=set[str]())
    return {field: tuple(set(own) - shared) for field, own in names.items() if shared < set(own)}


def vertical_measure(layout: Layout, stated: Measure | None, radius: float) -> Measure | None:
    """What a vertical `radius` is in: the `stated` measure of the rows. If they give only levels, it is the levels' own
    coordinate (None), unless it is longer than all of that.
    """
    for field in layout.fields.values() if stated is None and layout.level_recipes else ():
        dim = vertical_dim(layout, field, horizontal_of(layout, field))
        for levels in (own for own in levels_of(layout, field, dim) if not own.fault):
            coordinate = coordinates_by_dim(layout, field).get(levels.dim)
            extent = field.shape[field.dims.index(levels.dim)] if coordinate is None else np.ptp(coordinate.values)
            if extent < radius < np.inf or kinds_by_dim(layout, field)[levels.dim] != "vertical":
                return Measure(
                    levels.quantity, levels.unit or {"pressure": "Pa", "height": "m"}.get(levels.quantity, "")
                )
    return stated


def _broadcast_from(shape: tuple[int, ...], whole: tuple[int, ...], cells: Array) -> Array:
    """The flat places, in an array of this `shape`, of these `cells` of its broadcast to the `whole` one."""
    places, inner, step, axis = np.zeros(len(cells), np.int64), 1, 1, len(whole)
    while axis:  # Neighbouring axes that it has are taken together, since dividing is slow.
        length, kept = 1, shape[axis - 1] > 1
        while axis and (shape[axis - 1] > 1) == kept:
            axis -= 1
            length *= whole[axis]
        if kept:
            own = cells // inner if inner > 1 else cells
            places += step * (own - own // length * length if axis else own)
            step *= length
        inner *= length
    return places


class Frame:
    """A position is a row of horizontal coordinates and then the vertical one, with NaN for what it lacks."""

    def __init__(
        self, layout: Layout, vertical: bool, measure: Measure | None = None, in_km: Callable[[Projected], bool] = bool
    ) -> None:
        """`in_km` says whether distances on a projected grid are taken on the sphere, or else along its own axes."""
        self._layout, self._measure = layout, measure
        self._fields: list[tuple[Field, list[tuple[int, _Coordinate]]]] = []
        self._axes: list[Axis] = []
        dims = {dim for field in layout.fields.values() if field.attrs.get(ROLE) != "output" for dim in field.dims}
        # An output along a dimension of its own, such as gauges, has no position.
        fields = [field for field in layout.fields.values() if dims.issuperset(field.dims)]
        grids = {field.name: horizontal_of(layout, field) for field in fields}
        grids |= {name: None for name, grid in grids.items() if isinstance(grid, Projected) and not in_km(grid)}
        heights = {f.name: _vertical(layout, f, grids[f.name], measure) if vertical else None for f in fields}
        horizontal = {field.name: _horizontal(layout, field, grids[field.name]) for field in fields}
        for name, extra in _extra_dims(horizontal).items():
            horizontal[name] = [own for own in horizontal[name] if own.axis.name not in extra]
        for field in fields:
            own, height = horizontal[field.name], heights[field.name]
            if measure and height:
                own = [place for place in own if place.axis.name != vertical_dim(layout, field, grids[field.name])]
            columns = list(zip(self._columns(field, [c.axis for c in own]), own, strict=True))
            self._fields.append((field, [*columns, (-1, height)] if height else columns))

        if vertical and not any(heights.values()):
            raise InputError("vertical_radius is set, but no coordinate is a depth, level or the like.")
        if not self._axes and not vertical:
            raise InputError("radius is set, but no field has a horizontal dimension.")
        self.sphere = bool(self._axes) and self._axes[0].kind == "latitude"
        if self.sphere:  # Positions are embedded in three dimensions, where nothing wraps.
            self.periods = np.zeros(3)
        elif self._axes:
            self.periods = np.array([axis.period or 0.0 for axis in self._axes])
        else:
            self.periods = np.zeros(1)

    def _columns(self, field: Field, axes: list[Axis]) -> list[int]:
        """Which of the frame's horizontal axes each of the field's is."""
        kinds: list[Kind] = [axis.kind for axis in axes]
        if not axes:
            return []
        self._axes = self._axes or sorted(axes, key=lambda axis: axis.kind)
        if sorted(kinds) != [axis.kind for axis in self._axes]:
            names = tuple(axis.name for axis in self._axes)
            raise InputError(
                f"Distances can't be measured between '{field.name}' {field.dims} and fields on {names}. Give both "
                "their positions as coordinates, or leave one out of the variables."
            )
        if "latitude" in kinds:
            return [int(kind == "longitude") for kind in kinds]
        own, known = [axis.name for axis in axes], [axis.name for axis in self._axes]
        unmatched = iter(index for index, name in enumerate(known) if name not in own)  # staggered ones
        return [known.index(name) if name in known else next(unmatched) for name in own]

    def require_known(self, table: pd.DataFrame) -> None:
        """Rows with a latitude and a longitude mean a radius in km, which cells that are only counted can't take."""
        counted = self._axes and all(axis.label and axis.label not in self._layout.coords for axis in self._axes)
        if counted and all(column_named(table, *names) for names in NAMES.values()):
            raise InputError(unplaced(next(field for field, columns in self._fields if columns)))

    def plain_axes(self) -> list[str]:
        """Each with its unit, unless distances are in km."""
        coordinates = self._layout.coords.coords
        labels = [] if self.sphere else [axis.label or axis.name for axis in self._axes]
        units = [
            coordinates[name].attrs.get("units", "its own unit") if name in coordinates else "cells" for name in labels
        ]
        return [] if set(units) <= {"km"} else [f"{name} (in {unit})" for name, unit in zip(labels, units, strict=True)]

    def _blank(self, count: int) -> Array:
        positions = np.full((count, max(len(self._axes), 1) + 1), np.nan)
        positions[:, 0] = np.nan if self._axes else 0.0  # A single column of levels.
        return positions

    def of_cells(self, cells: Array) -> Array:
        positions = self._blank(len(cells))
        for field, columns, rows, own in self._within(cells):
            for column, coordinate in columns:
                places = _broadcast_from(coordinate.values.shape, field.shape, own)
                positions[rows, column] = coordinate.values.ravel()[places]
        return positions

    def _within(self, cells: Array) -> Iterator[tuple[Field, list[tuple[int, _Coordinate]], Array, Array]]:
        """Each field with its coordinates, which of the `cells` are its, and their numbers in it."""
        for field, columns in self._fields:
            rows = np.flatnonzero((cells >= field.first_cell) & (cells < field.first_cell + math.prod(field.shape)))
            if len(rows):
                yield field, columns, rows, cells[rows] - field.first_cell

    def levels_of(self, cells: Array) -> Array | None:
        """None if no field has any."""
        if not any(column == -1 for _, columns in self._fields for column, _ in columns):
            return None
        levels = np.full(len(cells), np.nan)
        for field, columns, rows, own in self._within(cells):
            for coordinate in (coordinate for column, coordinate in columns if column == -1):
                levels[rows] = coordinate.values.ravel()[_broadcast_from(coordinate.values.shape, field.shape, own)]
        return levels

    def place_numbers(self, cells: Array) -> Array:
        """Numbers that rise with the cells' horizontal positions, and are highest for none.

        Only one cell is looked at for all the levels above each other.
        """
        numbers, samples, count = np.zeros(len(cells), np.int32), [np.full(1, -1)], 1
        for field, columns, rows, own in self._within(cells):
            shapes = [coordinate.values.shape for column, coordinate in columns if column != -1]
            shape = np.broadcast_shapes((1,) * len(field.shape), *shapes)
            places = _broadcast_from(shape, field.shape, own)
            places -= places.min()
            sample = np.full(places.max() + 1, -1)
            sample[places] = own
            numbers[rows] = (count - 1 + np.cumsum(sample >= 0))[places]
            samples.append(field.first_cell + sample[sample >= 0])
            count += len(samples[-1])
        keys = self.of_cells(np.concatenate(samples))[:, :-1]
        keys[np.isnan(keys).any(axis=1)] = np.inf
        order, ranks = np.lexsort(keys.T[::-1]), np.empty(count, np.int32)
        ranks[order] = np.cumsum(np.r_[False, (keys[order[1:]] != keys[order[:-1]]).any(axis=1)])
        return ranks[numbers]

    def of_rows(self, table: pd.DataFrame, operator: Operator) -> Array:
        """Observations lie at the cell that each picks out, or else where the table's columns or their weights say."""
        positions, named = self._blank(len(table)), set()
        for _, columns in self._fields:
            for column, coordinate in columns:
                if name := column_named(table, *coordinate.axis.aliases):
                    values = numeric_column(table, name)
                    if column == -1 and self._measure:
                        values = values / self._measure.size if name in COLUMNS.values() else np.nan * values
                    positions[:, column] = np.where(np.isfinite(values), values, positions[:, column])
                    named.add(column)
        if (elements := operator.elements()) is not None:
            cells = self.of_cells(self._layout.cells_at(elements))
            return np.where(np.isnan(cells), positions, cells)
        if (stencils := operator.stencils()) is not None:
            return self._filled(positions, stencils)
        for column, axis in enumerate(self._axes):
            if column not in named and len(axis.values) == 1:
                positions[:, column] = axis.values[0]
            elif column not in named:
                raise InputError(
                    f"Localization needs to know where the observations are. Give them a '{axis.name}' column, "
                    "with NaN for any that have no position."
                )
        return positions

    def _filled(self, positions: Array, stencils: Any) -> Array:
        """Rows that are placed in other terms than the frame's lie at the weighted mean of their cells."""
        lacking = np.isnan(positions[:, :-1]).any(axis=1)
        vertical = any(column == -1 for _, columns in self._fields for column, _ in columns)
        if not len(rows := np.flatnonzero(lacking | (np.isnan(positions[:, -1]) & vertical))):
            return positions
        weights = stencils[rows]
        cells = self.of_cells(self._layout.cells_at(weights.indices))
        owners = np.repeat(np.arange(len(rows)), np.diff(weights.indptr))
        if self.sphere:
            cells = np.column_stack([unit_vectors(cells[:, 0], cells[:, 1]), cells[:, -1]])
        means = np.column_stack([np.bincount(owners, weights.data * own, len(rows)) for own in cells.T])
        if self.sphere:
            means = np.column_stack([*degrees_of(means[:, :3]), means[:, -1]])
        positions[rows] = np.where(np.isnan(positions[rows]), means, positions[rows])
        return positions

    def embed(self, positions: Array) -> Array:
        """The horizontal part, as points among which a KD-tree with `periods` finds the nearest."""
        if self.sphere:
            return EARTH_RADIUS_KM * unit_vectors(positions[:, 0], positions[:, 1])
        points, wraps = positions[:, :-1].copy(), self.periods > 0
        for _ in range(2):  # A tiny negative number first rounds up to the period.
            points[:, wraps] %= self.periods[wraps]
        return points

    def chord(self, distance: float) -> float:
        """The straight length, between embedded points, of a distance along the surface."""
        if not self.sphere:
            return distance
        half_angle = distance / (2 * EARTH_RADIUS_KM)
        return 2 * EARTH_RADIUS_KM * math.sin(half_angle) if half_angle < math.pi / 2 else math.inf

    def distance(self, chord: Array) -> Array:
        """The inverse of `chord`."""
        if not self.sphere:
            return chord
        return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chord / (2 * EARTH_RADIUS_KM), 1))
