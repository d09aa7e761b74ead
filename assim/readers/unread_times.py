"""Columns that look as if they held a time, but were not read as one."""

import re

import numpy as np

from assim.readers.sheet import Sheet
from assim.state.times import to_numbers
from assim.support.arrays import Array

_DAY_PARTS = r"month|mon|mo|day|dy|dd|doy|jday|julian_?day|day_?of_?year"
_CLOCK_PARTS = r"hour|hr|hh|hhmm|hhmmss|minute|mn"
_ANY_PART = rf"y{{2,4}}(mm(dd)?(hh)?)?|yr|{_DAY_PARTS}|{_CLOCK_PARTS}|juld|epoch|datum|zeit|fecha|hora|heure|jahr"
_NAMED = re.compile(rf"{_ANY_PART}|(.*[\W_])?(date|time|datetime|timestamp)(utc)?([\W_].*)?")
_DATE = re.compile(r"\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}")


def names_a_time(name: str) -> bool:
    return bool(_NAMED.fullmatch(name.lower()))


def unread_times_note(sheet: Sheet, times: Array | None) -> list[str]:
    """`sheet` has the columns that are left once any time has been taken."""
    if times is not None:  # Beside times that have it already, a part is only a label.
        seconds = np.nan_to_num(to_numbers(times))
        lacking = [_DAY_PARTS] if times.dtype.kind == "f" and "year" in sheet.spelt else []
        lacking += [_CLOCK_PARTS] if times.dtype.kind != "f" and not (seconds % 86400).any() else []
        names = [name for name in sheet.columns if any(re.fullmatch(part, name) for part in lacking)]
    else:
        names = [name for name in sheet.columns if names_a_time(name) or _holds_dates(sheet, name)]
    if not names:
        return []
    outcome = "were not understood as times" + (
        ", so the rows have none" if times is None else ", and are not in 'time'"
    )
    return [
        f"The columns {', '.join(sheet.spelt[name] for name in names)} {outcome}. Times go in one column named "
        "'time', in 'date' and 'time', or in 'year', 'month', 'day', 'hour' and 'minute'."
    ]


def _holds_dates(sheet: Sheet, name: str) -> bool:
    cells = sheet.columns[name]
    return cells.dtype.kind == "M" or (sheet.is_text(name) and any(map(_DATE.match, cells[:20])))
