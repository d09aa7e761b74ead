"""Numbers as people write them: either decimal mark, grouped thousands, and marks for gaps."""

import re
import unicodedata
from contextlib import suppress
from functools import cached_property

import numpy as np
import pandas as pd

from assim.readers.options import option
from assim.readers.sheet import GAPS, LABELS, Sheet
from assim.support.arrays import Array

_OTHER = {".": ",", ",": "."}
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?=[{mark}]?\d)([1-9]\d{{0,2}}([{other} ']\d{{3}})+|\d*)([{mark}]\d*)?([ed][+-]?\d+)?", re.I
    )
    for mark, other in _OTHER.items()
}
# A number that shows its decimal mark, unlike 1,234.
_TELLING = {
    mark: re.compile(rf"^[+-]?(?![1-9]\d{{0,2}}[{mark}]\d{{3}}$)[\d{other} ]*[{mark}]\d+([eE][+-]?\d+)?$", re.M)
    for mark, other in _OTHER.items()
}
_NEGATIVE_MARKS = [
    -99,
    -99.9,
    -99.99,
    -999,
    -999.9,
    -999.99,
    -9999,
    -9999.9,
    -9999.99,
    -99999,
    -999999,
    -888888,
    -32767,
    -32768,
]
_POSITIVE_MARKS = [999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999]
_HUGE_MARKS = [1e20, 1e30, 1e35, 1e36, 9.96921e36, -1e20, -1e30, -1e34]


class Numbers:
    """Reads a sheet's columns. The whole sheet decides what 1,234 means."""

    def __init__(self, sheet: Sheet) -> None:
        self._sheet = sheet

    @cached_property
    def _marks(self) -> set[str]:
        """The decimal marks that the sheet is seen to use."""
        sheet = self._sheet
        if sheet.options.decimal:
            return {sheet.options.decimal}
        texts = [
            "\n".join(cells) for name, cells in sheet.columns.items() if sheet.is_text(name) and name not in LABELS
        ]
        if not any("," in text for text in texts):
            return {"."}
        return {
            mark for mark, telling in _TELLING.items() if any(mark in text and telling.search(text) for text in texts)
        }

    def read(self, name: str) -> Array:
        """Floats, with NaN for gaps."""
        values, unread = self.attempt(name)
        if unread.any():
            cell = str(self._sheet.columns[name][unread.argmax()])[:60]
            marks = [*map(str, self._sheet.options.missing or ()), cell]
            remedy = option("missing", marks if marks[1:] else cell)
            self._sheet.refuse(name, unread.argmax(), f"which is not a number. If it marks a gap, pass {remedy}")
        return values

    def attempt(self, name: str) -> tuple[Array, Array]:
        """The numbers, and which cells are neither a number nor a gap."""
        sheet = self._sheet
        cells = sheet.columns[name]
        if not sheet.is_text(name):
            numeric = cells.dtype.kind in "fiub"
            return cells.astype(float) if numeric else np.full(len(cells), np.nan), np.full(len(cells), not numeric)
        text = "\n".join(cells)
        if "_" not in text and ("," not in self._marks or (self._marks == {","} and "." not in text)):
            with suppress(ValueError):  # The usual case, at speed.
                plain = np.array(text.replace(",", ".").split("\n"), object) if "," in self._marks else cells
                if len(plain) == len(cells):
                    return np.where(plain == "", "nan", plain).astype(float), np.zeros(len(cells), bool)
        codes, distinct = pd.factorize(cells)
        values = [self._one(cell, name, codes, code) for code, cell in enumerate(distinct)]
        return np.array(values, float)[codes], np.array([value is None for value in values], bool)[codes]

    def _one(self, cell: str, name: str, codes: Array, code: int) -> float | None:
        if self._sheet.is_gap(cell):
            return np.nan
        cell = unicodedata.normalize("NFKC", cell).lower()
        if cell.lstrip("+-") in ("inf", "infinity"):
            return float(cell)
        readings = {
            mark: float(re.sub(f"[{_OTHER[mark]} ']", "", cell).replace(",", ".").replace("d", "e"))
            for mark, pattern in _NUMBER.items()
            if pattern.fullmatch(cell)
        }
        if len(set(readings.values())) < 2:
            return next(iter(readings.values()), None)
        if "." in cell and "," not in self._marks:
            return readings["."]
        if len(self._marks) == 1 and ("," in cell or self._sheet.options.decimal):
            return readings[min(self._marks)]
        choices = " or ".join(f"{value:g}" for value in readings.values())
        self._sheet.refuse(
            name,
            np.argmax(codes == code),
            f"which may be {choices}. Name the decimal mark, as in {option('decimal', ',')}",
        )


def without_marks(values: Array, sheet: Sheet, name: str, smallest: float = 0.0, positive: bool = True) -> Array:
    """`values` with NaN for numbers such as -999, where these are clearly no values. The sheet's notes say so.

    Args:
        smallest: Marks of no more than this size are values, as longitudes are up to 360.
        positive: Whether 999 and the like may be marks too.
    """
    values = np.where(np.isin(values, sheet.options.missing_numbers), np.nan, values)
    with np.errstate(over="ignore"):
        marks32 = np.array([*_NEGATIVE_MARKS, *_HUGE_MARKS, *_POSITIVE_MARKS * positive], np.float32)
        suspect = np.isin(values.astype(np.float32), marks32) & (np.abs(values) > smallest)
    others = values[~suspect & np.isfinite(values)]
    if suspect.any() and not smallest:
        far = np.abs(values) > 3 * np.abs(others).max() if len(others) else np.abs(values) > 1e19
        suspect &= far | ((values < 0) & (others >= 0).all())
    if not suspect.any():
        return values
    found = " and ".join(f"{mark:g}" for mark in np.unique(values[suspect]))
    if (named := sheet.options.missing) is not None:
        if any(str(mark).lower() not in GAPS for mark in named):  # The user may have thought only of the others.
            sheet.notes.append(f"{found} in '{name}' is read as a value, since it is not among the marks of a gap.")
        return values
    sheet.notes.append(
        f"{found} in '{name}' is read as a gap, {suspect.sum()} times. To keep it, name the real marks, as in "
        f"{option('missing', 'NA')}."
    )
    return np.where(suspect, np.nan, values)
