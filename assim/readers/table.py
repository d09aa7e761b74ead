"""From a long or a wide sheet to the table with one row a value."""

import unicodedata
from pathlib import Path

import numpy as np
import pandas as pd

from assim.errors import InputError
from assim.readers.dates import take_times
from assim.readers.files import read_sheet
from assim.readers.numbers import Numbers, without_marks
from assim.readers.options import ReadOptions
from assim.readers.sheet import KNOWN, LABELS, POSITIONS, Sheet
from assim.readers.unread_times import unread_times_note
from assim.readers.variables import NoVariableError, Wanted
from assim.state.conventions import NAMES, VERTICAL_NAMES
from assim.state.units import require_conversion
from assim.support.arrays import Array

# As Python and spreadsheets in several languages write them. Numbers, and yes or no, make `poor` the user's own.
_BOOLEANS = dict.fromkeys(["true", "wahr", "vrai", "verdadero", "vero"], True)
_BOOLEANS |= dict.fromkeys(["false", "falsch", "faux", "falso"], False)
_TRUTH = {"true": True, "yes": True, "1": True, "1.0": True, "false": False, "no": False, "0": False, "0.0": False}


def long_table(sheet: Sheet, wanted: Wanted | None) -> pd.DataFrame:
    """With no `value` column, the `wanted` columns are variables, or else all numeric ones with no other meaning."""
    numbers = Numbers(sheet)
    times = take_times(sheet, numbers)
    sheet.notes += unread_times_note(sheet, times.get("time"))
    poor = _take_poor(sheet)
    observed = ["value"] if "value" in sheet.columns else _observed(sheet, numbers, wanted)
    errors = {name: f"{name}_std" for name in observed if f"{name}_std" in sheet.columns}
    shared = pd.DataFrame(times, index=range(len(sheet.columns[observed[0]])))
    for name in [name for name in sheet.columns if name not in (*observed, *errors.values())]:
        shared[name] = _column(sheet, numbers, name)
    if poor is not None:
        shared["poor"] = poor

    parts = []
    for name in observed:
        part, values, unit = shared.copy(deep=False), numbers.read(name), sheet.units.get(name)
        if name != "value":
            part["variable"] = sheet.spelt[name]
        groups = part.groupby("variable").indices if name == "value" and "variable" in part else {name: slice(None)}
        for label, rows in groups.items():
            values[rows] = without_marks(values[rows], sheet, str(label))
        part["value"] = values
        if name in errors:
            part["std"] = _column(sheet, numbers, errors[name])
        for error in {errors.get(name, "std"), "variance"} & set(sheet.columns):
            column = "variance" if error == "variance" else "std"
            bad = np.isfinite(values) & ((part[column] <= 0) | np.isinf(part[column])).to_numpy()
            if bad.any():
                sheet.refuse(error, bad.argmax(), "but an error must be positive")
            if unit and column == "std" and error in sheet.units:
                part["std"] *= require_conversion(
                    sheet.units[error], unit, f"{sheet.source}: the errors", "the values"
                )[0]
        parts.append(part.assign(units=unit) if unit and "units" not in part else part)
    table = pd.concat(parts, ignore_index=True)
    table.attrs = {
        "units": {
            name: unit
            for name, unit in sheet.units.items()
            if name in shared and name not in (*times, "std", "variance")
        }
    }
    table.attrs["notes"] = list(dict.fromkeys(sheet.notes))
    return table


def _take_poor(sheet: Sheet) -> Array | None:
    """A `poor` column that is Boolean, in which a gap is false. It is removed from the sheet."""
    cells = sheet.columns.get("poor")
    if cells is None or cells.dtype.kind not in "bO":
        return None
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    words = [str(cell).lower() for cell in distinct]
    if not any(word in _BOOLEANS for word in words) or not all(w in _BOOLEANS or sheet.is_gap(w) for w in words):
        return None
    del sheet.columns["poor"]
    return np.array([_BOOLEANS.get(word, False) for word in words], bool)[codes]


def _observed(sheet: Sheet, numbers: Numbers, wanted: Wanted | None) -> list[str]:
    if wanted:  # A field may be called x, or pressure, as a position may.
        named = [name for name in sheet.columns if wanted(sheet.spelt[name])]
    else:
        errors = {f"{name}_std" for name in sheet.columns}
        free = [
            name
            for name in sheet.columns
            if name not in KNOWN and name not in errors and not name.startswith("column_")
        ]
        named = [name for name in free if _mostly_numbers(*numbers.attempt(name))]
        named = named or [name for name in sheet.columns if name in ("x", "y", "z", *VERTICAL_NAMES)][-1:]
    if not named:
        hint = " Map a column to a field, as in --name COLUMN=FIELD (names={'COLUMN': 'FIELD'})." if wanted else ""
        raise NoVariableError(
            f"{sheet.source} needs a 'value' column, or one named after a field. "
            f"It has: {', '.join(sheet.spelt.values())}.{hint}",
            sheet.spelt.values(),
        )
    return named


def _mostly_numbers(values: Array, unread: Array) -> bool:
    return not unread.any() or np.isfinite(values).sum() >= unread.sum()


def _column(sheet: Sheet, numbers: Numbers, name: str) -> Array:
    cells = sheet.columns[name]
    if name == "withheld":
        truth = [_TRUTH.get(str(cell).lower()) for cell in cells]
        if None in truth:
            sheet.refuse(name, truth.index(None), "which is not true or false")
        return np.array(truth, bool)
    if name in LABELS:
        if name == "variable" and sheet.is_text(name):
            codes, distinct = pd.factorize(cells)
            return np.array([unicodedata.normalize("NFKC", cell) or None for cell in distinct], object)[codes]
        return cells
    if name in (*NAMES["latitude"], *NAMES["longitude"]):
        return without_marks(numbers.read(name), sheet, name, smallest=90 if name in NAMES["latitude"] else 720)
    if name in ("std", "variance") or (name.endswith("_std") and name.removesuffix("_std") in sheet.columns):
        return without_marks(numbers.read(name), sheet, name)
    values, unread = numbers.attempt(name)
    if unread.any() and not (name in POSITIONS and _mostly_numbers(values, unread)):
        return cells
    return (
        without_marks(numbers.read(name), sheet, name, positive=False) if name in VERTICAL_NAMES else numbers.read(name)
    )


def withheld_rows(table: pd.DataFrame, path: Path, options: ReadOptions) -> Array:
    """Which rows of `table` belong to the stations that the CSV at `path` lists."""
    sheet = read_sheet(path, options)
    if not len(sheet.columns.get("station", ())):
        raise InputError(f"{path} lists no station. It needs a 'station' column.")
    if "station" not in table:
        raise InputError(f"{path} lists stations, but the observations have no 'station' column.")
    listed, stations = (
        pd.Series(names).astype(str).str.casefold() for names in (sheet.columns["station"], table["station"])
    )
    if (unknown := ~listed.isin(stations).to_numpy()).any():
        sheet.refuse("station", unknown.argmax(), "which is not among the observations' stations")
    return np.asarray(stations.isin(listed))
