"""Kernel machines against scipy, scikit-learn and cvxpy, and `assim smooth` on real series."""

import json
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from references import LOSSES
from scipy.interpolate import make_smoothing_spline
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern

import assim


def series(seed, count=60):
    rng = np.random.default_rng(seed)
    times = np.sort(rng.uniform(0, 10, count))
    return times, np.sin(times) + 0.2 * rng.normal(size=count)


@pytest.mark.parametrize("seed", range(3))
def test_the_cubic_spline_equals_scipys(seed):
    times, values = series(seed)
    fit, spline = assim.smooth(times, values, std=0.2, variance=0.5), make_smoothing_spline(times, values, lam=0.08)
    between = np.linspace(times[0], times[-1], 97)
    np.testing.assert_allclose(fit.estimate, spline(times), atol=1e-7)
    np.testing.assert_allclose(fit.predict(between), spline(between), atol=1e-7)
    ends, beyond = times[[0, -1]], np.array([-2, 3])
    np.testing.assert_allclose(fit.predict(ends + beyond), spline(ends) + beyond * spline(ends, 1), atol=1e-6)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_matern_equals_a_gaussian_process_at_repeated_and_very_close_times(order):
    times, values = series(0)
    times[10], times[20], times[30] = times[11], times[21] - 1e-12, times[31] - 1e-6
    shuffle, anywhere = np.random.default_rng(0).permutation(60), np.linspace(-2, 12, 41)
    fit = assim.smooth(times[shuffle], values[shuffle], kernel="matern", order=order, std=0.2, variance=2, length=1.5)
    process = GaussianProcessRegressor(2 * Matern(1.5, nu=order - 0.5), alpha=0.04, optimizer=None)
    mean, std = process.fit(times[:, None], values - np.median(values)).predict(anywhere[:, None], return_std=True)
    np.testing.assert_allclose(fit.predict(anywhere), mean + np.median(values), atol=1e-9)
    np.testing.assert_allclose(fit.spread(anywhere), std, atol=1e-9)


def test_a_very_stiff_spline_is_the_straight_line():
    times, values = series(1, 5000)
    fit = assim.smooth(times, values, std=0.2, variance=1e-20)
    np.testing.assert_allclose(fit.estimate, np.polyval(np.polyfit(times, values, 1), times), atol=1e-9)


@pytest.mark.parametrize("bounds", [{}, {"lower": -0.5, "upper": 0.7}])
@pytest.mark.parametrize("loss", LOSSES)
def test_each_loss_equals_the_kernel_expansion(loss, bounds):
    times, values = series(2, 40)
    values[::9] += 3
    kernel, level, between = Matern(1.5, nu=1.5), np.median(values), np.linspace(-1, 11, 23)
    root, white = np.linalg.cholesky(kernel(times[:, None])), cp.Variable(40)
    signal = level + root @ white
    limits = [signal >= -0.5, signal <= 0.7] if bounds else []
    objective = cp.Minimize(cp.sum_squares(white) / 2 + LOSSES[loss]((signal - values) / 0.2))
    cp.Problem(objective, limits).solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    coefficients = np.linalg.solve(root.T, white.value)
    expected = np.clip(
        level + kernel(between[:, None], times[:, None]) @ coefficients, bounds.get("lower"), bounds.get("upper")
    )
    fit = assim.smooth(times, values, loss=loss, kernel="matern", std=0.2, variance=1, length=1.5, **bounds)
    np.testing.assert_allclose(fit.predict(between), expected, atol=1e-4)
    if loss == "vapnik" and not bounds:
        assert fit.support.tolist() == np.flatnonzero(np.abs(coefficients) > 1e-3).tolist()
        assert len(fit.support) < 35


@pytest.mark.parametrize("settings", [{}, {"kernel": "matern"}, {"loss": "huber"}, {"order": 3}])
def test_the_chosen_smoothness_recovers_the_signal(settings):
    times, values = series(3, 300)
    fit = assim.smooth(times, values, **settings)
    assert fit.settings["std"] == pytest.approx(0.2, rel=0.2)
    assert np.sqrt(np.mean((fit.estimate - np.sin(times)) ** 2)) < 0.06
    np.testing.assert_array_equal(assim.smooth(times, values, **fit.settings).estimate, fit.estimate)


def test_cross_validation_runs_on_dask(client):
    grid = {"loss": "vapnik", "variance": np.logspace(-2, 2, 4), "epsilon": [0.2, 1.0]}
    here, there = (assim.smooth(*series(0), client=where, **grid) for where in (None, client))
    assert len(here.grid) == 8
    pd.testing.assert_frame_equal(here.grid, there.grid)


@pytest.mark.parametrize("loss", LOSSES)
def test_series_with_no_noise(loss):
    for values in (np.zeros(12), np.full(12, 5.0), 3.0 * np.arange(12)):
        np.testing.assert_allclose(assim.smooth(range(12), values, loss=loss).estimate, values, atol=1e-6)


@pytest.mark.parametrize(
    ("times", "values", "settings", "message"),
    [
        ([1, 1, 1], [1, 2, 3], {}, "unobservable"),
        ([1, 2, 3], [1, np.nan, np.nan], {"std": 1, "variance": 1}, "unobservable"),
        ([1, 2, 3], [np.nan] * 3, {}, "unobservable"),
        ([1, 2], [1, 2], {"std": 1}, "too few"),
        ([1, 2, 3], [1, 2], {}, "3 times"),
        ([1, np.nan, 3], [1, 2, 3], {}, "row 1"),
        ([1, 2, 3], [1, 2, 3], {"lower": 2, "upper": 1}, "infeasible"),
        ([1, 2, 3], [1, 2, 3], {"length": 2}, "needs the kernel 'matern'"),
        ([1, 2, 3], [1, 2, 3], {"los": "l1"}, "Did you mean 'loss'"),
    ],
)
def test_bad_input(times, values, settings, message):
    with pytest.raises(assim.InputError, match=message):
        assim.smooth(times, values, **settings)


@pytest.mark.parametrize(("name", "column", "near"), [("nile", "volume", 40), ("co2", "co2", 0.2)])
def test_real_series_with_gaps_and_gross_errors(command, data, name, column, near):
    table = pd.read_csv(data / "series" / f"{name}.csv", dtype={column: float})
    status, out, _ = command("smooth", data / "series" / f"{name}.csv", "--column", column, "-o", "clean.csv", "--json")
    clean = pd.read_csv("clean.csv")
    assert (status, json.loads(out)["gaps"]) == (0, table[column].isna().sum())
    assert list(clean) == [table.columns[0], "estimate", "std"]
    assert clean.iloc[:, 0].equals(table.iloc[:, 0])
    assert clean.notna().all(axis=None)
    rng = np.random.default_rng(0)
    rows = rng.choice(table.dropna().index, len(table) // 20, replace=False)
    table.loc[rows, column] += 10 * table[column].std() * rng.choice([-1, 1], len(rows))
    table.to_csv("spoilt.csv", index=False)
    assert command("smooth", "spoilt.csv", "--column", column, "--loss", "huber", "-o", "huber.csv")[0] == 0
    assert np.sqrt(np.mean((pd.read_csv("huber.csv")["estimate"] - clean["estimate"]) ** 2)) < near


def test_the_command_keeps_rows_and_their_times_as_written(command):
    Path("in.csv").write_text(
        "Site;When;Level (m)\nA;15.01.2001;1,5\nA;13.01.2001;0,5\nA;14.01.2001;\nA;20.01.2001;4,0\n"
    )
    line = [
        "smooth",
        "in.csv",
        "--column",
        "level",
        "--loss",
        "l1",
        "--upper",
        "3.9",
        "--std",
        "0.1",
        "--variance",
        "1",
    ]
    assert "--time-column" in command(*line, "-o", "out.csv")[2]
    assert command(*line, "--time-column", "when", "-o", "out.csv")[0] == 0
    table = pd.read_csv("out.csv")
    assert list(table) == ["When", "estimate"]
    assert table["When"].tolist() == ["15.01.2001", "13.01.2001", "14.01.2001", "20.01.2001"]
    np.testing.assert_allclose(table["estimate"], [1.5, 0.5, 1.0, 3.9], atol=0.01)
    assert command(*line, "--time-column", "when", "-o", "out.csv")[0] == 2
    assert "is the input" in command(*line, "--time-column", "when", "-o", "in.csv", "--overwrite")[2]
