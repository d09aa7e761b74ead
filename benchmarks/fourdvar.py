"""What LM-EnKS reaches with no settings, and in how many model runs. Usage: python benchmarks/fourdvar.py CASE [SEEDS]

Cases: rings, linear, water, far, qg, qg_ten_days, calibrations, million. Seeds count from 101.
The exact reference of far and qg takes many minutes for each seed.
"""

import resource
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.optimize import least_squares

import assim

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "methods"))
from twins import Counted, Ring, ShallowWater, runge_kutta


def flat(group):
    return np.hstack([field.values.reshape(len(field), -1) for field in group.data_vars.values()])


def figures(result, least, runs, truth=None):
    found = {
        "cost / least": result.attrs["cost"] / least,
        "runs": runs,
        "converged": result.attrs["status"] == "converged",
    }
    if truth is not None:
        found["covered"] = np.mean(np.abs(flat(result["analysis"]) - truth) < 1.96 * flat(result["analysis_spread"]))
    return found


def report(name, rows):
    columns = {key: np.array([row[key] for row in rows], float) for key in rows[0]}
    told = [
        f"{key} {own.sum():.0f} of {len(own)}"
        if key == "converged"
        else f"{key} {np.median(own):.4g} ({own.min():.4g} to {own.max():.4g})"
        for key, own in columns.items()
    ]
    print(f"{name}: {', '.join(told)}", flush=True)


def rings(seeds):
    for size, times, weak in [(400, 7, True), (400, 13, False), (400, 21, True), (4000, 7, True)]:
        rows = []
        for seed in seeds:
            twin = Ring(size, times, weak, seed)
            result = assim.run(twin.problem(), assim.LMEnKS(), seed=seed)
            states = flat(result["analysis"])
            distance = np.max(np.abs(twin.minimum(states)[1] - states) / flat(result["analysis_spread"]))
            rows.append(figures(result, twin.minimum()[0], twin.runs, twin.truth) | {"distance": distance})
        report(f"{size} variables, {times} times, {'weak' if weak else 'perfect'}", rows)


def linear(seeds):
    rows = []
    for seed in seeds:
        rng = np.random.default_rng(seed)
        matrix = 0.97 * np.linalg.qr(rng.normal(size=(40, 40)))[0]
        model, truth = Counted(lambda states, matrix=matrix: states @ matrix.T), [rng.normal(size=40)]
        for _ in range(19):
            truth.append(matrix @ truth[-1] + 0.3 * rng.normal(size=40))
        values = np.array(truth)[:, ::2] + 0.5 * rng.normal(size=(20, 20))
        problem = assim.Problem(
            model=assim.models.Function(model, takes="ensemble"),
            background=np.zeros(40),
            background_error=assim.Diagonal(std=1),
            model_error=assim.Diagonal(std=0.3),
            observations=assim.Observations.from_array(range(20), values, index=np.arange(0, 40, 2), std=0.5),
        )
        result, runs = assim.run(problem, assim.LMEnKS(), seed=seed), model.steps / 19
        ratio = np.mean(flat(result["analysis_spread"]) / flat(assim.run(problem, assim.RTS())["analysis_spread"]))
        rows.append(
            figures(result, assim.run(problem, assim.LM()).attrs["cost"], runs, truth) | {"spread / exact": ratio}
        )
    report("40 variables, 20 times, a dense matrix", rows)


def water(seeds):
    rows = []
    for seed in seeds:
        twin = ShallowWater(side=12, seed=seed)
        result, runs = assim.run(twin.problem(), assim.LMEnKS(), seed=seed), twin.runs
        least = assim.run(twin.problem(), assim.LM(first_guess="background")).attrs["cost"]
        rows.append(figures(result, least, runs, twin.truth))
    report("shallow water", rows)


def far(seeds):
    """Waves cross a third of the basin in an interval. The ensemble step alone is that of the first release."""
    methods = {"no settings": assim.LMEnKS()}
    methods |= {f"ensemble, radius {r}": assim.LMEnKS(jacobian="ensemble", radius=r) for r in (6, 12, 24, None)}
    rows = {name: [] for name in methods}
    for seed in seeds:
        twin = ShallowWater(times=3, seed=seed, crossing=6)
        least = assim.run(twin.problem(), assim.LM(first_guess="background")).attrs["cost"]
        for name, method in methods.items():
            before, result = twin.runs, assim.run(twin.problem(), method, seed=seed)
            rows[name].append(figures(result, least, twin.runs - before, twin.truth))
    for name, own in rows.items():
        report(name, own)


def qg(seeds):
    rows = []
    for seed in seeds:
        problem = assim.Experiment("qg_4dvar", {"seed": seed}).problem
        result = assim.run(problem, assim.LMEnKS(members=40, max_runs=800), seed=seed)
        least = assim.run(problem, assim.LM(first_guess="background")).attrs["cost"]
        rows.append(figures(result, least, result.attrs["model_runs"], flat(result["truth"])))
    report("QG, two days", rows)


def qg_ten_days(seeds):
    rows = []
    for seed in seeds:
        problem = assim.Experiment("qg_4dvar", {"seed": seed, "time.cycles": 21}).problem
        result = assim.run(problem, assim.LMEnKS(members=40), seed=seed)
        count = 2 * result.attrs["expected_cost"]
        rows.append({"cost / rows": result.attrs["cost"] / count, "runs": result.attrs["model_runs"]})
    report("QG, ten days", rows)


def populations(logs):
    """Lotka-Volterra: four rates and two first populations, seen at 20 times."""
    (birth, eaten, death, fed), state, seen = np.exp(logs[:4]) * [1, 0.1, 1, 0.05], np.exp(logs[4:]) * [30, 6], []
    for _ in range(20):
        for _ in range(5):
            state = runge_kutta(lambda x: x * np.array([birth - eaten * x[1], fed * x[0] - death]), state, 0.1)[0]
        seen.append(np.log(np.maximum(state, 1e-9)))
    return np.ravel(seen)


def heads(logs):
    """Steady flow with recharge through 100 cells, between two fixed heads, seen at 20 wells."""
    resistance, recharged = np.exp(-logs) / 100, np.linspace(0, 5, 100)
    inflow = (1 - resistance @ recharged) / resistance.sum()
    return (1 - np.cumsum(resistance * (inflow + recharged)))[2::5]


def calibrations(seeds):
    cells = np.arange(100.0)
    smooth = np.linalg.cholesky(np.exp(-np.abs(cells[:, None] - cells) / 10))
    for forward, root, std in [(populations, 0.15 * np.eye(6), 0.1), (heads, smooth, 0.01)]:
        rows = {"no settings": [], "ensemble": []}
        for seed in seeds:
            rng, size = np.random.default_rng(seed), len(root)
            truth = rng.normal(size=size)
            values = forward(root @ truth)
            values = values + std * rng.normal(size=len(values))

            def residuals(white, forward=forward, root=root, values=values, std=std):
                return np.r_[white, (forward(root @ white) - values) / std]

            least, observations = least_squares(residuals, truth).cost, assim.Observations({"value": values}, std=std)
            prior = {"white": assim.Parameter(mean=xr.DataArray(np.zeros(size), dims="mode"), std=1)}
            for name, method in zip(rows, (assim.LMEnKS(), assim.LMEnKS(jacobian="ensemble")), strict=True):
                model = Counted(lambda white, forward=forward, root=root: forward(root @ white[0]))
                result = assim.calibrate(
                    lambda white, model=model: model([white]), prior, observations, method, seed=seed
                )
                rows[name].append(figures(result, least, model.steps))
        for name, own in rows.items():
            report(f"{forward.__name__}, {name}", own)


def million(seeds):
    for size in (100_000, 1_000_000):
        twin, start = Ring(size, seed=seeds[0]), time.process_time()
        result = assim.run(twin.problem(), assim.LMEnKS())
        peak, attrs = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, result.attrs
        print(
            f"{size} variables: {time.process_time() - start:.0f} s, {peak:.1f} GB, {twin.runs:.0f} runs, "
            f"{result['iterations'].sizes['iteration']} iterations, "
            f"cost / expected {attrs['cost'] / attrs['expected_cost']:.4f}, "
            f"{attrs['status']}",
            flush=True,
        )


if __name__ == "__main__":
    cases = {case.__name__: case for case in (rings, linear, water, far, qg, qg_ten_days, calibrations, million)}
    if len(sys.argv) < 2 or sys.argv[1] not in cases:
        sys.exit(__doc__)
    warnings.simplefilter("ignore", assim.FitWarning)
    cases[sys.argv[1]](range(101, 101 + int(sys.argv[2]) if len(sys.argv) > 2 else 111))
