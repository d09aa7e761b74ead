"""The loop's history as a Dataset."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

_MEANINGS = {
    "cost": "cost after the iteration",
    "misfit": "half the members' mean sum of squared misfits, before the step",
    "gamma": "damping of the step",
    "rho": "actual over predicted decrease",
    "accepted": "whether the step was taken",
    "probability": "probability that the gradient is accurate",
    "gradient_norm": "norm of the gradient before the step",
    "tau": "finite-difference step",
    "members": "ensemble size",
    "exact_gradient": "whether the exact gradient was used",
    "condition": "relative condition number of the undamped, truncated step",
    "step_length": "part of the Gauss-Newton step that was taken",
    "inner_iterations": "iterations of the convex solver",
    "violation": "most by which a constraint is exceeded",
    "times": "how many times the step took in",
    "model_runs": "runs of the model through all times, so far",
    "jacobian_error": "part by which the linear model misses a fresh run",
    "window": "number of the window",
}


def iteration_table(rows: Sequence[Mapping[str, Any]]) -> xr.Dataset:
    names = dict.fromkeys(name for row in rows for name in row)
    columns = {
        name: ("iteration", np.array([row.get(name, np.nan) for row in rows]), {"long_name": _MEANINGS.get(name, name)})
        for name in names
    }
    return xr.Dataset(columns, {"iteration": np.arange(1, len(rows) + 1)})
