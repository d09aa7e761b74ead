"""Interpolation from a field's cells to the rows' places, as a sparse matrix."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from assim.errors import InputError
from assim.geometry.grid import Axis, axes_of, coordinates_by_dim, labelled_dims
from assim.geometry.horizontal import Horizontal, Stencil
from assim.geometry.recognition import at_time, horizontal_of
from assim.geometry.vertical import (
    COLUMNS,
    SURFACE_METRES,
    Levels,
    axis_sense,
    counts_levels,
    in_base_unit,
    levels_of,
    reaches_surface,
    single_levels,
    vertical_dim,
)
from assim.observations.flags import Flag
from assim.observations.table import numeric_column
from assim.state.conventions import NAMES, PRIOR_TIME
from assim.state.layout import Field, Layout
from assim.support.arrays import Array

LEVEL_NUMBER = "level_number"  # the column that places a row on any levels, counted from 0


def rows_by_field(table: pd.DataFrame, layout: Layout) -> list[tuple[Field, Array]]:
    """The rows that observe each field. Rows that name no field are in none of the groups."""
    if "variable" not in table:
        if layout.only_field is None:
            raise InputError(f"The observations need a 'variable' column, naming one of {list(layout.fields)}.")
        return [(layout.only_field, np.arange(len(table)))]
    groups = table.groupby("variable", sort=False, observed=True).indices
    return [(layout.fields[name], rows) for name, rows in groups.items() if name in layout.fields]


def column_named(table: pd.DataFrame, *names: str) -> str | None:
    """The first of these that the table has, in any letter case."""
    columns = {str(column).lower(): str(column) for column in table.columns}
    return names[0] if names[0] in table else next((columns[n.lower()] for n in names if n.lower() in columns), None)


def place_columns(table: pd.DataFrame, grid: Horizontal) -> tuple[str, str] | None:
    """Those that give the rows' positions on such a grid."""
    usual = (NAMES["latitude"], NAMES["longitude"]) if grid.sphere else (("x",), ("y",))
    own = str(grid.first.name), str(grid.second.name)
    first, second = (column_named(table, *names, name) for names, name in zip(usual, own, strict=True))
    return (first, second) if first and second else None


@dataclass(frozen=True)
class OnLevels:
    """Rows whose levels depend on the state, so that each member has weights of its own."""

    levels: Levels
    rows: Array  # rising
    columns: Stencil
    targets: Array


@dataclass
class Interpolation:
    """H (rows, n) for the layout's template, and each row's flag. A row with weight on a masked cell has none."""

    matrix: sparse.csr_array
    flags: Array
    varying: list[OnLevels] = dataclasses.field(default_factory=list)
    notes: list[str] = dataclasses.field(default_factory=list)

    @classmethod
    def of(cls, table: pd.DataFrame, layout: Layout) -> "Interpolation":
        whole = cls(sparse.csr_array((len(table), layout.size)), np.full(len(table), Flag.MISSING, np.int8))
        for field, rows in rows_by_field(table, layout):
            grid = horizontal_of(layout, field)
            dim = vertical_dim(layout, field, grid)
            for levels, own in _by_vertical(table.iloc[rows], layout, field, dim):
                placing = _Placing(table.iloc[rows[own]], layout, field, grid, dim, levels)
                whole._add(rows[own], placing)
                whole.notes += [note for note in placing.notes if note not in whole.notes]
        return whole

    def _add(self, rows: Array, placing: "_Placing") -> None:
        columns = placing.columns()
        flags, matrix = _weights(placing, columns)
        if placing.by_place and placing.grid and placing.grid.has_own_cells and (flags == Flag.MASKED).any():
            coastal, own = np.flatnonzero(flags == Flag.MASKED), placing.columns(own_cells=True)
            columns.weights[coastal] = 0
            width = own.cells.shape[1]
            columns.cells[coastal, :width], columns.weights[coastal, :width] = own.cells[coastal], own.weights[coastal]
            flags, matrix = _weights(placing, columns)
        self.flags[rows] = np.where(placing.missing, Flag.MISSING, flags)
        counts = np.zeros(len(self.flags), int)
        counts[rows] = np.diff(matrix.indptr)
        self.matrix += sparse.csr_array(
            (matrix.data, matrix.indices, np.append(0, np.cumsum(counts))), self.matrix.shape
        )
        if placing.levels and placing.levels.varying:
            used = self.flags[rows] == Flag.USED
            kept = Stencil(columns.cells[used], columns.weights[used])
            self.varying.append(OnLevels(placing.levels, rows[used], kept, placing.targets[used]))


def _weights(placing: "_Placing", columns: Stencil) -> tuple[Array, sparse.csr_array]:
    """Each row's flag, and its row of H."""
    rows = np.arange(len(columns.cells))
    field, flags = placing.field, np.full(len(rows), Flag.USED, np.int8)
    if placing.levels:
        between, beyond = placing.levels.bracket(columns, placing.targets)
        flags[beyond != 0] = Flag.OUTSIDE_DOMAIN
        flags[np.isnan(beyond)] = Flag.MASKED
        columns = columns.times(between)
    leaning = np.abs(columns.weights) > 0
    elements = field.state_indices(columns.cells[leaning])
    owners = np.repeat(rows, leaning.sum(axis=1))
    flags[owners[elements < 0]] = Flag.MASKED
    flags[np.isnan(columns.weights).any(axis=1)] = Flag.OUTSIDE_DOMAIN
    kept = elements >= 0
    starts = np.append(0, np.cumsum(np.bincount(owners[kept], minlength=len(rows))))
    matrix = sparse.csr_array(
        (columns.weights[leaning][kept], elements[kept], starts), (len(rows), placing.layout.size)
    )
    matrix.sum_duplicates()
    return flags, matrix


def _by_vertical(
    table: pd.DataFrame, layout: Layout, field: Field, dim: str | None
) -> list[tuple[Levels | None, Array]]:
    """The rows that each kind of `Levels` places. None stands for the levels' own coordinate or number."""
    if dim is None:
        return [(None, np.arange(len(table)))]
    coordinate = coordinates_by_dim(layout, field).get(dim)
    own = [
        name
        for name in (column_named(table, dim, str(dim if coordinate is None else coordinate.name)), LEVEL_NUMBER)
        if name in table
    ]
    left, parts = table[own].isna().all(axis=1).to_numpy(copy=True), list[tuple[Levels | None, Array]]()
    offered = levels_of(layout, field, dim)
    for levels in offered:
        if levels.column in table and (placed := left & table[levels.column].notna().to_numpy()).any():
            parts.append((levels, np.flatnonzero(placed)))
            left &= ~placed
    for quantity, column in COLUMNS.items():
        unanswered = column in table and (left & table[column].notna().to_numpy()).any()
        if unanswered and (offered or counts_levels(coordinate)) and field.shape[field.dims.index(dim)] > 1:
            raise InputError(_no_such_levels(field, dim, quantity, offered))
    rest = np.setdiff1d(np.arange(len(table)), np.concatenate([np.zeros(0, int), *(rows for _, rows in parts)]))
    if parts and not own:  # They have no vertical position, and are flagged.
        return [(parts[0][0], np.union1d(parts[0][1], rest)), *parts[1:]]
    return [*parts, (None, rest)] if len(rest) or not parts else parts


def _no_such_levels(field: Field, dim: str, quantity: str, offered: list[Levels]) -> str:
    others = "".join(f"by a '{levels.quantity}' column, " for levels in offered if not levels.fault)
    unit = "hPa" if quantity == "pressure" else "m"
    return (
        f"The rows give a {'pressure' if quantity == 'pressure' else 'height or a depth'}, but '{dim}' only numbers "
        f"the levels of '{field.name}', and nothing says where they lie in {unit}. Place the rows {others}by a "
        f"'{LEVEL_NUMBER}' column counted from 0, or by 'index'. If '{dim}' is in {unit} after all, give it that "
        f"attribute units: --attr {dim}.units={unit}."
    )


class _Placing:
    """Some rows of one field. `columns` leaves out the vertical dimension if `levels` place them along it."""

    def __init__(
        self,
        table: pd.DataFrame,
        layout: Layout,
        field: Field,
        grid: Horizontal | None,
        dim: str | None,
        levels: Levels | None,
    ) -> None:
        self.table, self.layout, self.field, self.grid, self.dim, self.levels = table, layout, field, grid, dim, levels
        self.missing, self.notes = np.zeros(len(table), bool), list[str]()
        self.targets = self._numbers(levels.column) if levels else np.zeros(0)
        self.by_place = grid and place_columns(table, grid)
        if grid and len(grid.dims) == 1 and grid.dims[0] in table and table[grid.dims[0]].notna().all():
            self.by_place = None  # A point's own number says more than its rounded position.

    def _numbers(self, column: str) -> Array:
        values = numeric_column(self.table, column)
        self.missing |= np.isnan(values)
        return np.where(np.isfinite(values), values, np.nan)

    def _stride(self, dim: str) -> int:
        return math.prod(self.field.shape[self.field.dims.index(dim) + 1 :])

    def columns(self, own_cells: bool = False) -> Stencil:
        field, count = self.field, len(self.table)
        done = (*(self.grid.dims if self.grid and self.by_place else ()), *([self.levels.dim] if self.levels else ()))
        stencil = (
            self._horizontal(own_cells) if self.by_place else Stencil(np.zeros((count, 1), int), np.ones((count, 1)))
        )
        labelled = tuple(dim for dim in labelled_dims(self.layout, field) if dim not in done)
        for dim in labelled:
            stencil = stencil.times(self._by_label(dim).strided(self._stride(dim)))
        for axis in axes_of(self.layout, field, (*done, *labelled)):
            along = Stencil.between(*self._bracket(axis))
            if not along.weights[:, 1].any():  # Such as a single time, or whole levels.
                along = Stencil(along.cells[:, :1], along.weights[:, :1])
            stencil = stencil.times(along.strided(self._stride(axis.name)))
        for level in single_levels(self.layout, field):
            stencil.weights[self._off_the_level(level)] = np.nan
        return stencil

    def _off_the_level(self, level: xr.DataArray) -> Array:
        """A row that gives no level is taken to be on it. All of the sea's top few metres are one."""
        if (column := column_named(self.table, str(level.name))) is None:
            return np.zeros(len(self.table), bool)
        given, unit = numeric_column(self.table, column), in_base_unit(level.attrs.get("units", ""))
        shallow = axis_sense(level) == "depth" and np.maximum(given, level.item()) * unit <= SURFACE_METRES
        return (np.abs(given - level.item()) > 0.01 * abs(level.item())) & ~np.asarray(shallow)

    def _horizontal(self, own_cells: bool) -> Stencil:
        grid = self.grid
        assert grid
        assert self.by_place
        first, second = map(self._numbers, self.by_place)
        self.notes += filter(None, [grid.caution])
        if PRIOR_TIME in grid.dims:
            stencil = self._moving(grid, first, second)
        else:
            stencil = (grid.own_cells if own_cells else grid.stencil)(first, second)
        indices = np.unravel_index(stencil.cells, grid.first.shape)
        cells = sum(index * self._stride(dim) for dim, index in zip(grid.dims, indices, strict=True))
        return Stencil(np.asarray(cells), stencil.weights)

    def _moving(self, grid: Horizontal, first: Array, second: Array) -> Stencil:
        """Each of the two times around a row has its own cells."""
        (axis,) = axes_of(self.layout, self.field, tuple(dim for dim in self.field.dims if dim != PRIOR_TIME))
        times, sides = Stencil.between(*self._bracket(axis)), []
        for index, share in zip(times.cells.T, times.weights.T, strict=True):
            side = Stencil(np.zeros((len(first), 4), int), np.zeros((len(first), 4)) * share[:, None])
            for time in np.unique(index[share > 0]):
                rows = (index == time) & (share > 0)
                cells, weights = at_time(grid, time).stencil(first[rows], second[rows])
                own = np.flatnonzero(rows)[:, None], np.arange(cells.shape[1])
                side.cells[own], side.weights[own] = cells + time * grid.first[0].size, weights * share[rows, None]
            sides.append(side)
        return Stencil(*map(np.hstack, zip(*sides, strict=True)))

    def _by_label(self, dim: str) -> Stencil:
        if (column := column_named(self.table, dim)) is None:
            raise InputError(f"The observations need a '{dim}' column to be placed on '{self.field.name}'.")
        labels = pd.Index(coordinates_by_dim(self.layout, self.field)[dim].values.astype(str))
        cells = labels.get_indexer(self.table[column].astype(str))
        self.missing |= self.table[column].isna().to_numpy()
        return Stencil(np.maximum(cells, 0)[:, None], np.where(cells < 0, np.nan, 1.0)[:, None])

    def _bracket(self, axis: Axis) -> tuple[Array, Array, Array]:
        table, column = self.table, column_named(self.table, *axis.aliases)
        if axis.name == self.dim and LEVEL_NUMBER in table and table[LEVEL_NUMBER].notna().any():
            numbers = numeric_column(table, LEVEL_NUMBER)
            positions = np.interp(numbers, np.arange(len(axis.values)), axis.values, np.inf, np.inf)
            positions = np.where(np.isnan(numbers), numeric_column(table, column), positions) if column else positions
            self.missing |= np.isnan(positions)
            return axis.bracket(np.where(np.isfinite(positions), positions, np.nan))
        if column:
            return axis.bracket(self._below_surface(axis, self._numbers(column)))
        if len(axis.values) == 1:
            return axis.bracket(np.full(len(table), axis.values[0]))
        raise InputError(self._no_column(axis))

    def _below_surface(self, axis: Axis, positions: Array) -> Array:
        """The sea's top level stands for all the water above it."""
        coordinate = coordinates_by_dim(self.layout, self.field).get(axis.name)
        if axis.kind != "vertical" or coordinate is None or counts_levels(coordinate):
            return positions
        sense, units = axis_sense(coordinate), str(coordinate.attrs.get("units", ""))
        if sense == "pressure" and in_base_unit(units) != 1e4:  # A dbar of sea water is about a metre.
            return positions
        down = (1.0 if sense == "pressure" else in_base_unit(units)) * (-1 if sense == "height" else 1)
        depths = down * axis.values
        above = (down * positions >= 0) & (down * positions < depths.min() * (1 - 1e-6))
        if sense is None or not reaches_surface(depths) or not above.any():
            return positions
        self.notes.append(f"Rows between the surface and the top level of '{axis.label}' are compared at that level.")
        return np.where(above, axis.values[depths.argmin()], positions)

    def _no_column(self, axis: Axis) -> str:
        field, hint = self.field, ""
        if self.grid and axis.name in self.grid.dims:
            hint = " (or 'lat' and 'lon')" if self.grid.sphere else " (or 'x' and 'y')"
        elif axis.name == self.dim:
            offered = [f"'{own.quantity}'" for own in levels_of(self.layout, field, self.dim) if not own.fault]
            hint = f" (or {', or '.join([*offered, repr(LEVEL_NUMBER)])}, counted from 0)"
        elif axis.kind == "plain" and column_named(self.table, *NAMES["latitude"]):
            hint = ", since the field has no latitudes and longitudes,"
        return (
            f"The observations need a '{axis.label or axis.name}' column{hint} to be placed on '{field.name}' "
            f"{tuple(dim for dim in field.dims if dim != PRIOR_TIME)}, "
            f"or an 'index' column. They have {list(self.table)}."
        )
