"""Multilinear interpolation from regular and curvilinear grids to observations, as a sparse matrix."""

import itertools

import numpy as np
import pandas as pd
from scipy import sparse

from assim.errors import InputError
from assim.geometry import curvilinear
from assim.geometry.grid import Axis, axes_of, scattered_coordinates
from assim.observations.flags import Flag
from assim.observations.table import numeric_column
from assim.state.conventions import NAMES
from assim.state.layout import Field, Layout
from assim.support.arrays import Array


def rows_by_field(table: pd.DataFrame, layout: Layout) -> list[tuple[Field, Array]]:
    """The rows that observe each field. Rows that name no field are in none of the groups."""
    if "variable" not in table:
        if layout.only_field is None:
            raise InputError(f"The observations need a 'variable' column, naming one of {list(layout.fields)}.")
        return [(layout.only_field, np.arange(len(table)))]
    groups = table.groupby("variable", sort=False, observed=True).indices
    return [(layout.fields[name], rows) for name, rows in groups.items() if name in layout.fields]


def position_column(table: pd.DataFrame, axis: Axis) -> str | None:
    columns = {str(column).lower(): str(column) for column in table.columns}
    if axis.name in table:
        return axis.name
    return next((columns[alias.lower()] for alias in axis.aliases if alias.lower() in columns), None)


def _positions(table: pd.DataFrame, axis: Axis, field: Field) -> Array:
    if column := position_column(table, axis):
        return numeric_column(table, column)
    if len(axis.values) == 1:
        return np.full(len(table), axis.values[0])
    may_be_curvilinear = axis.kind == "plain" and len(field.dims) > 1
    hint = " (or 'lat' and 'lon', on a curvilinear grid)" if may_be_curvilinear else ""
    raise InputError(
        f"The observations need a '{axis.label or axis.name}' column{hint} to be placed on '{field.name}' "
        f"{field.dims}, or an 'index' column. They have {list(table)}."
    )


def _locate(table: pd.DataFrame, layout: Layout, field: Field) -> tuple[list[Array], list[curvilinear.Bracket]]:
    """The positions that were used, and their brackets along each of the field's dimensions."""
    positions: list[Array] = []
    brackets: dict[str, curvilinear.Bracket] = {}
    sphere = [Axis(NAMES[kind][0], np.zeros(0), kind, None) for kind in ("latitude", "longitude")]
    if all(position_column(table, axis) for axis in sphere) and (scattered := scattered_coordinates(layout, field)):
        latitudes, longitudes = scattered["latitude"], scattered["longitude"]
        if latitudes.ndim == 2 and set(latitudes.dims) == set(longitudes.dims):
            positions = [_positions(table, axis, field) for axis in sphere]
            grid = (c.transpose(*latitudes.dims).values.astype(float) for c in (latitudes, longitudes))
            brackets = dict(zip(map(str, latitudes.dims), curvilinear.brackets(*grid, *positions), strict=True))
    for axis in axes_of(layout, field, skipped=tuple(brackets)):
        positions.append(_positions(table, axis, field))
        brackets[axis.name] = axis.bracket(np.where(np.isfinite(positions[-1]), positions[-1], np.nan))
    return positions, [brackets[dim] for dim in field.dims]


def interpolation_matrix(table: pd.DataFrame, layout: Layout) -> tuple[sparse.csr_array, Array]:
    """H (rows, n), and each row's flag. A row with weight on a masked cell is not interpolated."""
    flags = np.full(len(table), Flag.MISSING, np.int8)
    entries: list[tuple[Array, Array, Array]] = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
    for field, rows in rows_by_field(table, layout):
        flags[rows] = Flag.USED
        positions, brackets = _locate(table.iloc[rows], layout, field)
        for corner in itertools.product((0, 1), repeat=len(brackets)):
            weights, cells = np.ones(len(rows)), np.zeros(len(rows), int)
            for side, size, (below, above, fraction) in zip(corner, field.shape, brackets, strict=True):
                weights = weights * (fraction if side else 1 - fraction)
                cells = cells * size + (above if side else below)
            columns = field.state_indices(cells)
            flags[rows[(weights > 0) & (columns < 0)]] = Flag.MASKED
            flags[rows[np.isnan(weights)]] = Flag.OUTSIDE_DOMAIN
            kept = (weights > 0) & (columns >= 0)
            entries.append((weights[kept], rows[kept], columns[kept]))
        for position in positions:
            flags[rows[np.isnan(position)]] = Flag.MISSING
    weights, rows, columns = (np.concatenate(part) for part in zip(*entries, strict=True))
    return sparse.csr_array((weights, (rows, columns)), shape=(len(table), layout.size)), flags
