"""The model and the data of hymod_filter.toml. Both come with spotpy."""

import numpy as np
import pandas as pd
import xarray as xr
from spotpy.examples.hymod_python.hymod import excess, linres
from spotpy.examples.spot_setup_hymod_python import spot_setup

CMAX, BEXP, ALPHA, SLOW, QUICK = 195.0, 0.1, 0.45, 0.045, 0.52  # near a least-squares fit to this gauge
RAIN_ERROR = 1.0  # the std of its logarithm

catchment = spot_setup()
RAIN, PET = catchment.Precip, catchment.PET  # mm a day, from the start of 2012
LITRES_A_SECOND = catchment.Factor  # for 1 mm a day


def one_day(soil, tanks, rain, pet):
    """The stores are in mm. The first of the `tanks` is slow, and three quick ones follow in a row."""
    overflow, runoff, soil = excess(soil, CMAX, BEXP, rain, pet)
    tanks, flow = list(tanks), ALPHA * (overflow + runoff)
    tanks[0], slow_flow = linres(tanks[0], (1 - ALPHA) * (overflow + runoff), SLOW)
    for tank in (1, 2, 3):
        tanks[tank], flow = linres(tanks[tank], flow, QUICK)
    return {"soil": soil, "tanks": tanks, "discharge": LITRES_A_SECOND * (slow_flow + flow)}


def step(stores, t, rng):
    """The day after `t`, with this member's own rain. The two fields come as one vector."""
    day = (t - np.datetime64("2012-01-01")) // np.timedelta64(1, "D") + 1
    rain = RAIN[day] * rng.lognormal(-(RAIN_ERROR**2) / 2, RAIN_ERROR)
    return one_day(stores[0], stores[1:], rain, PET[day])


def spun_up():
    state = {"soil": 0.0, "tanks": np.zeros(4)}
    for day in range(366):
        state = one_day(state["soil"], state["tanks"], RAIN[day], PET[day])
    return xr.Dataset({"soil": state["soil"], "tanks": ("tank", state["tanks"])})


def gauge():
    flow = pd.Series(catchment.trueObs, catchment.date).loc["2013"]
    return pd.DataFrame({"time": flow.index, "variable": "discharge", "value": flow.values, "std": 0.1 * flow.values})
