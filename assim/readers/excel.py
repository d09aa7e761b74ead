"""A sheet of an Excel workbook as the lines of a CSV, so that both are understood alike."""

import csv
import io
import warnings
import zipfile
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import Any

from assim.errors import InputError, suggest
from assim.readers.extras import extra_module
from assim.readers.options import ReadOptions, option
from assim.support.limits import require_memory

_MEMORY_FOR_A_BYTE = 4  # of the unpacked XML


def excel_lines(path: Path, options: ReadOptions) -> list[str]:
    """One line for each of the sheet's rows."""
    try:
        with zipfile.ZipFile(path) as archive:
            sizes = {entry.filename: entry.file_size for entry in archive.infolist()}
    except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError):
        raise InputError(f"{path} is a spreadsheet or an archive that is damaged or cut short.") from None
    if "xl/workbook.xml" not in sizes:
        raise InputError(f"{path} is an archive, or a spreadsheet of another kind. Save the table as .xlsx or CSV.")
    openpyxl = extra_module("openpyxl", path, "an Excel workbook")
    require_memory(_MEMORY_FOR_A_BYTE * sum(sizes.values()), f"Reading {path}", "Split it, or use NetCDF.")
    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions
            return _chosen_sheet(openpyxl.load_workbook(file, read_only=True, data_only=True), path, options)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl's parsers raise errors of many kinds.
        raise InputError(f"{path} is an Excel workbook that can't be read: {error}") from None


def _chosen_sheet(book: Any, path: Path, options: ReadOptions) -> list[str]:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if options.sheet is not None:
        if options.sheet not in sheets:
            raise InputError(f"{path} has no sheet '{options.sheet}'. {suggest(options.sheet, sheets)}")
        return _lines(sheets[options.sheet], options)
    filled = [
        title
        for title, sheet in sheets.items()
        if sheet.sheet_state == "visible" and any(cell is not None for row in _rows(sheet) for cell in row)
    ]
    if len(filled) > 1:
        raise InputError(f"{path} has the sheets {', '.join(filled)}. Name one, as in {option('sheet', filled[0])}.")
    return _lines(sheets[filled[0]], options) if filled else []


def _rows(sheet: Any) -> Any:
    sheet.reset_dimensions()  # Some programs state a wrong size.
    return sheet.iter_rows(values_only=True)


def _lines(sheet: Any, options: ReadOptions) -> list[str]:
    rows = [[_text(cell, options.decimal or ".") for cell in row] for row in _rows(sheet)]
    width = max(map(len, rows), default=0)
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(row + [""] * (width - len(row)) for row in rows)
    return text.getvalue().split("\n")


def _text(cell: Any, decimal: str) -> str:
    if isinstance(cell, datetime):  # A date alone may be followed by a column of times of day.
        return cell.date().isoformat() if cell.time() == time() else cell.isoformat()
    if isinstance(cell, timedelta):
        return str(cell)
    if isinstance(cell, float):  # With a fourth decimal, 1.234 can't be taken for 1234.
        text = repr(cell)
        return (f"{text}0" if text[-4:-3] == "." and "e" not in text else text).replace(".", decimal)
    return "" if cell is None else " ".join(str(cell).split())
