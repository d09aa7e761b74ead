"""Tables as CSV text."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

_BLOCK_ROWS = 100_000
# Apostrophes in front count for nothing, so a cell that only looks escaped gets one more and loses no real one.
_FORMULA = re.compile(r"[\s']*[=+@\t\n-]")
_NUMBER = re.compile(r"[ ']*[+-][.,]?[0-9][0-9., ]*([eE][+-]?[0-9]+)?")


def _needs_escape(cell: str) -> bool:
    return bool(_FORMULA.match(cell)) and not _NUMBER.fullmatch(cell)


def _escaped(cell: object) -> str:
    """The cell with an apostrophe in front, if a spreadsheet could take it for a formula."""
    # A carriage return is not always quoted, and would start a new row. Neither it nor trailing space is read back.
    text = str(cell).rstrip().replace("\r\n", "\n").replace("\r", "\n")
    return f"'{text}" if _needs_escape(text) else text


def unescaped(cell: str) -> str:
    """The cell without the apostrophe that `csv_text` adds. Any other apostrophe stays."""
    return cell[1:] if cell.startswith("'") and _needs_escape(cell[1:]) else cell


def csv_text(table: pd.DataFrame) -> Iterator[str]:
    """A block of rows at a time. Dates are ISO 8601 in UTC, gaps are empty, and no text can act as a formula."""
    texts = [name for name, dtype in table.dtypes.items() if dtype.kind not in "fiubM"]
    for name in [
        name for name in ("time", "time_start", "time_stamp") if name in table and table[name].dtype.kind == "M"
    ]:
        times = table[name].to_numpy().astype("datetime64[us]")
        whole = (np.isnat(times) | (times == times.astype("datetime64[s]"))).all()
        table = table.assign(
            **{name: np.where(np.isnat(times), "", np.datetime_as_string(times, "s" if whole else "us"))}
        )
    for start in range(0, max(len(table), 1), _BLOCK_ROWS):
        block = table.iloc[start : start + _BLOCK_ROWS].copy()
        for name in texts:
            block[name] = block[name].map(_escaped, na_action="ignore")
        yield block.rename(columns=_escaped).to_csv(index=False, header=not start, lineterminator="\n")


def write_csv(table: pd.DataFrame, path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        file.writelines(csv_text(table))
