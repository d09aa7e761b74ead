"""The time of one analysis of a dense swath in super-observations, at two sizes."""

import time

import numpy as np
import pandas as pd
import xarray as xr

import assim


def seconds(rows: int) -> float:
    """With 25 rows for each cell, and 10 members."""
    rng, side = np.random.default_rng(0), round((rows / 25) ** 0.5)
    grid = {"lat": np.linspace(-30, 30, side), "lon": np.linspace(0, 60, side)}
    members = xr.DataArray(rng.normal(size=(10, side, side)), grid, ("member", *grid), "a")
    columns = {"lat": rng.uniform(-30, 30, rows), "lon": rng.uniform(0, 60, rows), "value": rng.normal(size=rows)}
    start = time.process_time()
    assim.analyze(members, pd.DataFrame(columns), std=1.0, super_observations=True)
    return time.process_time() - start


if __name__ == "__main__":
    seconds(1000)  # for the imports
    for count in (100_000, 1_000_000):
        print(f"{count:>9,} rows: {seconds(count):.2f} s of processor time")
