"""The model of veros_acc.toml. Only temperature is analysed: the rest of Veros's state is in each member's restart."""

import functools
import os
import threading
import warnings

import numpy as np
import xarray as xr

import assim

SPIN_UP_DAYS = 60


@functools.cache
def started(thread):
    """One instance for each thread, in which the members take turns."""
    os.environ.setdefault("VEROS_LOGLEVEL", "error")
    with warnings.catch_warnings():  # Or Veros takes over the display of all warnings.
        import veros.diagnostics
        import veros.restart
        import veros.setups.acc
    # Veros expects the main thread, but a worker calls it from another. Nor can that one write Veros's files.
    vars(veros.routines.CURRENT_CONTEXT).update(is_dist_safe=True, routine_stack=veros.routines.RoutineStack())
    veros.timer.timer_context.active, veros.restart.write_restart = False, lambda state: None
    model = veros.setups.acc.ACCSetup()
    model.set_diagnostics, veros.diagnostics.initialize = model.after_timestep, lambda state: state.diagnostics.clear()
    model.setup()
    return model, veros.core.numerics.calc_initial_conditions


def step(temp, restart, dt):
    """`dt` days on from `temp` (lon, lat, z), which is NaN on land."""
    model, update_density = started(threading.current_thread())
    state, vs = model.state, model.state.variables
    with vs.unlock():
        vs.update({name: np.copy(values) for name, values in restart.items()})
        vs.temp = vs.temp.copy()
        vs.temp[2:-2, 2:-2, :, vs.tau] = np.nan_to_num(temp)
    update_density(state)
    for _ in range(round(dt * 86400 / state.settings.dt_tracer)):
        model.step(state)
    restart.update({name: getattr(vs, name) for name, v in state.var_meta.items() if v.write_to_restart and v.active})
    return np.where(vs.maskT, vs.temp[..., vs.tau], np.nan)[2:-2, 2:-2]


def spun_up():
    """The background, with the restart that all members start from."""
    vs, restart = started(threading.current_thread())[0].state.variables, {}
    temp = step(vs.temp[2:-2, 2:-2, :, vs.tau], restart, SPIN_UP_DAYS)
    grid = {"lon": vs.xt[2:-2], "lat": vs.yt[2:-2], "z": ("z", vs.zt, {"units": "m", "positive": "up"})}
    return assim.with_restart(xr.Dataset({"temp": (list(grid), temp, {"units": "degC"})}, grid), restart)
