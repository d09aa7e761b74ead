"""A calibration's result, whose parameters and predictions have no time."""

import numpy as np
import xarray as xr

from assim.problem.assembly import Assembled
from assim.state.times import as_times


def without_time(problem: Assembled, groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """The `groups` at the end of the one step, and the stated prior."""
    kept = {
        name: group.isel(time=-1, missing_dims="ignore").drop_vars("time", errors="ignore")
        for name, group in groups.items()
        if name != "members"  # They are the ensemble.
    }
    kept["scores"] = groups["scores"].isel(time=[-1])
    kept["observations"] = kept["observations"].assign(time_index=np.minimum(groups["observations"]["time_index"], 0))
    if "time" in (table := problem.rows.source.table):  # The rows' own are only labels.
        times = as_times(table["time"], "The observations' times")
        kept["observations"]["time"] = "observation", times.astype(str) if times.dtype.kind == "O" else times

    system, names = problem.system, list(problem.roles.parameters.fields)
    mean, spread = system.background, system.error_scale
    if system.transforms:
        mean, spread = system.transforms.to_model(mean), system.transforms.spreads(mean, spread)
    return kept | {
        "prior": system.layout.to_dataset(mean.copy())[names],
        "prior_spread": system.layout.to_dataset(spread.copy())[names],
    }
