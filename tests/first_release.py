"""Runs that today's rules would set up or step differently, stopped and finished by release ab8eff9.

With that release installed, running this file writes stored/first_release.zip.
"""

import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import xarray as xr

import assim
from assim import Diagonal, Observations, Problem

ARCHIVE = Path(__file__).parent / "stored" / "first_release.zip"
VALUES = np.cos(0.3 * np.arange(6))


def swing(x, dt, pull=0.3):
    return np.array([x[0] + 0.3 * dt * x[1], x[1] - pull * dt * np.sin(x[0])])


def problem(**changes):
    stated = {
        "model": swing,
        "background": [0.7, 0.1],
        "background_error": Diagonal(std=0.5),
        "model_error": Diagonal(std=0.05),
        "observations": Observations.from_array(range(6), VALUES, std=0.1),
    }
    return Problem(**stated | changes)


def runs():
    members = xr.DataArray(np.sin(np.arange(24.0) ** 2).reshape(12, 2), dims=("member", "site"), name="x")
    given = problem(background=members, background_error=None, parameters={"pull": assim.Parameter(mean=0.3, std=0.1)})
    clocks = Observations({"time": np.r_[np.arange(6) * 0.1, 0.3], "index": 0, "value": np.r_[VALUES, 0.6]}, std=0.1)
    single = problem(model=lambda x, dt: swing(x, dt).astype("f4"))
    return {
        "given_enkf": (given, assim.EnKF()),
        "given_lm_enks": (given, assim.LMEnKS(members=20, first_guess="background")),
        "clocks": (problem(observations=clocks), assim.ETKF(members=8)),
        "bounds": (problem(bounds={"x": (-9, 0.7)}, model_error=None), assim.ETKF(members=8)),
        "single_ekf": (single, assim.EKF()),
        "single_lm_enks": (single, assim.LMEnKS(members=20, tolerance=1e-4)),
        "single_windows": (single, assim.LM(window=2, inflation=1.1)),
        "cg_enkf": (problem(), assim.CGEnKF(members=8)),
        "robust": (problem(), assim.Robust()),
    }


def sweep(**options):
    return assim.sweep(runs()["clocks"][0], assim.ETKF(), over={"method.members": [5, 6, 7]}, **options)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for name, run in runs().items():
            assim.run(*run, output=f"{folder}/{name}_whole.nc")
            with suppress(KeyboardInterrupt):
                assim.run(*run, output=f"{folder}/{name}.nc", stop_after=0)
        with suppress(KeyboardInterrupt):
            sweep(output=f"{folder}/sweep.nc", stop_after=0)
        sweep(output=f"{folder}/sweep_whole.nc")
        shutil.make_archive(str(ARCHIVE.with_suffix("")), "zip", folder)
