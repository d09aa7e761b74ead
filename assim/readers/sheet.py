"""A table's cells as they were written, and where each row came from."""

import re
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from assim.errors import InputError
from assim.readers.options import ReadOptions
from assim.state.conventions import NAMES, VERTICAL_NAMES
from assim.support.arrays import Array

GAPS = frozenset(
    ["", "na", "nan", "n/a", "#n/a", "n.a.", "<na>", "nat", "null", "none", "missing", "-", "--", "?", "."]
)
TIME_NAMES = ("time", "datetime", "date_time", "timestamp", "valid_time", "time_utc", "datetime_utc", "datetimeutc")
INTERVAL_TIMES = ("time_start", "time_stamp")
DATE_PARTS = ("year", "month", "day", "hour", "minute", "second")
POSITIONS = (*NAMES["latitude"], *NAMES["longitude"], *VERTICAL_NAMES, "index", "x", "y", "z", "site", "location")
LABELS = ("variable", "units", "station", "station_id", "id", "platform", "name")
KNOWN = frozenset([*TIME_NAMES, "date", *DATE_PARTS, *POSITIONS, *LABELS, "value", "std", "variance", "withheld", "qc"])
_WITH_UNITS = re.compile(r"(.+?)\s*(?:\((.*)\)|\[(.*)\])")


def split_header(cell: str) -> tuple[str, str]:
    """A column's name and its unit, from `name`, `name (unit)` or `name [unit]`."""
    match = _WITH_UNITS.fullmatch(cell.strip())
    return (match[1], (match[2] or match[3] or "").strip()) if match else (cell.strip(), "")


def key_of(cell: str) -> str:
    name = split_header(cell)[0].lower()
    return {"unit": "units", "date/time": "datetime", "date time": "datetime", "time start": "time_start"}.get(
        name, name
    )


@dataclass
class Sheet:
    """Columns under their names in lower case. Those from a text file are arrays of `str`."""

    source: str
    options: ReadOptions
    lines: Array | None = None  # None where the source is not a file
    columns: dict[str, Array] = field(default_factory=dict)
    spelt: dict[str, str] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    gaps: tuple[str, ...] = ()  # the format's own marks

    @classmethod
    def of_rows(
        cls, source: str, options: ReadOptions, header: list[str], rows: dict[int, list[str]], header_line: int
    ) -> "Sheet":
        """`rows` are as long as the `header`, and go by the numbers of their lines."""
        sheet = cls(source, options, np.array(list(rows), int))
        cells = np.array(list(rows.values()), object).reshape(len(rows), len(header))
        for name, column in zip(header, cells.T, strict=True):
            sheet.add(name, column, f"{source}, line {header_line}")
        return sheet

    @classmethod
    def of_frame(cls, frame: pd.DataFrame, options: ReadOptions, source: str = "The observations") -> "Sheet":
        sheet = cls(source, options)
        if isinstance(frame.index, pd.DatetimeIndex) and "time" not in frame:
            names = {key_of(str(name)) for name in (frame.index.name, *frame)}
            if not frame.index.name or names.isdisjoint([*TIME_NAMES, "date", "year"]):
                frame = frame.rename_axis("time")
        if any(frame.index.names):
            frame = frame.reset_index([name for name in frame.index.names if name and name not in frame])
        for name, column in frame.items():
            if isinstance(column.dtype, pd.DatetimeTZDtype):
                column = column.dt.tz_convert(None)
            elif column.dtype.kind == "M" and options.time_zone:  # As text, they are read in that zone.
                column = column.astype(object)
            numeric = pd.api.types.is_any_real_numeric_dtype(column)
            values = column.to_numpy(float, na_value=np.nan) if numeric else column.to_numpy()
            if values.dtype.kind == "O" and not any(hasattr(cell, "calendar") for cell in column.dropna()[:1]):
                values = np.array(
                    ["" if gap else str(cell).strip() for cell, gap in zip(values, column.isna(), strict=True)], object
                )
            sheet.add(str(name), values, sheet.source)
        stated = frame.attrs.get("units")
        sheet.units |= {name.lower(): unit for name, unit in stated.items()} if isinstance(stated, dict) else {}
        sheet.notes += frame.attrs["notes"] if isinstance(frame.attrs.get("notes"), list) else []
        return sheet

    def add(self, header: str, cells: Array, where: str) -> None:
        if (key := key_of(header)) in self.columns:
            raise InputError(f"{where}: two columns are named '{key}'.")
        self.columns[key], (self.spelt[key], unit) = cells, split_header(header)
        if unit:
            self.units[key] = unit

    def is_text(self, name: str) -> bool:
        cells = self.columns[name]
        return cells.dtype.kind == "O" and (not len(cells) or isinstance(cells[0], str))

    def is_gap(self, cell: str) -> bool:
        return cell.lower() in GAPS or cell in self.gaps or cell in (self.options.missing or ())

    def refuse(self, name: str, row: Any, complaint: str) -> NoReturn:
        where = f"row {row}" if self.lines is None else f"line {self.lines[row]}"
        shown = str(self.columns[name][row])
        raise InputError(f"{self.source}, {where}: {self.spelt[name]} is {shown[:60]!r}, {complaint}.")
