"""MODFLOW's conductivity by assim and by iterative_ensemble_smoother: python benchmarks/modflow.py [PROCESSES]

The shipped experiment, for five truths. For each truth all ES-MDAs start from the same 50 members, and take 4 steps.
It needs mf6 on the PATH.
"""

import multiprocessing
import runpy
import subprocess
import sys
import warnings
from pathlib import Path

import iterative_ensemble_smoother as ies
import numpy as np
import pandas as pd

import assim
from assim.covariance.correlation import gaspari_cohn

EXPERIMENTS = Path(__file__).parents[1] / "experiments"
AQUIFER = runpy.run_path(str(EXPERIMENTS / "modflow.py"))
TRUTHS, MEMBERS, STEPS, RADIUS, STRONG_PUMPING = range(5), 50, 4, 600.0, 250.0
PRIOR = {"k": assim.Parameter(mean=AQUIFER["median"](), transform="log", std=1.0, length=150.0)}


def esmda(radius, stochastic):
    return assim.ESMDA(members=MEMBERS, steps=STEPS, radius=radius, stochastic=stochastic)


def error(log_members, truth):
    return float(np.sqrt(np.mean((log_members.mean(axis=0) - np.log(AQUIFER["truth"](truth).values.ravel())) ** 2)))


def with_assim(truth, method, pumping=AQUIFER["PUMPING"]):
    folders = []

    def write(folder):  # Called once for each run of the program, whatever that is for.
        folders.append(folder)
        AQUIFER["write"](folder, pumping)

    program = assim.models.External(
        command="mf6",
        templates=[EXPERIMENTS / "modflow.npf.tpl"],
        write=write,
        read=AQUIFER["read"],
        retries=0,
        keep_failed=0,
    )
    rows = assim.Observations(AQUIFER["observations"](truth, pumping))
    result = assim.calibrate(program, PRIOR, rows, method, max_failures=0.3, seed=truth)
    failures = result["failures"]["during"].values if "failures" in result.children else np.array([], str)
    return {
        "rmse": error(np.log(result["ensemble"]["k"].values.reshape(-1, 400)), truth),
        "runs": len(folders),
        "failed": len(failures),
        "failed in the prior": int(np.sum(failures == "step 1")),
        "status": result.attrs["status"],
        "cost": result.attrs.get("cost", np.nan),
    }


def prior_members(truth):
    """The log conductivities (N, 400) that assim draws for this seed, seen by a model that only takes notes."""
    seen = {}

    def note(k, member):
        seen.setdefault(member, []).append(np.log(k).ravel())
        return [0.0]

    rows = assim.Observations({"value": [0.0]}, std=1.0)
    assim.calibrate(note, PRIOR, rows, assim.ESMDA(members=MEMBERS, steps=1), seed=truth)
    return np.array([seen[member][-2] for member in range(MEMBERS)])  # The last is the posterior's run.


def heads_or_nan(log_k):
    try:
        return AQUIFER["heads"](np.exp(log_k))
    except (ValueError, subprocess.CalledProcessError):
        return np.full(64, np.nan)


def with_ies(truth, radius):
    """Members that fail are dropped, as ERT does. The gain is tapered by the function that assim's radius uses."""
    rows, members, runs = AQUIFER["observations"](truth), prior_members(truth), 0
    prior = error(members, truth)
    kind, options = ies.LocalizedESMDA if radius else ies.ESMDA, {}
    smoother = kind(rows["std"].to_numpy() ** 2, rows["value"].to_numpy(), alpha=STEPS, seed=truth)
    if radius:
        x, y = (axis.reshape(-1, 1) for axis in np.meshgrid(AQUIFER["CENTRES"], AQUIFER["CENTRES"][::-1]))
        taper = gaspari_cohn(np.hypot(x - rows["x"].to_numpy(), y - rows["y"].to_numpy()) / radius)
        options = {"localization_callback": lambda gain: gain * taper}
    for _ in range(STEPS):
        heads = np.array([heads_or_nan(member) for member in members])
        runs, alive = runs + len(members), np.isfinite(heads).all(axis=1)
        smoother.prepare_assimilation(Y=heads[alive].T)
        members = smoother.assimilate_batch(X=members[alive].T, **options).T
    return {"rmse": error(members, truth), "prior": prior, "runs": runs, "failed": MEMBERS - len(members)}


CASES = [
    ("assim, radius", TRUTHS, with_assim, esmda(RADIUS, False)),
    ("ies", TRUTHS, with_ies, None),
    ("assim, radius, strong pumping", TRUTHS, with_assim, esmda(RADIUS, False), STRONG_PUMPING),
    ("ies, radius", TRUTHS, with_ies, RADIUS),
    ("assim", TRUTHS, with_assim, esmda(None, False)),
    ("assim, LM-EnKS", [0], with_assim, assim.LMEnKS()),
    ("assim, LM-EnKS from the ensemble", [0], with_assim, assim.LMEnKS(jacobian="ensemble")),
    ("assim, stochastic", TRUTHS, with_assim, esmda(None, True)),
    ("assim, radius, stochastic", TRUTHS, with_assim, esmda(RADIUS, True)),
]


def measured(task):
    warnings.simplefilter("ignore", assim.FitWarning)  # The status is printed.
    number, truth = task
    name, _, function, *arguments = CASES[number]
    row = {"case": name, "truth": truth, **function(truth, *arguments)}
    print(row, flush=True)
    return row


if __name__ == "__main__":
    tasks = [(number, truth) for number, case in enumerate(CASES) for truth in case[1]]
    with multiprocessing.Pool(int(sys.argv[1]) if sys.argv[1:] else 1) as pool:
        table = pd.DataFrame(pool.map(measured, tasks, chunksize=1))
    print(table.groupby("case", sort=False).mean(numeric_only=True).drop(columns="truth").round(3).to_string())
