"""The model and the data of hymod_calibration.toml. Both come with spotpy."""

import numpy as np
from spotpy.examples.hymod_python.hymod import hymod
from spotpy.examples.spot_setup_hymod_python import spot_setup

SPIN_UP, END = 366, 731  # the days to the ends of 2012 and 2013

catchment = spot_setup()


def discharge(cmax, bexp, alpha, quick, slow=0.045):
    """In litres a second, for each day of 2013."""
    flow = hymod(catchment.Precip[:END], catchment.PET[:END], cmax, bexp, alpha, slow, quick)
    return catchment.Factor * np.array(flow[SPIN_UP:])


def gauge():
    flow = np.array(catchment.trueObs[SPIN_UP:END])
    # This error has to cover the model's and the rain's too, since a calibration takes both as exact.
    return {"time": catchment.date[SPIN_UP:END], "value": flow, "std": 8.0}
