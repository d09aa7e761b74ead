"""Observations in the state's own terms: its fields' names, its units and its vertical coordinate."""

import copy
import re
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from assim.errors import InputError, suggest
from assim.geometry.vertical import counts_levels
from assim.observations.heights import convert_heights
from assim.observations.interpolation import rows_by_field
from assim.observations.table import Observations, numeric_column
from assim.state.conventions import NAMES, kind_of
from assim.state.layout import Layout
from assim.state.times import in_calendar
from assim.state.units import require_conversion
from assim.support.arrays import Array


def _letters(name: object) -> str:
    return re.sub(r"[\W_]", "", str(name)).casefold()


def field_named(name: str, layout: Layout, names: Mapping[str, str] | None) -> str | None:
    """The field that a variable observes: by `names`, by its own name, or by the field's standard name."""
    given = {key.casefold(): value for key, value in (names or {}).items()}
    if name.casefold() in given:
        return (names or {}).get(name, given[name.casefold()])
    fields = layout.fields.values()
    for found in (
        [field.name for field in fields if field.name == name],
        [field.name for field in fields if field.name.casefold() == name.casefold()],
        [field.name for field in fields if _letters(field.attrs.get("standard_name", "")) == _letters(name) != ""],
    ):
        if len(found) == 1:
            return found[0]
    return None


def in_own_calendar(observations: Observations, calendar: str | None) -> Observations:
    """A copy with its dates in the state's `calendar`."""
    result = copy.copy(observations)
    result.times = in_calendar(observations.times, calendar, "The observations' times")
    if observations.starts is not None:
        result.starts = in_calendar(observations.starts, calendar, "The observations' time_start")
    if observations.stamps is not None:
        result.stamps = in_calendar(observations.stamps, calendar, "The observations' time_stamp")
    return result


def matched(observations: Observations, layout: Layout, calendar: str | None) -> Observations:
    """A copy for this state. With an operator, names and units are the operator's business."""
    result = in_own_calendar(observations, calendar)
    if count := int(observations.zeros_without_error().sum()):
        note = f"Values of 0 have no error under relative_std alone, and are left out: {count}. Give a std as a floor."
        result.notes = [*result.notes, note]
    if result.operator is None and len(result):
        result.table = result.table.copy(deep=False)
        if "variable" in result.table:
            _rename(result, layout)
        if "units" in result.table:
            _convert_values(result, layout)
        if "index" not in result.table:
            _convert_positions(result, layout)
    return result


def _rename(observations: Observations, layout: Layout) -> None:
    codes, spelt = pd.factorize(observations.table["variable"])
    present = {str(name).casefold() for name in spelt}
    for name, field in (observations.names or {}).items():
        if field not in layout.fields:
            raise InputError(f"'{name}' is mapped to '{field}', which is no field. {suggest(field, layout.fields)}")
    if observations.names and not present & {name.casefold() for name in observations.names}:
        name = next(iter(observations.names))
        raise InputError(f"'{name}' is mapped to a field, but the observations lack it. {suggest(name, spelt)}")
    fields = [field_named(str(name), layout, observations.names) for name in spelt]
    if None in fields and observations.names is None:
        first = fields.index(None)
        raise InputError(
            f"Observations, row {np.argmax(codes == first)}: the state has no field '{spelt[first]}'. "
            f"{suggest(str(spelt[first]), layout.fields)} Map the variables to use, as in --name "
            f"{spelt[first]}={next(iter(layout.fields))} (names={{...}}); others are then flagged and left out."
        )
    observations.no_field = np.array([*(field is None for field in fields), False])[codes]
    renamed = [field or name for field, name in zip(fields, spelt, strict=True)]
    if renamed != list(spelt):
        observations.table["input_variable"] = observations.table["variable"]
        observations.table["variable"] = np.array([*renamed, None], object)[codes]


def _convert_values(observations: Observations, layout: Layout) -> None:
    factors, offsets = np.ones(len(observations)), np.zeros(len(observations))
    units = np.array(observations.table["units"].fillna(""), object)
    for field, rows in rows_by_field(observations.table, layout):
        wanted = str(field.attrs.get("units", ""))
        codes, stated = pd.factorize(units[rows])
        # Where the field does not say, the rows must still agree with each other.
        wanted = wanted or next(filter(None, stated), "")
        pairs = [require_conversion(str(unit), wanted, "Observations", f"'{field.name}'") for unit in stated]
        factors[rows], offsets[rows] = np.array(pairs)[codes].T
        units[rows] = wanted
    if observations.covariance is not None and (factors != 1).any():
        raise InputError("Observations with a covariance must be in their field's units. Convert them first.")
    if observations.relative_std is not None and (shifted := (offsets != 0) & (observations.relative_std > 0)).any():
        unit = observations.table["units"].iloc[shifted.argmax()]
        note = f"relative_std is a part of the values in {unit}, whose zero is not that of {units[shifted.argmax()]}."
        observations.notes = [*observations.notes, note]
    observations.values = observations.values * factors + offsets
    if observations.std is not None:
        observations.std = observations.std * factors
    observations.table["value"], observations.table["units"] = observations.values, units
    if "variance" in observations.table:
        observations.table["variance"] = numeric_column(observations.table, "variance") * factors**2


def _convert_positions(observations: Observations, layout: Layout) -> None:
    """Give the table a column in each coordinate's own name, unit and direction, where it has one that says as much."""
    given = observations.table.copy(deep=False)
    columns = {str(column).lower(): str(column) for column in given.columns}
    for column, unit in observations.position_units.items():
        if kind_of(column, {}) in NAMES and unit.lower().startswith("rad") and column in given:
            observations.table[column] = np.degrees(numeric_column(given, column))
    for name, coordinate in layout.coords.coords.items():
        kind, namesake = kind_of(name, coordinate.attrs), columns.get(str(name).lower())
        if coordinate.ndim != 1 or coordinate.dtype.kind not in "fiu" or kind not in ("vertical", "plain"):
            continue
        if namesake in observations.position_units and not (kind == "vertical" and counts_levels(coordinate)):
            observations.table[namesake] = _in_units(observations, given, namesake, coordinate)
    convert_heights(observations, layout, given)


def _in_units(observations: Observations, table: pd.DataFrame, column: str, coordinate: xr.DataArray) -> Array:
    stated, wanted = observations.position_units.get(column, ""), str(coordinate.attrs.get("units", ""))
    factor, offset = require_conversion(stated, wanted, f"The positions '{column}'", f"'{coordinate.name}'")
    return factor * numeric_column(table, column) + offset
