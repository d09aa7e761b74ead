"""Splitting a CSV file into its header and cells."""

import csv
import itertools
import re
from collections.abc import Callable, Iterator

import numpy as np

from assim.errors import InputError
from assim.readers.options import ReadOptions, option
from assim.readers.sheet import DATE_PARTS, GAPS, KNOWN, LABELS, POSITIONS, TIME_NAMES, Sheet, key_of
from assim.readers.variables import Wanted
from assim.support.arrays import Array
from assim.support.csv_writing import unescaped
from assim.support.text import UNREADABLE

HEADER_LINES = 500
_BLOCK_ROWS = 4096  # Small blocks spare Python's garbage collector.
_NUMBER_OR_DATE = re.compile(r"[+-]?[.,]?\d")


def split_sheet(lines: list[str], source: str, options: ReadOptions, expected: Wanted | None) -> Sheet:
    """The header is the line with most column names that are known, or `expected`."""
    start, separator, header = _find_header(lines, expected or (lambda name: False), source)
    numbers, cells = map(np.concatenate, zip(*_blocks(lines, start, separator, header, source), strict=True))
    sheet = Sheet(source, options, numbers)
    if UNREADABLE in "".join(header):
        raise InputError(f"{source}, line {start + 1}: the header is in an unknown code page. {_NAME_IT}.")
    for number, (name, column) in enumerate(zip(header, cells.T, strict=True), 1):
        if name or column.any():
            sheet.add(name or f"column_{number}", column, f"{source}, line {start + 1}")
    for name, column in sheet.columns.items():
        if UNREADABLE in "".join(column):
            row = next(row for row, cell in enumerate(column) if UNREADABLE in cell)
            sheet.refuse(name, row, f"which is in an unknown code page. {_NAME_IT}")
    _take_units_row(sheet)
    return sheet


_NAME_IT = f"Save the file as UTF-8, or name its encoding, as in {option('encoding', 'cp1251')}"


def split_line(line: str, separator: str) -> list[str]:
    """A line's cells, without the empty ones at its end."""
    try:
        cells = [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
    except csv.Error:
        return []
    while cells and not cells[-1]:
        cells.pop()
    return list(map(unescaped, cells))


def _find_header(lines: list[str], expected: Callable[[str], bool], source: str) -> tuple[int, str, list[str]]:
    best: tuple[tuple[int, int], int, str, list[str]] = ((0, 0), 0, "", [])
    for separators in (",;\t|", " "):
        for (start, line), separator in itertools.product(enumerate(lines[:HEADER_LINES]), separators):
            header = split_line(line[:100_000].lstrip("#% "), separator)
            if len(header) > 1 or (separator == " " and line.strip()):
                known = sum(key_of(name) in KNOWN or expected(key_of(name)) for name in header)
                if not known or known < best[0][0]:
                    continue
                # A line such as "Date: 2001-03-04" or "Time in UTC" above the table is no header.
                below = next((row for row in lines[start + 1 : start + 50] if split_line(row, separator)), line)
                score = (known, (not line.startswith("#")) + (len(split_line(below, separator)) == len(header)))
                if score > best[0] and not all(map(_NUMBER_OR_DATE.match, header[1:] or ["a"])):
                    best = (score, start, separator, header)
        if best[3]:
            break
    _, start, separator, header = best
    if not header:
        raise InputError(
            f"{source} has no header line with a column such as time, lat, lon or value, set apart by commas, "
            "semicolons, tabs or spaces."
            if any(map(str.strip, lines))
            else f"{source} is empty."
        )
    for number, line in enumerate(lines[:start], 1):
        cells = split_line(line, separator)
        if len(cells) == len(header) > 1 and 2 * sum(bool(_NUMBER_OR_DATE.match(cell)) for cell in cells) > len(cells):
            raise InputError(
                f"{source}, line {number}: this looks like data, but the header is below, on line {start + 1}."
            )
    return start, separator, header


def _blocks(
    lines: list[str], start: int, separator: str, header: list[str], source: str
) -> Iterator[tuple[Array, Array]]:
    """Line numbers (r,) and cells (r, columns). Blank rows, comments and repeats of the header are passed over."""
    width, labelled = len(header), key_of(header[0]) in LABELS
    escapes = any("'" in line for line in lines)  # Most files are spared a look at every cell.

    def uncommented(line: str) -> str:
        # A station may be called #12, and a spreadsheet's gap is #N/A.
        data = line.startswith("#N/A") or (labelled and line[1:2].isalnum())
        return f"{line}\n" if data or line[0] == "`" != line[2:3] else "\n"

    body = (uncommented(line) if line[:1] in ("#", "`") else f"{line}\n" for line in lines[start + 1 :])
    reader, rows = csv.reader(body, delimiter=separator, skipinitialspace=True, strict=True), [header]
    while rows:
        first, rows, failure = start + 2 + reader.line_num, [], None
        try:
            rows.extend(itertools.islice(reader, _BLOCK_ROWS))
        except csv.Error as error:
            failure = error
        numbers = first + np.arange(len(rows) + 1)
        if numbers[-1] != start + 2 + reader.line_num:  # A quoted cell has line breaks.
            numbers[1:] += np.cumsum(["".join(row).count("\n") for row in rows], dtype=int)
        for index in np.flatnonzero(np.fromiter(map(len, rows), int, len(rows)) != width):
            row = rows[index]
            if "".join(row if len(row) < width else row[width:]).strip():
                cause = "The file may be cut short" if len(row) < width else f"A value may hold a '{separator}'"
                raise InputError(f"{source}, line {numbers[index]}: {len(row)} values for {width} columns. {cause}.")
            rows[index] = (row + [""] * width)[:width]
        if failure:
            raise InputError(
                f"{source}, line {numbers[-1]}: a quote is not closed, or the line is damaged ({failure})."
            )
        texts = map(str.strip, itertools.chain.from_iterable(rows))
        cells = np.fromiter(map(unescaped, texts) if escapes else texts, object).reshape(-1, width)
        odd = np.flatnonzero((cells[:, 0] == "") | (cells[:, 0] == header[0]))
        idle = odd[(cells[odd] == "").all(axis=1) | (cells[odd] == np.array(header, object)).all(axis=1)]
        yield np.delete(numbers[:-1], idle), np.delete(cells, idle, axis=0)


def _take_units_row(sheet: Sheet) -> None:
    """A first row with words where times and positions should be holds the units."""
    if sheet.lines is None or not len(sheet.lines):
        return
    first = {name: cells[0] for name, cells in sheet.columns.items()}
    placed = [cell for name, cell in first.items() if name in (*TIME_NAMES, "date", *DATE_PARTS, *POSITIONS)]
    words = [cell for name, cell in first.items() if name not in LABELS and cell.lower() not in GAPS]
    dated = any(re.search(r"\d{4}", cell) and " since " not in cell for cell in placed)
    if (
        placed
        and not dated
        and not any(map(_NUMBER_OR_DATE.match, placed))
        and (not all(map(_NUMBER_OR_DATE.match, words)) or set(first.values()) <= {"-", ""})
    ):
        sheet.units |= {name: cell.strip("()[]") for name, cell in first.items() if cell.lower() not in GAPS}
        sheet.columns = {name: cells[1:] for name, cells in sheet.columns.items()}
        sheet.lines = sheet.lines[1:]
