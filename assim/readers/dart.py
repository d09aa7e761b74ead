"""DART's observation sequences, in ASCII."""

import math
import re
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from assim.errors import InputError
from assim.support.text import read_text

_MISSING = -888888.0
_VERTICAL = {-1: "elevation", 1: "level", 2: "pressure", 3: "height", 4: "scale_height"}
_UNITS = {"elevation": "m", "pressure": "Pa", "height": "m", "depth": "m"}
# DART's ocean converters store positive depths under the code for heights.
_IN_THE_SEA = ("ADCP", "APB", "ARGO", "BOTTLE", "CTD", "DRIFTER", "FLOAT", "GLIDER", "MBT", "MOORING", "XBT", "XCTD")
# The file names no calendar. Models with one count days from 1601, and others from about 0.
_FIRST_DATED_DAY = 100_000


class _Lines:
    def __init__(self, path: Path) -> None:
        self.path, self.text, self.at = path, read_text(path).split("\n"), 0

    def fail(self, complaint: str) -> NoReturn:
        raise InputError(f"{self.path}, line {min(self.at, len(self.text))}: {complaint}")

    def take(self, what: str) -> str:
        """The next line that is not blank."""
        while self.at < len(self.text):
            self.at += 1
            if line := self.text[self.at - 1].strip():
                return line
        self.at = len("\n".join(self.text).rstrip().split("\n"))
        self.fail(f"the file ends where {what} should follow. It is cut short.")

    def match(self, pattern: str, what: str) -> re.Match[str]:
        line = self.take(what)
        return re.fullmatch(pattern, line) or self.fail(f"{line[:60]!r} stands where {what} should.")

    def numbers(self, count: int, what: str) -> list[float]:
        """Fortran may spread them over several lines."""
        values: list[float] = []
        while len(values) < count:
            line = self.take(what)
            try:
                values += [float(word) for word in line.replace("D", "E").replace(",", " ").split()]
            except ValueError:
                self.fail(f"{line[:60]!r} stands where {what} should.")
        if len(values) > count:
            self.fail(f"{len(values)} numbers stand where {what} should.")
        return [math.nan if value == _MISSING else value for value in values]

    def skip_to_time(self) -> None:
        """Pass what some types add, such as a ray's geometry. A record ends with its time and its variance."""
        filled = []
        for index in range(self.at, len(self.text)):
            if (line := self.text[index].lstrip()).startswith("OBS "):
                break
            filled += [index] if line else []
        self.at = filled[-2] if len(filled) > 1 else self.at


def read_dart(path: Path) -> pd.DataFrame:
    lines = _Lines(path)
    lines.match("obs_sequence", "'obs_sequence'")
    lines.match("obs_(type|kind)_definitions", "'obs_type_definitions'")
    count = int(lines.match(r"\d+", "the number of types")[0])
    types = {int(found[1]): found[2] for found in (lines.match(r"(\d+)\s+(\S+)", "a type") for _ in range(count))}
    copies, flags = map(int, lines.match(r"num_copies:\s*(\d+)\s+num_qc:\s*(\d+)", "'num_copies'").groups())
    total = int(lines.match(r"num_obs:\s*(\d+)\s+max_num_obs:\s*\d+", "'num_obs'")[1])
    names = [lines.take("a copy's name").lower() for _ in range(copies + flags)]
    observed = next((n for n, name in enumerate(names[:copies]) if "observation" in name), None)
    if observed is None:
        lines.fail("no copy is named 'observation', so the file holds no observed values.")
    lines.match(r"first:\s*-?\d+\s+last:\s*-?\d+", "'first' and 'last'")

    rows, widths = [], []
    for number in range(1, total + 1):
        lines.match(r"OBS\s*\d+", f"observation {number} of {total}")
        values = lines.numbers(copies + flags, "a value")
        rows.append(
            {"value": values[observed], **({"qc": values[copies]} if flags else {}), **_definition(lines, types)}
        )
        widths.append(len(lines.text[lines.at - 1].rstrip()))
    if lines.at == len(lines.text) and widths[1:] and widths[-1] < min(widths[:-1]):
        lines.fail("the file ends inside a number. It is cut short.")
    if "".join(lines.text[lines.at :]).strip():
        lines.take("more")
        lines.fail(f"there is more than the {total} observations that the header counts.")

    table = pd.DataFrame(rows, columns=None if rows else ["time", "variable", "value", "std"])
    if "lat" in table and table["time"].min() >= _FIRST_DATED_DAY * 86400:
        table["time"] = np.datetime64("1601-01-01", "us") + table["time"].to_numpy().astype("timedelta64[s]")
    else:
        table["time"] = table["time"] / 86400
    table.attrs["units"] = {name: unit for name, unit in _UNITS.items() if name in table}
    return table


def _definition(lines: _Lines, types: dict[int, str]) -> dict[str, Any]:
    lines.numbers(3, "the links to other observations")
    lines.match("obdef", "'obdef'")
    on_sphere = lines.match("loc1d|loc3d", "'loc1d' or 'loc3d', the kinds of location that can be read,")[0] == "loc3d"
    place = lines.numbers(4 if on_sphere else 1, "the location")
    lines.match("kind", "'kind'")
    kind = int(lines.match(r"-?\d+", "the type's number")[0])
    if kind >= 0 and kind not in types:
        lines.fail(f"the type {kind} is not among those that the header defines.")
    row: dict[str, Any] = {"variable": types.get(kind, "IDENTITY")}
    if on_sphere:
        row |= {"lat": math.degrees(place[1]), "lon": math.degrees(place[0])}
        if vertical := _VERTICAL.get(place[3]):  # type: ignore[call-overload]
            row["depth" if vertical == "height" and row["variable"].split("_")[0] in _IN_THE_SEA else vertical] = place[
                2
            ]
    else:
        row["location"] = place[0]
    if kind < 0:  # It observes an element of DART's own state vector, counted from 1.
        row["state_element"] = -kind
    lines.skip_to_time()
    seconds, days = map(int, lines.match(r"(\d{1,5})\s+(\d{1,7})", "the time, as seconds and days,").groups())
    (variance,) = lines.numbers(1, "the error's variance")
    if variance < 0:
        lines.fail(f"the error's variance is {variance:g}, but can't be negative.")
    return row | {"time": 86400 * days + seconds, "std": math.sqrt(variance)}
