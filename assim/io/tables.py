"""Observations and station lists from CSV files."""

import csv
import io
import unicodedata
from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd

from assim.errors import InputError
from assim.io.text import read_text

_MISSING = ["", "na", "nan", "n/a", "#n/a", "null", "none"]
_NUMERIC = {"value", "std", "variance", "index", "lat", "lon", "latitude", "longitude"}


def read_csv(path: Path, key: str) -> tuple[pd.DataFrame, bool]:
    """Every cell as text, indexed by line number, and whether commas may be decimal marks.

    The header is the first line that has the column `key`. Names are put in lower case.
    """
    lines = unicodedata.normalize("NFC", read_text(path)).replace("\N{MINUS SIGN}", "-").split("\n")
    start, separator, header = _find_header(lines, key, path)
    reader = csv.reader(
        io.StringIO("\n".join(lines[start + 1 :])), delimiter=separator, skipinitialspace=True, strict=True
    )
    rows, numbers = [], []
    try:
        for raw in reader:
            row, number = [cell.strip() for cell in raw], start + 1 + reader.line_num
            if not any(row) or (row[0].startswith("#") and row[0].lower() not in _MISSING):
                continue
            if len(row) < len(header) or any(row[len(header) :]):
                raise InputError(f"{path}, line {number}: {len(row)} values for {len(header)} columns.")
            rows.append(row[: len(header)])
            numbers.append(number)
    except csv.Error as error:
        raise InputError(f"{path}, line {start + 1 + reader.line_num}: {error}.") from None
    return pd.DataFrame(rows, index=numbers, columns=header, dtype=str), separator != ","


def _find_header(lines: list[str], key: str, path: Path) -> tuple[int, str, list[str]]:
    for start, line in enumerate(lines[:200]):
        for separator in ",;\t|":
            cells = next(csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True), [])
            header = [cell.strip().lower() for cell in cells]
            while header and not header[-1]:
                header.pop()
            if key in header:
                header = [name or f"column_{number}" for number, name in enumerate(header, 1)]
                if twice := [name for name in header if header.count(name) > 1]:
                    raise InputError(f"{path}, line {start + 1}: two columns are named '{twice[0]}'.")
                return start, separator, header
    raise InputError(f"{path} has no header line with a '{key}' column, set apart by commas, semicolons or tabs.")


def _refuse(column: pd.Series, unread: pd.Series, path: Path, expected: str) -> None:
    if unread.any():
        line = unread.idxmax()
        raise InputError(f"{path}, line {line}: {column.name} is '{column[line]}', which is not {expected}.")


def read_observations(path: Path, fields: Collection[str]) -> pd.DataFrame:
    """A table for `Observations`, from a long CSV or from one with a column named after each field."""
    table, decimal_commas = read_csv(path, "time")
    if "date" in table and (table["date"] != table["time"]).any():
        raise InputError(f"{path} has both a 'date' and a 'time' column. Join them in 'time', as in 2001-03-04T12:00.")
    if len(table) and table["time"].str.fullmatch(r"(1[89]|20)\d\d(0[1-9]|1[0-2])[0-3]\d").all():
        _refuse(table["time"], table["time"] != "", path, "clearly a number or a date. Write dates as 2001-03-04")
    named = {field.lower(): field for field in fields}
    for name in table.columns.difference(["station", "variable"]):
        column = table[name].mask(table[name].str.lower().isin(_MISSING))
        numbers = pd.to_numeric(column.str.replace(",", ".") if decimal_commas else column, errors="coerce")
        unread = numbers.isna() & column.notna()
        if name in _NUMERIC or name in named:
            _refuse(column, unread, path, "a number")
            if column.str.contains(",", na=False).any():  # A point may then group thousands.
                _refuse(column, column.str.contains(r"\.", na=False), path, "written with a comma, as others are")
        if name == "withheld":
            truth = column.str.lower().map({"true": True, "1": True, "false": False, "0": False})
            _refuse(table[name], truth.isna(), path, "true or false")
            table[name] = truth.astype(bool)
        elif name == "time" and unread.any():
            if numbers.notna().sum() > unread.sum():
                _refuse(column, unread, path, "a number, as the other times are")
            table[name] = pd.to_datetime(column, format="ISO8601", utc=True, errors="coerce")
            _refuse(column, table[name].isna() & column.notna(), path, "a date such as 2001-03-04 or 2001-03-04T12:00")
        elif not unread.any():
            table[name] = numbers.astype(float)
    if "value" in table:
        if "variable" in table:
            spelt = table["variable"].replace("", np.nan)
            table["variable"] = spelt.where(spelt.isin(list(fields)), spelt.str.lower().map(named).fillna(spelt))
        return table
    if not (observed := [name for name in named if name in table]):
        raise InputError(
            f"{path} needs a 'value' column, or one named after a field ({', '.join(fields)}). "
            f"It has: {', '.join(table.columns)}."
        )
    shared = table.drop(columns=observed)
    return pd.concat([shared.assign(variable=named[name], value=table[name]) for name in observed])


def withheld_rows(table: pd.DataFrame, path: Path) -> pd.Series:
    """Which rows of `table` belong to the stations that the CSV at `path` lists."""
    listed = read_csv(path, "station")[0]["station"]
    if listed.empty:
        raise InputError(f"{path} lists no station.")
    if "station" not in table:
        raise InputError(f"{path} lists stations, but the observations have no 'station' column.")
    stations = table["station"].str.casefold()
    _refuse(listed, ~listed.str.casefold().isin(stations), path, "among the observations' stations")
    return stations.isin(listed.str.casefold())
