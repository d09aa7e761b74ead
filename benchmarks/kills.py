"""Kills workers and drivers with SIGKILL at random moments, and compares each run with an undisturbed one.

python benchmarks/kills.py workers|drivers [TRIALS]
"""

import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

import assim

SMALL = {"model.size": 40, "time.cycles": 80}
CASES = [
    ("lorenz96_enkf", SMALL | {"time.burn_in": 0}),
    ("lorenz96_letkf", SMALL | {"time.burn_in": 0}),
    ("lorenz96_4dvar", {"model.size": 100, "method.iterations": 14, "method.tolerance": 0}),
]


def start(folder, name, settings, workers):
    line = [sys.executable, "-m", "assim", "run", name, "-o", "run.nc", "--resume", f"--workers={workers}"]
    line += ["--checkpoint-every=0.5", *(f"--set={key}={value}" for key, value in settings.items())]
    return psutil.Popen(line, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def wait_until(driver, condition):
    while driver.poll() is None and not condition():
        time.sleep(0.0005)


def kill_worker(folder, case, rng):
    driver = start(folder, *case, workers=2)
    wait_until(driver, (folder / "run.nc.checkpoint/checkpoint.json").exists)
    time.sleep(rng.uniform(0, 1.5))
    rng.choice([child for child in driver.children() if "spawn_main" in " ".join(child.cmdline())]).kill()
    return driver, "a worker"


def kill_driver(folder, case, rng):
    before, after = rng.sample([0, 1, 2], 2)
    driver, work = start(folder, *case, workers=before), folder / "run.nc.checkpoint"
    moment = rng.choice(["at any moment", "writing a checkpoint", "writing the result"][:: 1 if before else 2])
    if moment == "at any moment":
        wait_until(driver, work.exists)
        time.sleep(rng.uniform(0, 4 if before else 0.05))
    elif moment == "writing a checkpoint":
        wait_until(driver, lambda: len(list(work.glob("arrays-*"))) > 1)
    else:
        wait_until(driver, (work / "draft.nc").exists)
    if driver.poll() is not None or (folder / "run.nc").exists():
        moment = "TOO LATE"
    else:
        driver.kill()
    driver.wait()
    return start(folder, *case, workers=after), f"the driver {moment}, {before} then {after} workers"


def difference(path, expected):
    with assim.open_result(path) as result:
        groups = ("analysis", "analysis_spread", "forecast", "ensemble")
        return max(float(abs(result[name]["x"] - expected[name]["x"]).max(skipna=False)) for name in groups)


if __name__ == "__main__":
    kill = {"workers": kill_worker, "drivers": kill_driver}[sys.argv[1]]
    undisturbed, rng = [assim.Experiment(*case).run() for case in CASES], random.Random(1)
    for trial in range(int(sys.argv[2]) if len(sys.argv) > 2 else 20):
        with tempfile.TemporaryDirectory() as scratch:
            driver, victim = kill(Path(scratch), CASES[trial % 3], rng)
            status = driver.wait(300)
            outcome = (
                f"status {status}" if status else f"{difference(Path(scratch) / 'run.nc', undisturbed[trial % 3]):.1e}"
            )
        print(f"{CASES[trial % 3][0]}, killed {victim}: {outcome}", flush=True)
