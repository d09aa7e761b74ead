"""Runs that were stopped at a checkpoint of format 2, and their whole results.

Running this file writes stored/second_release.zip. That is done once, by the release that brought the format.
"""

import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np

import assim
from assim import Diagonal, Observations, Problem

ARCHIVE = Path(__file__).parent / "stored" / "second_release.zip"


def drift(x):
    return 0.8 * x + 0.2 * np.sin(np.roll(x, 1))


def lagging(x, restart, rng):
    before, restart["last"] = restart.get("last", 0.0), x.copy()
    return drift(x) + 0.1 * before + 0.01 * rng.normal(size=x.shape)


def problem(model=drift, size=30):
    values = np.cos(np.arange(4 * size // 3) ** 2).reshape(4, -1)
    rows = Observations.from_array(range(4), values, index=np.arange(0, size, 3), std=0.7)
    return Problem(model=model, background=np.zeros(size), background_error=Diagonal(std=1), observations=rows)


def runs():
    prior = {"p": assim.Parameter(mean=np.ones(5), std=0.5, transform="log")}
    rows = Observations({"value": [1.2, 2.9, 3.3, 5.0, 7.1]}, std=0.1)
    calibration = assim.Calibration(lambda p: np.cumsum(p), parameters=prior, observations=rows)
    return {
        "restarts": (problem(lagging), assim.EnKF(members=6)),
        "esmda": (calibration, assim.ESMDA(members=10)),
        "direct": (calibration, assim.LMEnKS()),
        "regressed": (problem(), assim.LMEnKS()),
        "assisted": (problem(), assim.LMEnKS(members=8, radius=5, iterations=4)),
        "windows": (problem(size=6), assim.LMEnKS(window=1)),
    }


def store(runs, folder, archive, **options):
    for name, run in runs.items():
        assim.run(*run, output=folder / f"{name}_whole.nc")
        with suppress(KeyboardInterrupt):
            assim.run(*run, output=folder / f"{name}.nc", stop_after=0, **options)
    for path in folder.glob("*/*.pickle"):
        path.unlink()
    shutil.make_archive(str(archive.with_suffix("")), "zip", folder)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        store(runs(), Path(folder), ARCHIVE)
