"""The US Geological Survey's RDB tables. Each site has its own comments, header and row of column widths."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from assim.errors import InputError
from assim.readers.dates import take_times
from assim.readers.delimited import split_line
from assim.readers.numbers import Numbers
from assim.readers.options import ReadOptions, option
from assim.readers.sheet import Sheet
from assim.readers.variables import Wanted, chosen, stacked
from assim.support.arrays import Array

_HEADER = re.compile(r'[ "]*(?:agency_cd|site_no)[ "]*([\t,;|])', re.I)
_WIDTH = re.compile(r"\d*[sdn]", re.I)
_SERIES = re.compile(r"#\W*(\d+)\W+(\d{5})(?:\W+(\d{5}))?\W+([A-Za-z].*)")
_HOURS_EAST = {
    "UTC": 0, "GMT": 0, "AST": -4, "ADT": -3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6,
    "PST": -8, "PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10, "HDT": -9, "SST": -11, "GST": 10, "CHST": 10,
}  # fmt: skip
# What stands in place of a value: ice, a failure of equipment, backwater, the season and so on.
_GAPS = ("Ice", "Eqp", "Bkw", "Ssn", "Dis", "Dry", "ZFl", "ZFL", "Fld", "Mnt", "Pr", "Rat", "Nd", "Tst", "Pmp", "***")
_NO_VALUE = -999999
# Beside a value, those marks disqualify it. So do "erroneous", and "less than" or "greater than" this.
_POOR = frozenset([*(mark.lower() for mark in _GAPS), "x", "<", ">"])
_UNITS = {
    "cubic feet per second": "ft3/s", "cubic meters per second": "m3/s", "feet per second": "ft/s",
    "meters per second": "m/s", "miles per hour": "mile/hour", "degrees celsius": "degC", "degrees fahrenheit": "degF",
    "milligrams per liter": "mg/L", "micrograms per liter": "ug/L", "microsiemens per centimeter": "uS/cm",
    "millimeters of mercury": "mmHg", "parts per thousand": "ppt", "acre-feet": "acre_foot", "square feet": "ft2",
    "millibars": "hPa", "millimeters": "mm", "centimeters": "cm", "percent": "percent", "inches": "inch", "feet": "ft",
    "meters": "m",
}  # fmt: skip
# For a file whose comments are gone, and for peaks and groundwater levels, whose comments have no list.
_USUAL_UNITS = {"00060": "ft3/s", "00065": "ft", "00010": "degC", "00045": "inch", "72019": "ft"}
_USUAL_UNITS |= {"peak_va": "ft3/s", "discharge_va": "ft3/s", "gage_ht": "ft", "gage_height_va": "ft", "lev_va": "ft"}
_PLACES = {"dec_lat_va": "lat", "dec_long_va": "lon"}
_MOST_COMMENTS = 20_000


def is_rdb(lines: list[str]) -> bool:
    for number, line in enumerate(lines[:_MOST_COMMENTS]):
        if found := _HEADER.match(line):
            names = split_line(line.lower(), found[1])
            below = next((row for row in lines[number + 1 : number + 5] if row.strip()), "")
            qualified = "datetime" in names and not set(names).isdisjoint(f"{name}_cd" for name in names)
            return qualified or _are_widths(split_line(below, found[1]))
    return False


def _are_widths(cells: list[str]) -> bool:
    return bool(cells) and all(map(_WIDTH.fullmatch, cells))


def read_rdb(lines: list[str], source: str, options: ReadOptions, wanted: Wanted | None) -> pd.DataFrame:
    """A series such as 69928_00060 may also be asked for as 00060, which then stands for that of every site."""
    starts = [number for number, line in enumerate(lines) if _HEADER.match(line)]
    for number, line in enumerate(lines[: starts[0]], 1):
        if re.match(r'"?USGS"?[\t,;|]"?\d+"?[\t,;|]', line):
            raise InputError(f"{source}, line {number}: this looks like data, but the header is below.")
    options = options.model_copy(update={"calendar": None})  # Gauges keep the real one, whatever the state's is.
    sites = [
        _sheet(lines, start, end, source, options) for start, end in zip(starts, [*starts[1:], len(lines)], strict=True)
    ]
    described = {
        "_".join(filter(None, found.groups()[:3])).lstrip("0"): found[4]
        for line in lines
        if (found := _SERIES.match(line.lstrip('"')[:500]))
    }
    names = chosen([_name(sheet.spelt[key], wanted) for sheet, keys in sites for key in keys], wanted, source)
    parts = []
    for sheet, keys in sites:
        if not (keys := [key for key in keys if _name(sheet.spelt[key], wanted) in names]):
            continue
        numbers = Numbers(sheet)
        shared = {"time": _times(sheet)}
        shared |= {column: numbers.read(key) for key, column in _PLACES.items() if key in sheet.columns}
        if "site_no" in sheet.columns:  # A spreadsheet drops the zero in front.
            shared["station"] = np.array(
                [no.zfill(8) if no.isdigit() else no for no in sheet.columns["site_no"]], object
            )
        for key in keys:
            variable = _name(sheet.spelt[key], wanted)
            if key == "result_va" and "parm_cd" in sheet.columns:
                raise InputError(f"{source} has samples of several parameters in one column. Export a column for each.")
            part = pd.DataFrame(shared | _series(sheet, numbers, key))
            parts.append(part.assign(variable=variable, units=_unit(key, described.get(key.lstrip("0"), ""))))
    return stacked(parts, {}, [note for sheet, _ in sites for note in sheet.notes])


def _name(column: str, wanted: Wanted | None) -> str:
    code = column.partition("_")[2]
    return code if wanted and code[:5].isdigit() and not wanted(column) and wanted(code) else column


def _sheet(lines: list[str], start: int, end: int, source: str, options: ReadOptions) -> tuple[Sheet, list[str]]:
    """One site's table, and its columns of values."""
    found = _HEADER.match(lines[start])
    assert found
    separator = found[1]
    header = split_line(lines[start], separator)
    widths: list[str] = []
    rows: dict[int, list[str]] = {}
    for number in range(start + 1, end):
        line = lines[number]
        if not line.strip(' \t,;|"') or line.lstrip(' "').startswith("#"):
            continue
        cells = split_line(line, separator)
        if not rows and _are_widths(cells):
            widths = cells
            continue
        # Editors trim the empty cells at a line's end, so only a last line with no end is surely cut.
        cut = number == len(lines) - 1 and line.count(separator) < len(header) - 1
        if cut or line.count('"') % 2 or not min(3, len(header)) <= len(cells) <= len(header):
            raise InputError(
                f"{source}, line {number + 1}: {len(cells)} values for {len(header)} columns. The file may be damaged "
                "or cut short."
            )
        rows[number + 1] = cells + [""] * (len(header) - len(cells))
    sheet = Sheet.of_rows(source, options, header, rows, start + 1)
    sheet.gaps = _GAPS
    numeric = {key for key, width in zip(sheet.columns, widths, strict=False) if width[-1] in "nN"}
    keys = [
        key
        for key in sheet.columns
        if (key in numeric or key.endswith("_va") or f"{key}_cd" in sheet.columns)
        and key not in (*_PLACES, "site_no", "datetime")
    ]
    return sheet, keys


def _times(sheet: Sheet) -> Array:
    """In UTC. Each row states its own zone, which settles the hour that the clocks pass twice."""
    key = next((key for key in sheet.columns if key == "datetime" or key.endswith("_dt")), None)
    if key is None:
        raise InputError(f"{sheet.source} has no column of times, such as datetime. It may be a list of sites.")
    texts = sheet.columns[key]
    if (clocks := sheet.columns.get(f"{key.removesuffix('_dt')}_tm")) is not None:
        texts = np.array([f"{day} {clock}".strip() for day, clock in zip(texts, clocks, strict=True)], object)

    def read(rows: Array, zone: str | None) -> Array:
        assert sheet.lines is not None
        options = sheet.options.model_copy(update={"time_zone": zone})
        own = replace(sheet, options=options, lines=sheet.lines[rows], units={}, spelt={"datetime": sheet.spelt[key]})
        own.columns = {"datetime": texts[rows]}
        times = take_times(own, Numbers(own))["time"]
        if times.dtype.kind != "M" and len(times):
            sheet.refuse(key, rows.argmax(), "which is not a date such as 2001-03-04")
        return times.astype("datetime64[us]")

    hours = _hours_east(sheet)
    hours[[bool(re.search(r":\d\d ?(Z|UTC|[+-]\d\d:?\d\d)$", text)) for text in texts]] = 0  # It has its own offset.
    zoned = ~np.isnan(hours)
    times = np.full(len(texts), "NaT", "datetime64[us]")
    times[zoned] = read(zoned, None) - (60 * hours[zoned]).astype(int).astype("timedelta64[m]")
    times[~zoned] = read(~zoned, sheet.options.time_zone)
    if not zoned.all() and not sheet.options.time_zone:
        sheet.notes.append(
            "USGS's times with no tz_cd are the site's own, and are read as UTC. A daily value stands at its day's "
            f"00:00. To shift them, name the zone, as in {option('time_zone', 'America/New_York')}."
        )
    return times


def _hours_east(sheet: Sheet) -> Array:
    """Each row's offset from UTC, or NaN."""
    assert sheet.lines is not None
    key = next((key for key in sheet.columns if key.endswith(("tz_cd", "time_datum_cd"))), None)
    if key is None:
        return np.full(len(sheet.lines), np.nan)
    codes, zones = pd.factorize(sheet.columns[key])
    hours = np.full(len(zones), np.nan)
    for code, zone in enumerate(zones):
        if offset := re.fullmatch(r"([+-])([01]\d):?([0-5]\d)", zone):
            hours[code] = int(f"{offset[1]}1") * (int(offset[2]) + int(offset[3]) / 60)
        elif zone.upper() in _HOURS_EAST:
            hours[code] = _HOURS_EAST[zone.upper()]
        elif zone:
            sheet.refuse(key, np.argmax(codes == code), "which is no known time zone. Write its offset, such as +02:00")
    return hours[codes]


def _series(sheet: Sheet, numbers: Numbers, key: str) -> dict[str, Array]:
    """The values, with their qualifiers as `qc`. A mark that stands for a value is kept there too."""
    cells, values = sheet.columns[key], numbers.read(key)
    values[np.isin(values, [_NO_VALUE, *sheet.options.missing_numbers])] = np.nan
    qualifiers = sheet.columns.get(f"{key.removesuffix('_va')}_cd", np.full(len(cells), "", object))
    marked = pd.Series(cells).isin(_GAPS).to_numpy()
    if marked.any():
        marks = ", ".join(sorted(set(cells[marked])))
        sheet.notes.append(f"{marks} in '{sheet.spelt[key]}' is read as a gap, {marked.sum()} times.")
    codes, distinct = pd.factorize(qualifiers)
    poor = np.array([not _POOR.isdisjoint(re.split(r"[\s:,;]+", text.lower())) for text in distinct], bool)[codes]
    return {"value": values, "qc": np.where(marked, cells, qualifiers), "poor": poor | marked}


def _unit(key: str, description: str) -> str:
    """From a description such as "Temperature, water, degrees Celsius (Mean)"."""
    phrases = [phrase.strip(' "\t') for phrase in re.split(r"[,;\t]", re.sub(r"[(\[][^()\[\]]*[)\]]", "", description))]
    phrases = [phrase for phrase in phrases[1:] if phrase]
    for phrase in phrases:
        for words, unit in _UNITS.items():
            if re.match(rf"(in )?{words}\b(?! per)", phrase, re.I):
                return unit
    usual = next((_USUAL_UNITS[part] for part in (key, *key.split("_")[1:2]) if part in _USUAL_UNITS), "")
    return usual or (phrases[-1] if phrases else "")  # A unit that can't be converted is refused, not passed over.
