"""One column of a CSV, along its times."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from assim.errors import InputError, suggest
from assim.observations.stamps import stamps_or_middles
from assim.readers.dates import take_times
from assim.readers.files import read_sheet
from assim.readers.numbers import Numbers, without_marks
from assim.readers.options import ReadOptions
from assim.readers.sheet import DATE_PARTS, INTERVAL_TIMES, TIME_NAMES, Sheet, key_of
from assim.state.times import to_numbers
from assim.support.arrays import Array


@dataclass(frozen=True)
class Series:
    times: Array
    values: Array
    time_columns: pd.DataFrame  # as they were written
    notes: list[str]
    warning: str = ""

    @property
    def gaps(self) -> int:
        return int(np.isnan(self.values).sum())


def _named(sheet: Sheet, name: str) -> str:
    if (key := key_of(name)) not in sheet.columns:
        raise InputError(f"{sheet.source} has no column '{name}'. {suggest(name, sheet.spelt.values())}")
    return key


def read_series(path: Path, column: str, time_column: str | None, options: ReadOptions) -> Series:
    named = {key_of(name) for name in (column, time_column) if name}
    sheet = read_sheet(path, options, lambda name: key_of(name) in named)
    numbers, key = Numbers(sheet), _named(sheet, column)
    values = without_marks(numbers.read(key), sheet, sheet.spelt[key])
    if np.isinf(values).any():
        sheet.refuse(key, np.isinf(values).argmax(), "which is not finite")
    written = {name: cells for name, cells in sheet.columns.items() if name != key}
    if time_column is not None:
        time_key = _named(sheet, time_column)
        if time_key == key:
            raise InputError(f"'{column}' can't be both the values and the times.")
        written = {time_key: written[time_key]}
    sheet.columns = dict(written)
    if len(written) == 1:
        (only,) = written
        if only not in (*TIME_NAMES, "date", *DATE_PARTS[:1]):  # It is the time, whatever its name.
            sheet.columns = {"time": written[only]}
            sheet.spelt["time"] = sheet.spelt[only]
            sheet.units["time"] = sheet.units.get(only, "")
    columns = take_times(sheet, numbers)
    if not columns:
        raise InputError(f"{path} has no column such as time, date or year. Name it with --time-column.")
    times, warning = _instants(columns, sheet)
    used = [name for name in written if name not in sheet.columns]
    sheet.columns = written
    absent = ~np.isfinite(times) if times.dtype.kind == "f" else pd.isna(times)
    if absent.any():
        named_time = next(name for name in used if name not in (*INTERVAL_TIMES, "statistic"))
        sheet.refuse(named_time, absent.argmax(), "but each row needs a time")
    headers = {name: sheet.spelt[name] + (f" ({sheet.units[name]})" if name in sheet.units else "") for name in used}
    return Series(times, values, pd.DataFrame({headers[name]: written[name] for name in used}), sheet.notes, warning)


def _instants(columns: dict[str, Array], sheet: Sheet) -> tuple[Array, str]:
    """The times at which the rows are fitted, and any warning."""
    times, starts = columns["time"], columns.get("time_start")
    if starts is None or not (spans := to_numbers(starts) < to_numbers(times)).any():
        return times, ""
    sheet.notes.append(
        "Rows with an interval are fitted and estimated as instants, at their time_stamp or else at their "
        f"interval's middle: {spans.sum()}."
    )
    sums = sum(str(kind).lower() == "sum" for kind in columns["statistic"][spans])
    warning = (
        f"Sums are smoothed as they are, whatever their intervals' lengths: {sums}. For a rate, divide them first."
    )
    return stamps_or_middles(times, starts, columns.get("time_stamp")), warning if sums else ""
