"""Super-observations, against a dense Kalman analysis."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import assim
from assim.observations.flags import Flag

X = np.arange(6.0)
PRIOR = xr.DataArray(np.random.default_rng(0).normal(size=(9, 6)), {"x": X}, ("member", "x"), "a")


def swath(count=40):
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"time": 0.0, "x": rng.uniform(0, 4.4, count), "value": rng.normal(0, 0.5, count)})
    table = table.assign(std=rng.uniform(0.5, 2, count), withheld=np.arange(count) == 1, qc=np.arange(count) == 2)
    table.loc[0, "x"], table.loc[3, "x"] = 4.9, 17.0  # alone in its cell, and off the grid
    return table.astype({"qc": int})


def dense(table, correlation):
    table = table.drop([1, 2, 3])
    operator = np.array([np.interp(table["x"], X, unit) for unit in np.eye(6)]).T
    same = np.rint(table["x"].to_numpy()) == X[:, None]
    weights = same / table["std"].to_numpy() ** 2
    weights /= weights.sum(axis=1, keepdims=True)
    errors = np.outer(table["std"], table["std"]) * np.where(np.eye(len(table)), 1, correlation * (same.T @ same))
    h, r, b, mean = weights @ operator, weights @ errors @ weights.T, np.cov(PRIOR.T), PRIOR.values.mean(axis=0)
    return mean + b @ h.T @ np.linalg.solve(h @ b @ h.T + r, weights @ table["value"] - h @ mean)


@pytest.mark.parametrize("correlation", [0, 0.4, 1])
@pytest.mark.parametrize("radius", [None, 1e7])
def test_analyze_equals_the_dense_analysis(correlation, radius):
    table = swath()
    options = {"super_observations": True, "super_correlation": correlation, "max_qc": 0, "radius": radius}
    result = assim.analyze(PRIOR, table, **options)
    expected, rows = dense(table, correlation), result["observations"].to_dataset().to_dataframe()
    np.testing.assert_allclose(result["analysis"]["a"], expected, atol=1e-9)
    first = [Flag.USED, Flag.WITHHELD, Flag.POOR_QUALITY, Flag.OUTSIDE_DOMAIN]
    assert list(rows["flag"]) == first + [Flag.AVERAGED] * 36 + [Flag.USED] * 5
    np.testing.assert_array_equal(rows["value"][:40], table["value"])
    np.testing.assert_allclose(rows["analysis"][4:40], np.interp(table["x"][4:], X, expected), atol=1e-9)
    np.testing.assert_array_equal(np.rint(rows["x"][rows["super_observation"][4:40]]), np.rint(table["x"][4:]))
    assert rows["averaged_rows"].sum() == 36


def test_the_increment_stays_within_the_radius():
    table = pd.DataFrame({"x": [0.8, 1.0, 1.2], "value": 1.0, "std": 1.0})
    result = assim.analyze(PRIOR, table, super_observations=True, radius=1.9)
    assert list(abs(result["analysis"]["a"] - result["forecast"]["a"]) > 1e-12) == [True] * 3 + [False] * 3


@pytest.mark.parametrize("method", [assim.KF(), assim.ETKF()])
def test_a_run_and_its_next_link(method):
    def run(background, table, times):
        rows = assim.Observations(table, max_qc=0, super_observations=True, super_correlation=0.4)
        return assim.run(
            assim.Problem(model=lambda a: a, background=background, observations=rows, times=times), method
        )

    table = swath().assign(time=1.0)
    result = run(PRIOR, table, [0, 1])
    np.testing.assert_allclose(result["analysis"]["a"][-1], dense(table, 0.4), atol=1e-9)
    flags = run(result, pd.concat([table, table.assign(time=2.0)]), [1, 2])["observations"]["flag"].values
    assert ((flags == Flag.ALREADY_USED).sum(), (flags[40:] == Flag.AVERAGED).sum()) == (37, 36)


def test_times_stay_apart_and_means_stay_as_they_are():
    table = pd.DataFrame({"time": [1.0, 1, 2, 2, 2, 2], "index": 2, "value": np.arange(6) / 9, "std": 1.0})
    table = table.assign(time_start=[np.nan] * 4 + [0, 0], statistic=[None] * 4 + ["mean"] * 2)
    results = []
    for averaged in (True, False):
        rows = assim.Observations(table, super_observations=averaged)
        problem = assim.Problem(model=lambda a: 0.9 * a, background=PRIOR, observations=rows, times=[0, 1, 2])
        results.append(assim.run(problem, assim.ETKF()))
    assert list(results[0]["observations"]["super_observation"]) == [6, 6, 7, 7, -1, -1, -1, -1]
    xr.testing.assert_allclose(*(result["analysis"]["a"] for result in results))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"super_correlation": 0.5}, "needs --super-observations"),
        ({"super_observations": True, "super_correlation": 2}, "from 0 to 1"),
        ({"super_observations": True, "operator": np.eye(6)}, "not an operator"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(assim.InputError, match=message):
        assim.Observations(swath(), **options)
