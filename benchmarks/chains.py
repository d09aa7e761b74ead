"""A hundred calls in a chain beside one long run and the Kalman filter: python benchmarks/chains.py [SEEDS]

Three variables, of which two are observed with an error of 1. In `run` they decay and get model error. In `analyze`
they stand still. Every call has the same seed and counts its time from 0.
"""

import sys
import warnings

import numpy as np
import xarray as xr

import assim

CALLS, MEMBERS, DECAY, MODEL_STD = 100, 40, 0.95, 0.3
METHODS = {
    "enkf": assim.EnKF(),
    "etkf": assim.ETKF(),
    "etkf, rotated": assim.ETKF(rotate=True),
    "letkf": assim.LETKF(radius=2),
    "enks, stochastic": assim.EnKS(stochastic=True, lag=1),
    "cg_enkf": assim.CGEnKF(),
    "lm_enks": assim.LMEnKS(window=1),
}


def twin(seed, moving):
    rng = np.random.default_rng(seed)
    truth = [rng.normal(size=3)]
    for _ in range(CALLS):
        truth.append(DECAY * truth[-1] + MODEL_STD * rng.normal(size=3) if moving else truth[-1])
    members = xr.DataArray(rng.normal(size=(MEMBERS, 3)), dims=("member", "site"), name="x")
    return members, np.array(truth)[1:, :2], np.array(truth)[1:, :2] + rng.normal(size=(CALLS, 2))


def run(members, values, method, moving):
    rows = assim.Observations.from_array(1 + np.arange(len(values)), values, std=1)
    model = assim.models.Linear((DECAY if moving else 1) * np.eye(3))
    error = assim.Diagonal(std=MODEL_STD) if moving else None
    problem = assim.Problem(model=model, background=members, model_error=error, start=0, observations=rows)
    return assim.run(problem, method, keep_members=method.name != "kf")


def chained(members, values, method, moving):
    """The members (calls, N, 3) after each call."""
    found = []
    for row in values:
        if moving:
            members = run(members, row[None], method, moving)["ensemble"]["x"]
        else:
            members = assim.analyze(members, {"site": [0, 1], "value": row}, method, std=1.0)["ensemble"]["x"]
        found.append(members.values)
    return np.array(found)


def figures(method, moving, seed):
    """The spread and the error of the observed variables over the last 20 calls: chained, in one run, and exact."""
    members, truth, values = twin(seed, moving)
    filtering = method.model_copy(update={"lag": 0}) if method.name == "enks" else method
    paths = chained(members, values, method, moving), run(members, values, filtering, moving)["members"]["x"].values[1:]
    exact = run(members, values, assim.KF(), moving)
    moments = [(path.mean(axis=1), path.std(axis=1, ddof=1)) for path in paths]
    moments.append(tuple(exact[group]["x"].values[1:] for group in ("analysis", "analysis_spread")))
    return [[np.mean(std[-20:, :2] ** 2), np.mean((mean[:, :2] - truth)[-20:] ** 2)] for mean, std in moments]


def main(seeds):
    warnings.simplefilter("ignore", assim.FitWarning)
    print(f"{'':28}spread: chain, one run, exact   error: chain, one run, exact")
    still = {
        "enkf": assim.EnKF(),
        "enkf, local": assim.EnKS(lag=0, stochastic=True, radius=2),
        "etkf, rotated": METHODS["etkf, rotated"],
    }
    for moving, methods in ((False, still), (True, METHODS)):
        for name, method in methods.items():
            roots = np.sqrt(np.mean([figures(method, moving, seed) for seed in range(seeds)], axis=0)).T
            print(
                f"{'run' if moving else 'analyze':8} {name:18}",
                *(f"{value:9.3f}" for value in roots.ravel()),
                flush=True,
            )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 5)
