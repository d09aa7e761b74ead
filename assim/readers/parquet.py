"""A Parquet file as a DataFrame."""

from pathlib import Path

import pandas as pd

from assim.errors import InputError
from assim.readers.extras import extra_module
from assim.support.limits import require_memory

_BYTES_A_CELL = 32


def read_parquet(path: Path) -> pd.DataFrame:
    parquet = extra_module("pyarrow.parquet", path, "a Parquet file")
    try:
        with parquet.ParquetFile(path) as stored:
            cells = stored.metadata.num_rows * stored.metadata.num_columns
        require_memory(_BYTES_A_CELL * cells, f"Reading {path}", "Split it.")
        with path.open("rb") as file:
            return pd.read_parquet(file, engine="pyarrow")
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Arrow and pandas raise errors of many kinds.
        raise InputError(f"{path} is a Parquet file that is damaged or cut short: {error}") from None
