"""Kills workers and drivers with SIGKILL at random moments, and compares each run with an undisturbed one.

python benchmarks/kills.py workers [KILLS]   # on one cluster, whose nannies restart them
python benchmarks/kills.py drivers [KILLS]
"""

import os
import random
import signal
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

import assim
from assim.engine.connect import local_client
from assim.running import destination

MOST_KILLS_A_RUN = 3  # A fourth with no step between them would end it.


def drift(x):
    time.sleep(0.002)
    return 0.8 * x + 0.3 * np.sin(np.roll(x, 1))


def lagging(x, restart, rng):
    before, restart["last"] = restart.get("last", 0.0), x.copy()
    return drift(x) + 0.1 * before + 0.01 * rng.normal(size=x.shape)


def problem(model, times, **more):
    index = np.arange(0, 120, 3)
    rows = assim.Observations.from_array(
        range(times), np.random.default_rng(0).normal(size=(times, 40)), index=index, std=1
    )
    return assim.Problem(
        model=model, background=np.zeros(120), background_error=assim.Diagonal(std=1), observations=rows, **more
    )


NOISE, TO_THE_END = {"model_error": assim.Diagonal(std=0.2)}, {"tolerance": 0, "iterations": 6}
CASES = {
    "enkf": lambda: (problem(drift, 30, **NOISE), assim.EnKF(members=20, inflation=1.02)),
    "letkf": lambda: (problem(drift, 30, **NOISE), assim.LETKF(members=20, radius=10)),
    "enkf with restarts": lambda: (problem(lagging, 30), assim.EnKF(members=20)),
    "lm_enks": lambda: (problem(drift, 6, **NOISE), assim.LMEnKS(**TO_THE_END)),
    "lm_enks in windows": lambda: (problem(drift, 9), assim.LMEnKS(members=20, window=2, iterations=2)),
    "lm_enks with restarts": lambda: (problem(lagging, 5), assim.LMEnKS(members=20, radius=10, **TO_THE_END)),
}


def run(name, folder, **options):
    assim.run(*CASES[name](), output=folder / "run.nc", resume=True, checkpoint_every=0.5, **options).close()


def kill_workers(name, folder, rng, client):
    """How many were killed while the run went on. Every other run has its workers write the result."""
    destination.SCRIBE_BYTES, done, killed = rng.choice([0, 2**20]), threading.Event(), set()

    def kill():
        while len(killed) < MOST_KILLS_A_RUN and not done.wait(rng.expovariate(1 / 1.5)):
            nannies = [nanny for nanny in client.cluster.workers.values() if nanny.worker_address in client.nthreads()]
            if alive := [nanny.pid for nanny in nannies if nanny.pid and nanny.pid not in killed]:
                killed.add(victim := rng.choice(alive))
                os.kill(victim, signal.SIGKILL)

    client.wait_for_workers(3)
    killer = threading.Thread(target=kill)
    killer.start()
    try:
        run(name, folder, client=client)
    finally:
        done.set()
        killer.join()
    return len(killed)


def kill_driver(name, folder, rng):
    """It is resumed here, with no workers."""
    driver = subprocess.Popen([sys.executable, __file__, "run", name, folder, str(rng.choice([0, 2]))], process_group=0)
    work = folder / "run.nc.checkpoint"
    moment = rng.choice([work.exists, lambda: len(list(work.glob("arrays-*"))) > 1, (work / "draft.nc").exists])
    while driver.poll() is None and not moment():
        time.sleep(0.0005)
    time.sleep(rng.uniform(0, 3) if moment == work.exists else 0)
    in_time = driver.poll() is None and not (folder / "run.nc").exists()
    driver.kill()
    driver.wait()
    run(name, folder)
    return int(in_time)


def difference(path, expected):
    with assim.open_result(path) as result:
        groups = ("analysis", "analysis_spread", "forecast", "ensemble")
        return max(float(abs(result[name]["x"] - expected[name]["x"]).max(skipna=False)) for name in groups)


def trials(kill, wanted, *more):
    undisturbed, rng = {name: assim.run(*case()) for name, case in CASES.items()}, random.Random(1)
    kills, worst = Counter(), dict.fromkeys(CASES, 0.0)
    while kills.total() < wanted:
        name = min(CASES, key=kills.__getitem__)
        with tempfile.TemporaryDirectory() as folder:
            kills[name] += kill(name, Path(folder), rng, *more)
            worst[name] = np.maximum(worst[name], difference(Path(folder) / "run.nc", undisturbed[name]))
        print(f"{name}: {kills[name]} kills, largest difference {worst[name]:.1e}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", assim.FitWarning)
    if sys.argv[1] == "run":
        destination.SCRIBE_BYTES = 0
        run(sys.argv[2], Path(sys.argv[3]), workers=int(sys.argv[4]))
    elif sys.argv[1] == "drivers":
        trials(kill_driver, int(sys.argv[2]) if len(sys.argv) > 2 else 18)
    else:
        with local_client(3) as client:
            trials(kill_workers, int(sys.argv[2]) if len(sys.argv) > 2 else 100, client)
