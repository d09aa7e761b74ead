"""Observations in the state's own terms: its fields' names, its units and its vertical coordinate."""

import copy
import re
from collections.abc import Mapping
from functools import reduce

import numpy as np
import pandas as pd
import xarray as xr

from assim.errors import InputError, suggest
from assim.observations.interpolation import rows_by_field
from assim.observations.table import Observations, numeric_column
from assim.state.conventions import NAMES, SENSES, Sense, kind_of, sense_of
from assim.state.layout import Layout
from assim.state.times import in_calendar
from assim.state.units import measures, require_conversion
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


def matched(observations: Observations, layout: Layout, calendar: str | None) -> Observations:
    """A copy for this state. With an operator, names and units are the operator's business."""
    own = copy.copy(observations)
    own.times = in_calendar(observations.times, calendar, "The observations' times")
    if own.operator is None and len(own):
        own.table = own.table.copy(deep=False)
        if "variable" in own.table:
            _rename(own, layout)
        if "units" in own.table:
            _convert_values(own, layout)
        if "index" not in own.table:
            _convert_positions(own, layout)
    return own


def _rename(own: Observations, layout: Layout) -> None:
    codes, spelt = pd.factorize(own.table["variable"])
    present = {str(name).casefold() for name in spelt}
    for name, field in (own.names or {}).items():
        if field not in layout.fields:
            raise InputError(f"'{name}' is mapped to '{field}', which is no field. {suggest(field, layout.fields)}")
    if own.names and not present & {name.casefold() for name in own.names}:
        name = next(iter(own.names))
        raise InputError(f"'{name}' is mapped to a field, but the observations lack it. {suggest(name, spelt)}")
    fields = [field_named(str(name), layout, own.names) for name in spelt]
    if None in fields and own.names is None:
        first = fields.index(None)
        raise InputError(
            f"Observations, row {np.argmax(codes == first)}: the state has no field '{spelt[first]}'. "
            f"{suggest(str(spelt[first]), layout.fields)} Map the variables to use, as in --name "
            f"{spelt[first]}={next(iter(layout.fields))} (names={{...}}); others are then flagged and left out."
        )
    own.no_field = np.array([*(field is None for field in fields), False])[codes]
    renamed = [field or name for field, name in zip(fields, spelt, strict=True)]
    if renamed != list(spelt):
        own.table["input_variable"] = own.table["variable"]
        own.table["variable"] = np.array([*renamed, None], object)[codes]


def _convert_values(own: Observations, layout: Layout) -> None:
    factors, offsets = np.ones(len(own)), np.zeros(len(own))
    units = np.array(own.table["units"].fillna(""), object)
    for field, rows in rows_by_field(own.table, layout):
        wanted = str(field.attrs.get("units", ""))
        codes, stated = pd.factorize(units[rows])
        # Where the field does not say, the rows must still agree with each other.
        wanted = wanted or next(filter(None, stated), "")
        pairs = [require_conversion(str(unit), wanted, "Observations", f"'{field.name}'") for unit in stated]
        (factors[rows], offsets[rows]), units[rows] = np.array(pairs)[codes].T, wanted
    if own.covariance is not None and (factors != 1).any():
        raise InputError("Observations with a covariance must be in their field's units. Convert them first.")
    own.values, own.std = own.values * factors + offsets, None if own.std is None else own.std * factors
    own.table["value"], own.table["units"] = own.values, units
    if "variance" in own.table:
        own.table["variance"] = numeric_column(own.table, "variance") * factors**2


def _sense(coordinate: xr.DataArray) -> Sense | None:
    sense = sense_of(coordinate.name, coordinate.attrs)
    length = sense == "depth" or measures(coordinate.attrs.get("units", ""), "m")
    below_zero = (coordinate.values <= 0).all() and (coordinate.values < 0).any()
    return "height" if length and below_zero else sense


def _convert_positions(own: Observations, layout: Layout) -> None:
    """Give the table a column in each coordinate's own name, unit and direction, where it has one that says as much."""
    given = own.table.copy(deep=False)
    columns = {str(column).lower(): str(column) for column in given.columns}
    for column, unit in own.position_units.items():
        if kind_of(column, {}) in NAMES and unit.lower().startswith("rad") and column in given:
            own.table[column] = np.degrees(numeric_column(given, column))
    for name, coordinate in layout.coords.coords.items():
        kind = kind_of(name, coordinate.attrs)
        if coordinate.ndim != 1 or coordinate.dtype.kind not in "fiu" or kind not in ("vertical", "plain"):
            continue
        sources = [(columns[str(name).lower()], 1.0)] if str(name).lower() in columns else []
        if not sources and kind == "vertical" and (sense := _sense(coordinate)):
            others: dict[Sense, Sense] = {"depth": "height", "height": "depth"}
            signs = dict.fromkeys(SENSES[sense], 1.0)
            signs |= dict.fromkeys(SENSES[others[sense]] if sense in others else (), -1.0)
            sources = [(columns[alias], sign) for alias, sign in signs.items() if alias in columns]
        elif not sources or sources[0][0] not in own.position_units:
            continue
        found = [sign * _in_units(own, given, column, coordinate) for column, sign in sources]
        if found:  # Rows may differ in the column that they fill.
            own.table[sources[0][0] if sources[0][0].lower() == str(name).lower() else name] = reduce(
                lambda first, other: np.where(np.isnan(first), other, first), found
            )


def _in_units(own: Observations, table: pd.DataFrame, column: str, coordinate: xr.DataArray) -> Array:
    stated, wanted = own.position_units.get(column, ""), str(coordinate.attrs.get("units", ""))
    factor, offset = require_conversion(stated, wanted, f"The positions '{column}'", f"'{coordinate.name}'")
    return factor * numeric_column(table, column) + offset
