"""The text files of NOAA's National Data Buoy Center: real-time, historical, and the latest of all stations."""

import re

import numpy as np
import pandas as pd

from assim.errors import InputError
from assim.readers.delimited import HEADER_LINES, split_line
from assim.readers.numbers import Numbers, without_marks
from assim.readers.options import ReadOptions
from assim.readers.sheet import Sheet
from assim.readers.variables import Wanted, chosen, stacked
from assim.support.arrays import Array

_HEADER = re.compile(
    r"""[ "]*(\#?)[ "]*(?:stn[^#]{1,60}?)?(?:yy)?yy"?([ ,;|\t])[ "]*mm[ ",;|\t]+dd[ ",;|\t]+hh""", re.I
)
# The unit where a file has no row of units, and the historical files' marks for a gap. 99 is a real direction, and
# 999 a real pressure.
_KINDS = {
    "wdir wd mwd gdr dir": ("degree", (999, -99)),
    "wspd gst spd gsp wspd10m wspd20m": ("m/s", (99, 999)),
    "wvht swh wwh": ("m", (99, 999)),
    "dpd apd swp wwp": ("s", (99, 999)),
    "pres bar baro": ("hPa", (9999,)),
    "ptdy": ("hPa", (99, 999)),
    "atmp wtmp dewp otmp": ("degC", (99, 999)),
    "vis": ("nmi", (99, 999)),
    "tide": ("ft", (99, 999)),
    "height": ("m", (9999,)),
    "depth": ("m", (9999,)),
    "sal": ("psu", (99, 999)),
    "o2ppm ph": ("", (99, 999)),
    "cond o2% clcon turb eh": ("", (999, 9999)),
    "srad1 swrad lwrad": ("W/m2", (9999,)),
}
_COLUMNS = {name: kind for names, kind in _KINDS.items() for name in names.split()}
_UNITS = {"degt": "degree", "deg": "degree", "sec": "s", "w/m2": "W/m2", "ms/cm": "mS/cm", "-": ""}
_PLACES = ("lat", "lon", "depth")
_LABELS = ("swd", "wwd", "steepness", "gtime", "gmn")  # compass points, words, and the time of a gust
_FREQUENCY = re.compile(r"0?[.,]\d+")
_FIRST_YEAR = 1970


def is_ndbc(lines: list[str]) -> bool:
    """Anyone may call columns YYYY MM DD hh, so it also takes NDBC's '#' or its names."""
    for line in lines[:HEADER_LINES]:
        if found := _HEADER.match(line):
            names = [name.lower() for name in split_line(line, found[2])]
            known = sum(name in _COLUMNS or bool(_FREQUENCY.fullmatch(name)) for name in names)
            return "value" not in names and (bool(found[1]) or known > 1)
    return False


def read_ndbc(lines: list[str], source: str, options: ReadOptions, wanted: Wanted | None) -> pd.DataFrame:
    """Files that were joined may each keep their own header."""
    starts = [number for number, line in enumerate(lines) if _HEADER.match(line)]
    _require_no_data(lines[: starts[0]], source)
    sheets = [
        _sheet(lines, start, end, source, options) for start, end in zip(starts, [*starts[1:], len(lines)], strict=True)
    ]
    names = chosen([sheet.spelt[key] for sheet in sheets for key in _variables(sheet)], wanted, source)
    parts = []
    for sheet in sheets:
        numbers = Numbers(sheet)
        shared = {"time": _times(sheet, numbers)}
        shared |= {key: _values(sheet, numbers, key) for key in _PLACES if key in sheet.columns}
        shared |= {key: sheet.columns[key] for key in ("station",) if key in sheet.columns}
        if "t" in sheet.columns:
            shared["measurement_type"] = numbers.read("t")
        for key in _variables(sheet):
            if sheet.spelt[key] in names:
                unit = sheet.units.get(key, _COLUMNS.get(key, ("",))[0])
                own = {"variable": sheet.spelt[key], "units": _UNITS.get(unit.lower(), unit)}
                parts.append(pd.DataFrame(shared | {"value": _values(sheet, numbers, key)}).assign(**own))
    return stacked(parts, {"depth": "m"}, [note for sheet in sheets for note in sheet.notes])


def _require_no_data(lines: list[str], source: str) -> None:
    for number, line in enumerate(lines, 1):
        if re.match(r"\s*(\d+[ ,;\t]+){5}", line):
            raise InputError(f"{source}, line {number}: this looks like data, but the header is below.")


def _sheet(lines: list[str], start: int, end: int, source: str, options: ReadOptions) -> Sheet:
    found = _HEADER.match(lines[start])
    assert found
    separator = found[2]

    def cells_of(line: str) -> list[str]:
        return split_line(line.replace("\t", " ").strip() if separator == " " else line, separator)

    header = _named(cells_of(lines[start].replace("#", "", 1)), f"{source}, line {start + 1}")
    units: list[str] = []
    rows: dict[int, list[str]] = {}
    for number in range(start + 1, end):
        line = lines[number].lstrip(' "')
        if re.match(r"#? ?(yr|text)\b", line, re.I) and not rows:
            units = cells_of(lines[number].replace("#", "", 1))
        elif line.strip(' \t,;|"') and not line.startswith("#"):
            rows[number + 1] = cells = cells_of(lines[number])
            if separator != " " and lines[number].count(separator) >= len(header) - 1:
                cells += [""] * (len(header) - len(cells))
            if len(cells) != len(header):
                cause = "The file may be cut short" if len(cells) < len(header) else "Each needs a name in the header"
                raise InputError(
                    f"{source}, line {number + 1}: {len(cells)} values for {len(header)} columns. {cause}."
                )
    sheet = Sheet.of_rows(source, options, header, rows, start + 1)
    sheet.gaps = ("MM", "mm")
    if len(units) == len(header):
        sheet.units |= dict(zip(sheet.columns, units, strict=True))
    return sheet


def _named(header: list[str], where: str) -> list[str]:
    """The month and the minute differ only in their case, so the parts of the time go by their order."""
    lower = [name.lower() for name in header]
    first = next((index for index, name in enumerate(lower) if name in ("yy", "yyyy")), 0)
    parts = {"mm": "minute", "mn": "minute", "ss": "second"}
    if lower[first + 1 : first + 4] not in (["mm", "dd", "hh"], ["mm", "dd", "hhmm"]):
        raise InputError(f"{where}: the time's columns are not YY MM DD hh, set apart by one kind of separator.")
    names = ["station" if name.lower() == "stn" else name for name in header[:first]]
    names += ["year", "month", "day", "hhmm" if lower[first + 3] == "hhmm" else "hour"]
    return names + [parts.get(name.lower(), name) for name in header[first + 4 :]]


_RANGES = {
    "year": (0, 9999), "month": (1, 12), "day": (1, 31), "hour": (0, 24), "minute": (0, 59), "second": (0, 60),
    "hhmm": (0, 2400),
}  # fmt: skip


def _variables(sheet: Sheet) -> list[str]:
    return [key for key in sheet.columns if key not in (*_RANGES, *_PLACES, *_LABELS, "station", "t")]


def _times(sheet: Sheet, numbers: Numbers) -> Array:
    """In UTC, as all of NDBC's files are."""
    parts = {}
    for key, (lowest, highest) in _RANGES.items():
        values = numbers.read(key) if key in sheet.columns else np.zeros(len(sheet.columns["year"]))
        if (wrong := ~((values >= lowest) & (values <= highest) & (values == np.round(values)))).any():
            sheet.refuse(key, wrong.argmax(), f"which is not a whole number from {lowest} to {highest}")
        parts[key] = values.astype(int)
    years = np.where(parts["year"] < 100, _FIRST_YEAR + (parts["year"] - _FIRST_YEAR) % 100, parts["year"])
    months = (12 * (years - 1970) + parts["month"] - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (parts["day"] - 1).astype("timedelta64[D]")
    if (wrong := days.astype("datetime64[M]") != months).any():
        sheet.refuse("day", wrong.argmax(), "which is no day of that month")
    if (wrong := parts["hhmm"] % 100 > 59).any():
        sheet.refuse("hhmm", wrong.argmax(), "which is no time of day")
    minutes = 60 * (parts["hour"] + parts["hhmm"] // 100) + parts["minute"] + parts["hhmm"] % 100
    return days.astype("datetime64[us]") + (60 * minutes + parts["second"]).astype("timedelta64[s]")


def _values(sheet: Sheet, numbers: Numbers, key: str) -> Array:
    values = numbers.read(key)
    if key in _COLUMNS or _FREQUENCY.fullmatch(key):
        marks = _COLUMNS[key][1] if key in _COLUMNS else (999,)
        return np.where(np.isin(values, [*marks, *sheet.options.missing_numbers]), np.nan, values)
    return without_marks(values, sheet, sheet.spelt[key], smallest=360 if key in _PLACES else 0)
