"""Lorenz 63 as a program that knows nothing of assim: external_lorenz63.py INPUT.nc OUTPUT.nc"""

import sys

import netCDF4
import numpy as np

STEPS = 10


def tendency(state):
    x, y, z = state
    return np.array([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])


with netCDF4.Dataset(sys.argv[1]) as start:
    state, step = np.array(start["x"][:]), start.dt / STEPS

for _ in range(STEPS):
    state = state + step * tendency(state + step / 2 * tendency(state))

with netCDF4.Dataset(sys.argv[2], "w") as end:
    end.createDimension("site", 3)
    end.createVariable("x", "f4", "site")[:] = state
