"""Times as people write them: numbers, or dates in many spellings and time zones."""

import re
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import Any, NoReturn
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from assim.errors import InputError
from assim.readers.numbers import Numbers
from assim.readers.options import ReadOptions, option
from assim.readers.sheet import DATE_PARTS, INTERVAL_TIMES, TIME_NAMES, Sheet
from assim.state.conventions import decoded
from assim.state.times import to_numbers
from assim.support.arrays import Array

_MONTHS = "january february march april may june july august september october november december"
_MONTH = {name[:length]: number for number, name in enumerate(_MONTHS.split(), 1) for length in (3, 4, 9)}
# Only abbreviations with one meaning: CST, IST and BST have several.
_HOURS_EAST = {"z": 0, "utc": 0, "gmt": 0, "ut": 0, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "jst": 9}
_HOURS_EAST |= {"est": -5, "edt": -4, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8}
_COMPACT = re.compile(
    r"((?:1[6-9]|2[01])\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(?:t?([01]\d|2[0-3])([0-5]\d)?([0-5]\d)?)?(z?)"
)
_WRITTEN = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(\d+|[a-z]+)(?:st|nd|rd|th)?[-/., ]+(\d+|[a-z]+)(?:st|nd|rd|th)?(?:[-/., ]+(\d+))?"
    r"(?:[t_, ]+(\d\d?)(?::?(\d\d)(?::?(\d\d(?:[.,]\d+)?))?)? ?(am|pm)?)? ?([a-z/_]*[+-]?[\d:]*)"
)
_DAY = 86400.0
_EXAMPLE = "a date such as 2001-03-04 or 2001-03-04T12:00"

Refuse = Callable[[int, str], NoReturn]


def take_times(sheet: Sheet, numbers: Numbers) -> dict[str, Array]:
    """The sheet's `time`, from one column or several, and the columns of any intervals. All are removed from it."""
    name = next((name for name in (*TIME_NAMES, "date") if name in sheet.columns), None)
    used = [name] if name else []
    if name and name != "date" and "date" in sheet.columns and not _has_dates(sheet, name):
        used = ["date", name]
        _join(sheet, name, used, lambda date, clock: f"{date} {_padded(clock)}")
    elif {"year", "month"} <= set(sheet.columns) and not (name and _has_dates(sheet, name)):
        parts = [part for part in DATE_PARTS if part in sheet.columns]
        if parts != list(DATE_PARTS[: len(parts)]) or (name and len(parts) != 3):
            raise InputError(f"{sheet.source} has the columns {', '.join(parts + used)}, which don't make up a time.")
        spell = (lambda *cells: f"{'-'.join(cells[:3])} {_padded(cells[3])}") if name else _from_parts
        name, used = name or "year", parts + used
        _join(sheet, name, used, spell)
    elif not name:
        name = next((part for part in ("year", "day", "hour") if part in sheet.columns), None)
        if name is None:
            return {}
        if len(set(DATE_PARTS) & set(sheet.columns)) > 1:
            raise InputError(f"{sheet.source} has parts of a date, but not both a year and a month.")
        used = [name]
    # Without both a start and a statistic, these are the user's own columns.
    has_intervals = {"time_start", "statistic"} <= set(sheet.columns)
    others = [other for other in INTERVAL_TIMES if has_intervals and other in sheet.columns]
    if others:
        _share_date_order(sheet, [name, *others])
    columns = {"time": _read(sheet, numbers, name)}
    for other in others:
        columns[other] = _read_like(sheet, numbers, other, name, columns["time"])
    if has_intervals:
        columns["statistic"] = sheet.columns.pop("statistic")
        sheet.notes += _last_day_note(columns["time_start"], columns["time"])
    for column in (*used, *others):
        del sheet.columns[column]
    return columns


def _share_date_order(sheet: Sheet, names: list[str]) -> None:
    """A date such as 31/01/2001 in one column settles 01/02/2001 in another."""
    texts = {cell for name in names if sheet.is_text(name) for cell in pd.unique(sheet.columns[name])}
    found = [match for text in texts if (match := re.match(r"(\d\d?)[-/. ]+(\d\d?)[-/. ]+\d{4}", text))]
    orders = [order for side, order in ((1, "dmy"), (2, "mdy")) if any(int(match[side]) > 12 for match in found)]
    if len(orders) == 1 and not sheet.options.date_order:
        sheet.options = sheet.options.model_copy(update={"date_order": orders[0]})
    elif orders and not sheet.options.date_order:  # Either order then refuses a date, with its line.
        sheet.options = sheet.options.model_copy(update={"date_order": "dmy"})


def _read_like(sheet: Sheet, numbers: Numbers, name: str, time_name: str, times: Array) -> Array:
    """A further column of times, with the units or the zone of `time_name` unless it states its own."""
    if sheet.units.get(time_name):
        sheet.units.setdefault(name, sheet.units[time_name])
    own = _read(sheet, numbers, name)
    if not (given := ~pd.isna(own)).any():
        return np.full(len(times), None).astype(times.dtype)
    if (own.dtype.kind == "f") != (times.dtype.kind == "f"):
        sheet.refuse(name, given.argmax(), f"but the times are {'numbers' if times.dtype.kind == 'f' else 'dates'}")
    return own


def _last_day_note(starts: Array, ends: Array) -> list[str]:
    """People write January as from the 1st to the 31st, which leaves out its last day."""
    starts, ends = to_numbers(starts), to_numbers(ends)
    ends = ends[starts < ends]
    if (ends % _DAY).any() or np.isin(ends, starts).any() or not np.isin(ends + _DAY, starts).any():
        return []
    return [
        "Intervals end at 00:00 of the day in 'time', a day before the next ones start. If that day belongs to them, "
        "write the day after it."
    ]


def _has_dates(sheet: Sheet, name: str) -> bool:
    if not sheet.is_text(name):
        return sheet.columns[name].dtype.kind in "MO"
    return any(re.search(r"\d{8}|\d[-/.]\w+[-/.]\d|[A-Za-z]{3} \d", cell) for cell in sheet.columns[name][:100])


def _padded(clock: str) -> str:
    """A time of day such as 930 or 6, as 0930 or 06."""
    return clock.zfill(len(clock) + len(clock) % 2) if clock.isdigit() else clock


def _from_parts(*cells: str) -> str:
    return f"{'-'.join(cells[:3])} {':'.join(cell.zfill(2) for cell in cells[3:])}".strip()


def _as_text(sheet: Sheet, name: str) -> Array:
    cells = sheet.columns[name]
    if sheet.is_text(name):
        return cells
    whole = (re.sub(r"(\.0|T00:00:00[.0]*)$", "", str(cell)) for cell in cells)
    return np.array(list(whole), object)


def _join(sheet: Sheet, name: str, columns: list[str], spell: Callable[..., str]) -> None:
    rows = zip(*(_as_text(sheet, column) for column in columns), strict=True)
    sheet.columns[name] = np.array(["" if any(map(sheet.is_gap, row)) else spell(*row) for row in rows], object)


def _read(sheet: Sheet, numbers: Numbers, name: str) -> Array:
    cells, options, stated = sheet.columns[name], sheet.options, sheet.units.get(name, "")
    if cells.dtype.kind in "MO" and not sheet.is_text(name):
        return cells
    codes, distinct = pd.factorize(
        _as_text(sheet, name) if cells.dtype.kind != "f" or name == "date" else cells, use_na_sentinel=False
    )
    filled = [str(cell).removesuffix(".0").lower() for cell in distinct[:1000] if not sheet.is_gap(str(cell))]
    units = options.time_units or (stated if " since " in stated else "")
    compact = bool(filled) and not units and all(map(_COMPACT.fullmatch, filled))
    if not compact and 2 * sum(bool(re.fullmatch(r"[+-]?[\d ]*[.,]?\d*(e[+-]?\d+)?", cell)) for cell in filled) >= len(
        filled
    ):
        values, unread = numbers.attempt(name)
        if unread.any():
            sheet.refuse(name, unread.argmax(), "which is not a number, as the other times are")
        if units:
            dates = _counted(values, units, options.calendar)
            # A spreadsheet's counts are local times, unless their units state a zone.
            zoned = re.search(r"(z|utc|gmt|:\d\d ?[+-][\d:]+)$", units.lower())
            if not options.time_zone or zoned or dates.dtype.kind != "M":
                return dates
            local = replace(sheet, options=options.model_copy(update={"time_units": None}), units={})
            local.columns = {name: np.datetime_as_string(dates).astype(object)}
            return _read(local, numbers, name)
        remedy = option("time_units", "days since 1899-12-30")
        if name in ("date", "datetime", "timestamp") and (values > 10_000).any():
            sheet.refuse(name, np.nanargmax(values), f"which is a count. Say of what: for a spreadsheet's, {remedy}")
        if len(values) and ((values > 20_000) & (values < 60_000)).all():
            sheet.notes.append(
                f"The times are read as plain numbers. If they are a spreadsheet's dates, pass {remedy}."
            )
        return values

    def refuse(code: int, complaint: str) -> NoReturn:
        sheet.refuse(name, np.argmax(codes == code), complaint)

    zone = _zone(options.time_zone or stated)
    if zone is None and (
        options.time_zone
        or (re.fullmatch(r"[A-Z]{3,4}T?|(?i:local.*)", stated) and not stated.startswith(("ISO", "Y", "D")))
    ):
        raise InputError(
            f"{sheet.source}: the time zone '{options.time_zone or stated}' is unknown or has several meanings. "
            f"Name it, as in {option('time_zone', 'Europe/Paris')}, or as an offset such as +02:00."
        )
    texts = [str(cell).removesuffix(".0") for cell in distinct] if compact else list(map(str, distinct))
    texts = [text if text[4:5] == "-" or not sheet.is_gap(text) else "" for text in texts]
    return _dates(texts, zone or UTC, options, refuse)[codes]


def _counted(values: Array, units: str, calendar: str | None) -> Array:
    dates = decoded(xr.Variable("time", values, {"units": units, "calendar": calendar or "standard"})).values
    if dates.dtype.kind == "f":
        raise InputError(f"Times in '{units}' can't be turned into dates. Write the units as 'days since 2001-03-04'.")
    return dates


def _zone(text: str) -> tzinfo | None:
    if text.lower() in _HOURS_EAST:
        return timezone(timedelta(hours=_HOURS_EAST[text.lower()])) if _HOURS_EAST[text.lower()] else UTC
    if offset := re.fullmatch(r"(?:utc|gmt)? ?([+-])([01]?\d):?([0-5]\d)?", text.lower()):
        return timezone(int(f"{offset[1]}1") * timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0)))
    if "/" not in text:
        return None
    try:
        return ZoneInfo(text if text[:1].isupper() else text.title())
    except (ZoneInfoNotFoundError, ValueError, OSError):
        return None


def _dates(texts: list[str], zone: tzinfo, options: ReadOptions, refuse: Refuse) -> Array:
    """Dates in UTC. Empty texts are gaps."""
    real = options.calendar in (None, "standard", "gregorian", "proleptic_gregorian")
    dates = np.full(len(texts), "NaT", "datetime64[us]") if real else np.full(len(texts), None, object)
    if real and zone is UTC:  # The usual case, at speed.
        plain = pd.Series([text if text[4:5] == "-" else "" for text in texts], dtype=object)
        dates[:] = pd.to_datetime(plain, format="ISO8601", utc=True, errors="coerce").dt.tz_convert(None)
    parts = {
        code: _parts(texts[code].lower(), code, refuse)
        for code in np.flatnonzero(pd.isna(dates)).tolist()
        if texts[code]
    }
    day_first = _day_first(parts, options, refuse)
    for code, (year, first, second, settled, seconds, stated) in parts.items():
        month, day = (second, first) if day_first and not settled else (first, second)
        local_zone = _zone(stated) if stated else zone
        if local_zone is None:
            refuse(code, "whose time zone is unknown or has several meanings. Write its offset, such as +02:00")
        try:
            date: Any = (
                datetime(year, month, day)
                if real
                else cftime.datetime(year, month, day, calendar=str(options.calendar))
            ) + timedelta(seconds=seconds)
        except (ValueError, OverflowError):
            refuse(code, f"which is no day of the {options.calendar or 'standard'} calendar")
        if real and local_zone.utcoffset(date) != local_zone.utcoffset(date.replace(fold=1)):
            refuse(code, f"which the clocks in {local_zone} skip or pass twice. Write its offset, such as +02:00")
        offset = local_zone.utcoffset(date if real else None) or timedelta()
        dates[code] = np.datetime64(date) - np.timedelta64(offset) if real else date - offset
    return dates


_Parts = tuple[int, int, int, bool, float, str]


def _parts(text: str, code: int, refuse: Refuse) -> _Parts:
    """The year, two numbers, whether they are known to be month and day in turn, the day's seconds, and the zone."""
    if compact := _COMPACT.fullmatch(text):
        year, month, day, hour, minute, second = (int(part or 0) for part in compact.groups()[:6])
        return year, month, day, True, 3600 * hour + 60 * minute + second, compact[7]
    hyphenated = re.sub(r"^(\d{4})(\d\d)(\d\d) ", r"\1-\2-\3 ", text)
    match = _WRITTEN.fullmatch(hyphenated)
    if match is None:
        refuse(code, f"which is not {_EXAMPLE}")
    words = [word for word in match.groups()[:3] if word]
    years = [word for word in words if len(word) == 4 and word.isdigit()]
    if len(years) != 1 or (len(words) == 3 and words[1] in years) or not all(w.isdigit() or w in _MONTH for w in words):
        refuse(code, f"which is not {_EXAMPLE}, with all four digits of its year")
    rest = sorted((word for word in words if word not in years), key=str.isdigit)
    first, second = (*(_MONTH.get(word) or int(word) for word in rest), 1)[:2]
    hours, minutes, seconds = (float((part or "0").replace(",", ".")) for part in match.groups()[3:6])
    if minutes >= 60 or seconds >= 61 or hours + minutes / 60 > 24 or (match[7] and not 1 <= hours <= 12):
        refuse(code, "whose time of day does not exist")
    if match[7] == "am":
        hours = hours % 12
    elif match[7] == "pm":
        hours = hours % 12 + 12
    settled = words[0] in years or len(rest) < 2 or not rest[0].isdigit()
    return int(years[0]), first, second, settled, 3600 * hours + 60 * minutes + seconds, match[8]


def _day_first(parts: dict[int, _Parts], options: ReadOptions, refuse: Refuse) -> bool:
    open_ones = {code: part[1:3] for code, part in parts.items() if not part[3] and part[1] != part[2]}
    if options.date_order or not open_ones:
        return options.date_order == "dmy"
    day_first, month_first = ([code for code, pair in open_ones.items() if pair[side] > 12] for side in (0, 1))
    if day_first and month_first:
        refuse(max(day_first[0], month_first[0]), "but other dates have the day and the month the other way round")
    if not day_first and not month_first:
        refuse(
            min(open_ones),
            f"which may have the day or the month first. Say which: {option('date_order', 'dmy')}, or mdy",
        )
    return bool(day_first)
