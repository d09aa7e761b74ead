"""The rows' vertical positions, in the terms of the state's levels."""

from functools import reduce

import numpy as np
import pandas as pd
import xarray as xr

from assim.geometry.grid import coordinates_by_dim
from assim.geometry.recognition import horizontal_of
from assim.geometry.vertical import (
    COLUMNS,
    Levels,
    Measure,
    axis_sense,
    counts_levels,
    in_base_unit,
    levels_of,
    single_levels,
    vertical_dim,
)
from assim.observations.interpolation import column_named
from assim.observations.table import Observations, numeric_column
from assim.state.conventions import NAMES, SENSES, Sense, kind_of
from assim.state.layout import Layout
from assim.state.units import measures, require_conversion
from assim.support.arrays import Array

_DBAR = 1e4


def _first_known(columns: list[Array]) -> Array:
    """Rows may differ in the column that they fill."""
    return reduce(lambda first, other: np.where(np.isnan(first), other, first), columns)


class _Given:
    """The columns that say how high a row lies, as its user wrote them."""

    def __init__(self, table: pd.DataFrame, units: dict[str, str]) -> None:
        self.table, self.units, self.notes = table, units, list[str]()

    def named(self, sense: Sense) -> list[str]:
        names = (*SENSES[sense], *(("sea_water_pressure",) if sense == "pressure" else ()))
        return [column for name in names if (column := column_named(self.table, name))]

    def read(self, column: str, unit: str, target: object) -> Array:
        """A column with no unit of its own is in this one."""
        factor, offset = require_conversion(
            self.units.get(column, ""), unit, f"The positions '{column}'", f"'{target}'"
        )
        return factor * numeric_column(self.table, column) + offset

    def values(self, sense: Sense, unit: str, sea: bool, target: object) -> Array | None:
        """In the sea, depths and pressures stand for each other, by TEOS-10."""
        found = [self.read(column, unit, target) for column in self.named(sense)]
        if sense == "pressure":
            depths = self.values("depth", "m", False, target) if sea else None
            found += [] if depths is None else [self._sea_pressure(depths) * _DBAR / in_base_unit(unit)]
        else:
            found += [-self.read(name, unit, target) for name in self.named("depth" if sense == "height" else "height")]
            sign = 1 if sense == "height" else -1
            found += [sign * self._height(name) / in_base_unit(unit) for name in self._sea_pressures() if sea]
        return _first_known(found) if found else None

    def _sea_pressures(self) -> list[str]:
        """A buoy's table may well have the air's pressure beside its water temperature."""
        return [
            column
            for column in self.named("pressure")
            if "air" not in column.lower()
            and (column not in self.units or in_base_unit(self.units[column]) >= _DBAR or "sea" in column)
        ]

    def _latitudes(self) -> Array | float:
        """Gravity changes depths by 0.5% between the equator and a pole."""
        column = column_named(self.table, *NAMES["latitude"])
        return np.nan_to_num(np.clip(numeric_column(self.table, column), -90, 90), nan=45.0) if column else 45.0

    def _height(self, column: str) -> Array:
        import gsw

        if column not in self.units and not (self.named("depth") or self.named("height")):
            self.notes.append(f"The column '{column}' states no unit, and is taken as sea pressure in dbar.")
        return np.asarray(gsw.z_from_p(np.maximum(self.read(column, "dbar", "a sea pressure"), 0), self._latitudes()))

    def _sea_pressure(self, depths: Array) -> Array:
        import gsw

        return np.asarray(gsw.p_from_z(-np.maximum(depths, 0), self._latitudes()))


def convert_heights(observations: Observations, layout: Layout, written: pd.DataFrame) -> None:
    """Give the table a column for each vertical coordinate, from those of the `written` one that say as much."""
    given, varying, numbered = (
        _Given(written, observations.position_units),
        list[Levels](),
        dict[str, xr.DataArray | None](),
    )
    if not any(given.named(sense) for sense in SENSES) and not given.units:
        return
    upright = set[str]()
    for field in layout.fields.values():
        for level in single_levels(layout, field):
            _for_axis(observations.table, given, str(level.name), level.expand_dims("level"), False)
        if dim := vertical_dim(layout, field, horizontal_of(layout, field)):
            upright.add(dim)
            varying += levels_of(layout, field, dim)
            coordinate = coordinates_by_dim(layout, field).get(dim)
            vertical = (
                kind_of(dim if coordinate is None else coordinate.name, {} if coordinate is None else coordinate.attrs)
                == "vertical"
            )
            if vertical and counts_levels(coordinate):
                numbered[dim] = coordinate
    nominal = {levels.dim for levels in varying if levels.formula not in ("given", "given depth")}
    for name, coordinate in layout.coords.coords.items():
        vertical = name in upright or kind_of(name, coordinate.attrs) == "vertical"
        if vertical and coordinate.ndim == 1 and coordinate.dtype.kind in "fiu" and coordinate.dims[0] not in nominal:
            _for_axis(observations.table, given, str(name), coordinate, coordinate.dims[0] in numbered)
    for dim, coordinate in numbered.items():  # Metres and hPa are no level numbers.
        column = column_named(given.table, dim, str(dim if coordinate is None else coordinate.name))
        if column and any(measures(given.units.get(column, ""), unit) for unit in ("m", "Pa")):
            observations.table = observations.table.rename(columns={column: f"input_{column}"})
            if not any(column in given.named(sense) for sense in SENSES):
                given.table["pressure" if measures(given.units[column], "Pa") else "height"] = given.table[column]
                given.units = given.units | {
                    "pressure" if measures(given.units[column], "Pa") else "height": given.units[column]
                }
    if varying or numbered:
        _for_levels(observations, given, varying)
    observations.notes = [*observations.notes, *dict.fromkeys(given.notes)]


def _for_axis(table: pd.DataFrame, given: _Given, name: str, coordinate: xr.DataArray, numbered: bool) -> None:
    sense, units = axis_sense(coordinate), str(coordinate.attrs.get("units", ""))
    if sense is None and measures(units, "m"):  # It does not say which way it runs, so the rows do.
        sense = "depth" if given.named("depth") else "height"
    if sense is None:
        return
    if numbered and (units or any(column in given.units for other in SENSES for column in given.named(other))):
        return
    below = sense == "depth" or (sense == "height" and not (coordinate.values > 0).any())
    sea = in_base_unit(units) == _DBAR if sense == "pressure" else below
    namesake = column_named(given.table, name)
    if namesake in given.named("depth") and sense == "height" and below:  # Its depths are negative.
        table[namesake] = -np.abs(numeric_column(table, str(namesake)))
    if namesake is not None and not (sea and given.table[namesake].isna().any()):
        return
    if (values := given.values(sense, units, sea and (len(coordinate) > 1 or bool(given.units)), name)) is not None:
        table[namesake or name] = (
            values if namesake is None else _first_known([numeric_column(table, namesake), values])
        )


def _for_levels(observations: Observations, given: _Given, varying: list[Levels]) -> None:
    counts = {}
    for quantity, base in (("pressure", "Pa"), ("height", "m")):
        own = [levels for levels in varying if levels.quantity == quantity]
        sense: Sense = "pressure" if quantity == "pressure" else "height"
        stated = (given.units[name] for other in SENSES for name in given.named(other) if name in given.units)
        unit = next((levels.unit for levels in own if levels.unit), "")
        sea = any(levels.sea for levels in own)
        if (values := given.values(sense, unit or base, sea, own[0].source if own else quantity)) is not None:
            observations.table[COLUMNS[quantity]] = values * in_base_unit(unit or base)
            unit = unit or next((units for units in stated if measures(units, base)), base)
            counts[Measure(quantity, unit)] = np.isfinite(values).sum() if own else 0
    observations.measure = max((measure for measure in counts if counts[measure]), key=counts.__getitem__, default=None)
