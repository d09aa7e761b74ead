"""Seconds to read CSV rows and locate them on a grid. Usage: python benchmarks/reading.py [ROWS ...]"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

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


def grids() -> dict[str, xr.DataArray]:
    lat, lon = np.linspace(-85, 85, 341), np.arange(0, 360, 0.5)
    regular = xr.DataArray(np.zeros((len(lat), len(lon))), {"lat": lat, "lon": lon}, name="sst", attrs={"units": "K"})
    north, east = np.meshgrid(lat, lon, indexing="ij")
    bent = {"lat": (("j", "i"), north + 2 * np.sin(np.radians(east))), "lon": (("j", "i"), east + north / 5)}
    return {"regular": regular, "curvilinear": xr.DataArray(regular.values, bent, ("j", "i"), "sst", regular.attrs)}


def main(counts: list[int]) -> None:
    times = pd.date_range("2001-01-01", periods=11)
    with tempfile.TemporaryDirectory() as folder:
        for count in counts:
            write_rows(path := Path(folder) / "rows.csv", count)
            start = time.perf_counter()
            observations = assim.Observations(assim.read_observations(path), std=0.5)
            figures = [f"{count:>10,} rows: read {time.perf_counter() - start:6.2f} s"]
            for name, grid in grids().items():
                start, error = time.perf_counter(), assim.Diagonal(std=1)
                assim.Problem(
                    model=abs, background=grid, background_error=error, observations=observations, times=times
                )
                figures.append(f"{name} {time.perf_counter() - start:6.2f} s")
            print(", ".join(figures), flush=True)


if __name__ == "__main__":
    main([int(count) for count in sys.argv[1:]] or [1000, 100_000, 1_000_000])
