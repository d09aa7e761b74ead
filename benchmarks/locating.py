"""Time and memory to locate as many rows as a grid has columns. Usage: python benchmarks/locating.py [ROWS ...]"""

import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import xarray as xr

import assim

LEVELS = 10


def nodes(count):
    side = round(count**0.5)
    north, east = np.meshgrid(np.linspace(-40, 40, side), np.linspace(0, 80, side), indexing="ij")
    return north + 2 * np.sin(np.radians(4 * east)), east + north / 5


def regular(count):
    side = round(count**0.5)
    return xr.DataArray(np.zeros((side, side)), {"lat": np.linspace(-40, 40, side), "lon": np.linspace(0, 80, side)})


def curvilinear(count):
    lat, lon = nodes(count)
    return xr.Dataset({"f": (("j", "i"), lat)}, {"lat": (("j", "i"), lat), "lon": (("j", "i"), lon)})


def mesh(count, on="node"):
    """Of `count` triangles."""
    lat, lon = nodes(count / 2)
    side = len(lat)
    corner = np.arange(side**2).reshape(side, side)[:-1, :-1].reshape(-1, 1)
    faces = np.vstack([corner + np.array([0, 1, side]), corner + np.array([1, side + 1, side])])
    coords = {"lat": ("node", lat.ravel()), "lon": ("node", lon.ravel())}
    coords["corners"] = (("face", "three"), faces, {"cf_role": "face_node_connectivity", "start_index": 0})
    return xr.Dataset({"f": (on, np.zeros(side**2 if on == "node" else len(faces)))}, coords)


def faces(count):
    return mesh(count, "face")


def terrain(count):
    """Curvilinear, with sigma levels under a surface that is part of the state."""
    state = curvilinear(count)
    attrs = {"standard_name": "ocean_sigma_coordinate", "formula_terms": "sigma: s eta: zeta depth: h"}
    sigma = xr.DataArray(np.linspace(-0.95, -0.05, LEVELS), dims="s", attrs=attrs)
    flat = 0 * state["f"]
    return xr.Dataset({"f": (sigma + flat).drop_attrs(), "zeta": flat}, {"s": sigma, "h": 200 + state["f"]})


def measure(grid, count):
    rng, state = np.random.default_rng(0), grid(count)
    rows = {"time": 0, "value": 0.0, "lat": rng.uniform(-37, 37, count), "lon": rng.uniform(9, 71, count)}
    rows |= {"depth": rng.uniform(0, 140, count), "variable": "f"} if grid is terrain else {}
    observations, error, build = assim.Observations(rows, std=1), assim.Diagonal(std=1), assim.Problem
    start = time.process_time()
    problem = build(model=abs, background=state, background_error=error, observations=observations)
    seconds = time.process_time() - start
    assert problem.assembled.rows.counts() == {"used": count}
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


if __name__ == "__main__":
    for count in [int(word) for word in sys.argv[1:]] or [1_000_000, 10_000_000]:
        for grid in (regular, curvilinear, mesh, faces, terrain):
            with ProcessPoolExecutor(1) as pool:
                seconds, peak = pool.submit(measure, grid, count).result()
            print(f"{count:>10,} rows, {grid.__name__:<12} {seconds:6.1f} s {peak:5.1f} GB", flush=True)
