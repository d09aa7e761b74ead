"""Small runs that between them take every path on which arrays stay on the workers."""

import numpy as np
import xarray as xr

import assim
from assim import Diagonal, Observations, Problem

SIZE, TIMES = 24, 4


def drift(x):
    return 0.8 * x + 0.3 * np.sin(np.roll(x, 1))


def lagging(x, restart):
    before, restart["last"] = restart.get("last", 0.0), x.copy()
    return drift(x) + 0.1 * before


def failing(x, member, t):
    return np.full(len(x), np.nan) if (member, t) == (3, 1) else drift(x)


def problem(model=drift, size=SIZE, times=TIMES, **changes):
    index = np.arange(0, size, 3)
    values = np.cos(np.arange(times * len(index)) ** 2).reshape(times, -1)
    rows = Observations.from_array(range(times), values, index=index, std=0.7)
    stated = {"model": model, "background": np.zeros(size), "background_error": Diagonal(std=1), "observations": rows}
    return Problem(**stated | changes)


def layered():
    """Two fields of two levels in float32, so that a site's columns lie in several tiles."""
    field = ("depth", "x"), np.zeros((2, 12), np.float32)
    fields = xr.Dataset({"a": field, "b": field}, {"depth": [0.0, 10.0], "x": np.arange(12.0)})
    table = {"time": np.repeat(range(3), 4), "variable": "a", "x": [0.5, 3, 7.2, 11] * 3, "depth": 0.0}
    rows = Observations(table | {"value": np.cos(np.arange(12.0))}, std=0.5)
    model = assim.models.Function(lambda state: state.assign(b=0.5 * (state["a"] + state["b"])), takes="dataset")
    return problem(model, background=fields, observations=rows)


def noisy(**changes):
    return problem(model_error=Diagonal(std=0.2), **changes)


def with_rate():
    return problem(lambda x, rate: rate * drift(x), parameters={"rate": assim.Parameter(mean=1.0, std=0.1)})


def calibration():
    prior = {"p": assim.Parameter(mean=np.ones(5), std=0.5, transform="log")}
    rows = Observations({"value": [1.2, 2.9, 3.3, 5.0, 7.1]}, std=0.1)
    return assim.Calibration(lambda p: np.cumsum(p), parameters=prior, observations=rows)


BOUNDS = {"x": (-0.4, None)}
RUNS = {
    "enkf": lambda: (noisy(truth=np.ones((TIMES, SIZE))), assim.EnKF(members=12, inflation=1.05)),
    "failures": lambda: (noisy(model=failing, max_failures=0.2), assim.ETKF(members=12)),
    "restarts": lambda: (problem(lagging), assim.EnKF(members=12)),
    "conserved": lambda: (problem(conserve=["x"], bounds={"x": (-2, None)}), assim.ETKF(members=12)),
    "letkf": lambda: (layered(), assim.LETKF(members=12, radius=3, relaxation=0.5)),
    "local enks": lambda: (layered(), assim.EnKS(members=12, radius=3, lag=1, stochastic=True, inflation=1.1)),
    "enks": lambda: (noisy(), assim.EnKS(members=12, inflation=1.1)),
    "esmda": lambda: (noisy(bounds=BOUNDS), assim.ESMDA(members=12, steps=2, radius=5)),
    "cg_kf": lambda: (noisy(), assim.CGKF(rank=6)),
    "cg_vkf exact": lambda: (problem(), assim.CGVKF(rank=30)),
    "cg_enkf": lambda: (noisy(), assim.CGEnKF(rank=6, members=12)),
    "ekf": lambda: (noisy(), assim.EKF()),
    "lm": lambda: (noisy(size=6), assim.LM(loss="huber")),
    "lm windows": lambda: (problem(size=6, bounds=BOUNDS), assim.LM(window=2, inflation=1.1)),
    "regressed": lambda: (noisy(size=120), assim.LMEnKS(iterations=6)),
    "regressed small": lambda: (problem(times=6), assim.LMEnKS()),
    "ensemble": lambda: (noisy(), assim.LMEnKS(members=12, jacobian="ensemble", iterations=2)),
    "assisted": lambda: (with_rate(), assim.LMEnKS(members=12, radius=5, iterations=2)),
    "bounded": lambda: (problem(bounds=BOUNDS), assim.LMEnKS(members=12, radius=5, iterations=2)),
    "direct": lambda: (problem(lagging, size=6), assim.LMEnKS(members=12)),
    "sampled restarts": lambda: (problem(lagging), assim.LMEnKS(members=12, radius=5, iterations=2)),
    "calibration": lambda: (calibration(), assim.LMEnKS(members=12)),
    "windows": lambda: (problem(), assim.LMEnKS(members=12, window=2, inflation=1.1, iterations=3)),
    "local windows": lambda: (noisy(), assim.LMEnKS(members=12, window=2, radius=5, static_weight=0.3, iterations=2)),
    "thesis windows": lambda: (
        problem(),
        assim.LMEnKS(members=12, window=2, inflation=1.1, spread_lag=1, iterations=2),
    ),
}


def run(name, **options):
    case, method = RUNS[name]()
    return assim.run(case, method, keep_members=method.has_members, **options)


def assert_same(result, expected):
    assert set(result.children) == set(expected.children)
    tolerance = 1e-4 if "a" in expected["analysis"] else 1e-6
    for group in set(expected.children) - {"iterations", "failures"}:
        # A restart's bytes differ with its last digit.
        pair = (own[group].to_dataset().drop_vars("assim_restart", errors="ignore") for own in (result, expected))
        xr.testing.assert_allclose(*pair, tolerance, tolerance)
    for name in ("status", "warning", "note", "model_runs"):
        assert result.attrs.get(name) == expected.attrs.get(name)
