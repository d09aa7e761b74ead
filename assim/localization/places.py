"""Where cells and observations lie, in one frame for all fields."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from assim.errors import InputError
from assim.geometry.grid import Axis, axes_of, measurable_axes, planar_coordinates, scattered_coordinates
from assim.geometry.sphere import EARTH_RADIUS_KM, unit_vectors
from assim.observations.interpolation import position_column
from assim.observations.operators import Operator
from assim.observations.table import numeric_column
from assim.state.conventions import Kind
from assim.state.layout import Field, Layout
from assim.state.member import ROLE
from assim.support.arrays import Array

_ON_A_SPHERE: tuple[Kind, ...] = ("latitude", "longitude", "vertical")


@dataclass(frozen=True)
class _Coordinate:
    axis: Axis
    values: Array  # broadcasts to the field's shape


def _coordinates(layout: Layout, field: Field) -> list[_Coordinate]:
    def spread(given: xr.DataArray, kind: Kind) -> _Coordinate:
        values = given.expand_dims([dim for dim in field.dims if dim not in given.dims]).transpose(*field.dims)
        return _Coordinate(Axis(str(given.name), np.zeros(0), kind, None), values.values.astype(float))

    if scattered := scattered_coordinates(layout, field):
        return [spread(scattered[kind], kind) for kind in _ON_A_SPHERE if kind in scattered]
    if planar := planar_coordinates(layout, field):
        others = axes_of(layout, field, tuple(map(str, planar[0].dims)))
        levels = [
            spread(xr.DataArray(a.values, dims=a.name, name=a.name), a.kind) for a in others if a.kind == "vertical"
        ]
        return [spread(given, "plain") for given in planar] + levels
    axes = measurable_axes(layout, field)
    return [_Coordinate(*pair) for pair in zip(axes, np.ix_(*(axis.values for axis in axes)), strict=True)]


class Frame:
    """A position is a row of horizontal coordinates and then the vertical one, with NaN for what it lacks."""

    def __init__(self, layout: Layout, vertical: bool) -> None:
        self._layout = layout
        self._fields: list[tuple[Field, list[tuple[int, _Coordinate]]]] = []
        self._axes: list[Axis] = []
        grid = {dim for field in layout.fields.values() if field.attrs.get(ROLE) != "output" for dim in field.dims}
        for field in layout.fields.values():
            on_grid = grid.issuperset(field.dims)  # An output along a dimension of its own, such as gauges, is not.
            coordinates = _coordinates(layout, field) if on_grid else []
            horizontal = [c for c in coordinates if c.axis.kind not in ("vertical", "time")]
            columns = list(zip(self._columns(field, [c.axis for c in horizontal]), horizontal, strict=True))
            columns += [(-1, c) for c in coordinates if c.axis.kind == "vertical" and vertical][:1]
            self._fields.append((field, columns))
        if vertical and not any(column == -1 for _, columns in self._fields for column, _ in columns):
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
            raise InputError(f"Distances can't be measured between '{field.name}' {field.dims} and fields on {names}.")
        if "latitude" in kinds:
            return [int(kind == "longitude") for kind in kinds]
        own, known = [axis.name for axis in axes], [axis.name for axis in self._axes]
        unmatched = iter(index for index, name in enumerate(known) if name not in own)  # staggered ones
        return [known.index(name) if name in known else next(unmatched) for name in own]

    def _blank(self, count: int) -> Array:
        positions = np.full((count, max(len(self._axes), 1) + 1), np.nan)
        positions[:, 0] = np.nan if self._axes else 0.0  # A single column of levels.
        return positions

    def of_cells(self, cells: Array) -> Array:
        positions = self._blank(len(cells))
        for field, columns in self._fields:
            rows = np.flatnonzero((cells >= field.first_cell) & (cells < field.first_cell + math.prod(field.shape)))
            for column, coordinate in columns:
                positions[rows, column] = np.broadcast_to(coordinate.values, field.shape).flat[
                    cells[rows] - field.first_cell
                ]
        return positions

    def of_rows(self, table: pd.DataFrame, operator: Operator) -> Array:
        """Observations lie at the cell that each picks out, or else where the table's columns say."""
        positions, named = self._blank(len(table)), set()
        for _, columns in self._fields:
            for column, coordinate in columns:
                if name := position_column(table, coordinate.axis):
                    values = numeric_column(table, name)
                    positions[:, column] = np.where(np.isfinite(values), values, positions[:, column])
                    named.add(column)
        if (elements := operator.elements()) is not None:
            cells = self.of_cells(self._layout.cells[elements])
            return np.where(np.isnan(cells), positions, cells)
        for column, axis in enumerate(self._axes):
            if column not in named and len(axis.values) == 1:
                positions[:, column] = axis.values[0]
            elif column not in named:
                raise InputError(
                    f"Localization needs to know where the observations are. Give them a '{axis.name}' column, "
                    "with NaN for any that have no position."
                )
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
