"""Seconds to read CSV rows. Usage: python benchmarks/reading.py [ROWS ...]"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import assim


def write_rows(path: Path, count: int) -> None:
    rng = np.random.default_rng(0)
    columns = {
        "time": np.datetime64("2001-01-01") + rng.integers(10 * 86400, size=count) * np.timedelta64(1, "s"),
        "station": np.char.add("buoy", rng.integers(1000, size=count).astype(str)),
        "lat": rng.uniform(-80, 80, count),
        "lon": rng.uniform(-180, 180, count),
        "sst (degC)": np.where(rng.random(count) < 0.01, np.nan, rng.normal(15, 5, count)),
    }
    pd.DataFrame(columns).to_csv(path, index=False, float_format="%.4f")


def main(counts: list[int]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        for count in counts:
            write_rows(path := Path(folder) / "rows.csv", count)
            start = time.perf_counter()
            assim.Observations(assim.read_observations(path), std=0.5)
            print(f"{count:>10,} rows: {time.perf_counter() - start:6.2f} s", flush=True)


if __name__ == "__main__":
    main([int(count) for count in sys.argv[1:]] or [1000, 100_000, 1_000_000])
