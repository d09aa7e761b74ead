"""Tables as CSV text."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

_BLOCK_ROWS = 100_000


def csv_text(table: pd.DataFrame) -> Iterator[str]:
    """A block of rows at a time. Dates are ISO 8601 in UTC, and gaps are empty."""
    if "time" in table and table["time"].dtype.kind == "M":
        times = table["time"].to_numpy().astype("datetime64[us]")
        whole = (np.isnat(times) | (times == times.astype("datetime64[s]"))).all()
        table = table.assign(time=np.where(np.isnat(times), "", np.datetime_as_string(times, "s" if whole else "us")))
    for start in range(0, max(len(table), 1), _BLOCK_ROWS):
        yield table.iloc[start : start + _BLOCK_ROWS].to_csv(index=False, header=not start, lineterminator="\n")
