import numpy as np
import pandas as pd
import pytest
import xarray as xr
from gaussian import estimate
from references import linear_posterior

import assim
from assim import Diagonal, Observations, Problem

TIMES = np.array([0, 1, 2, 3, 4, 5, 6, 7.0])
M = np.array([[0.9, 0.3], [-0.2, 0.8]])
ROWS = pd.DataFrame(
    [
        (0, 3, "mean", 0, 1.0),
        (3, 6, "mean", 0, 0.4),
        (1, 5, "Mean ", 0, 0.6),
        (2, 7, "sum", 1, -2.0),
        (-1, 2, "sum", 0, 2.5),
        (4.25, 6.5, "mean", 1, -0.3),
        (6, 7, "sum", 0, 0.1),
        (np.nan, 4, None, 1, -0.5),
    ],
    columns=["time_start", "time", "statistic", "index", "value"],
)


def equivalents(states, rows=ROWS):
    found = []
    for start, end, statistic, index, _ in rows.values:
        series = states[:, index]
        if np.isnan(start):
            found.append(series[int(end)])
        elif statistic == "sum":
            found.append(series[(start < TIMES) & (end >= TIMES)].sum())
        else:
            nodes = np.unique(np.clip(TIMES, start, end))
            found.append(np.trapezoid(np.interp(nodes, TIMES, series), nodes) / (end - start))
    return np.array(found)


def exact(rows=ROWS):
    def run(z):
        states = [z[:2]]
        for error in z[2:].reshape(-1, 2):
            states.append(M @ states[-1] + error)
        return np.array(states), equivalents(np.array(states), rows)

    return linear_posterior(run, np.zeros(16), np.diag([1, 1] + [0.09] * 14), rows["value"].values, 0.1)


def problem(rows=ROWS, observing=None, **changes):
    arguments = {"model": assim.models.Linear(M), "background": [0.0, 0.0], "background_error": Diagonal(std=1)}
    arguments |= {"model_error": Diagonal(std=0.3), "times": TIMES}
    return Problem(observations=Observations(rows, std=0.1, **observing or {}), **arguments | changes)


@pytest.mark.parametrize(
    "observing", [{}, {"operator": np.eye(2)}, {"operator": lambda x: x}], ids=["index", "matrix", "f"]
)
@pytest.mark.parametrize(
    "method",
    [assim.RTS(), assim.LM(), assim.LMEnKS(), assim.Robust(loss="l2"), assim.ESMDA(stochastic=False)],
    ids=repr,
)
def test_smoothers_give_the_dense_solution(method, observing):
    result, (mean, std) = assim.run(problem(observing=observing), method), exact()
    np.testing.assert_allclose(result["analysis"]["x"], mean, atol=0.01 if method.name == "lm_enks" else 1e-4)
    np.testing.assert_allclose(result["analysis_spread"]["x"], std, rtol=0.25 if method.name == "lm_enks" else 1e-3)
    np.testing.assert_allclose(result["observations"]["analysis"], equivalents(estimate(result)[0]), atol=1e-3)
    assert list(result["analysis"].data_vars) == ["x"]


@pytest.mark.parametrize(
    ("method", "error"),
    [
        (assim.KF(), 1e-6),
        (assim.EKF(), 1e-6),
        (assim.CGKF(), 1e-6),
        (assim.ETKF(members=3000), 0.15),
        (assim.EnKF(members=3000), 0.15),
        (assim.LETKF(members=300, radius=np.inf), 0.5),
        (assim.LM(window=3), 1e-3),
    ],
    ids=repr,
)
def test_filters_end_where_the_smoother_does(method, error):
    (mean, spread), (expected, std) = estimate(assim.run(problem(), method)), exact()
    assert (np.abs(mean[-1] - expected[-1]) < error * std[-1]).all()
    np.testing.assert_allclose(spread[-1], std[-1], rtol=error / 2)


def test_dates_withheld_rows_and_workers(client, tmp_path):
    def dated(days):
        return np.datetime64("2001-01-01") + pd.to_timedelta(np.asarray(days, float), "D")

    rows = ROWS.assign(time=dated(ROWS.time), time_start=dated(ROWS.time_start), withheld=np.arange(8) == 2)
    method = assim.ESMDA(stochastic=False)
    assim.run(problem(rows, times=dated(TIMES)), method, client=client, output=tmp_path / "out.nc")
    mean, _ = exact(ROWS.drop(2))
    with assim.open_result(tmp_path / "out.nc") as result:
        np.testing.assert_allclose(result["observations"]["analysis"], equivalents(mean), atol=1e-8)
        np.testing.assert_array_equal(result["observations"]["time_start"], rows["time_start"])


def test_a_total_lies_where_its_row_does():
    """Otherwise an analysis on the way would correct the state but not its running total."""
    table = {"time": [1, 2], "time_start": [np.nan, 0], "statistic": [None, "mean"], "site": 7.0, "value": [2.0, 2.0]}
    start = xr.DataArray(np.zeros(30), {"site": np.arange(30)}, name="x")
    given = {"model": lambda x: x, "background": start, "background_error": Diagonal(std=1), "times": range(3)}
    result = assim.run(Problem(observations=Observations(table, std=0.1), **given), assim.LETKF(members=40, radius=1))
    np.testing.assert_allclose(*result["observations"]["forecast"].values[[1]], result["analysis"]["x"].values[1, 7])
    assert result["analysis_spread"]["x"].values[2, 7] == pytest.approx(201**-0.5, rel=1e-6)


def test_a_chain_cut_between_intervals_equals_the_whole():
    rows = ROWS.iloc[[0, 1, 4, 6, 7]]
    whole = assim.run(problem(rows, model_error=None), assim.ETKF(members=5))
    first = assim.run(problem(rows, model_error=None, times=TIMES[:4]), assim.ETKF(members=5))
    given = {"background": first["ensemble"], "background_error": None, "model_error": None, "times": TIMES[3:]}
    np.testing.assert_allclose(
        estimate(assim.run(problem(rows, **given), assim.ETKF()))[0], estimate(whole)[0][3:], atol=1e-9
    )


def test_intervals_beyond_the_times_are_left_out_and_told():
    result = assim.run(problem(times=TIMES[1:7]), assim.KF())
    assert result["observations"]["flag"].values.tolist() == [3, 0, 0, 3, 3, 3, 3, 0]
    assert "only partly within the times" in result.attrs["note"]


def test_the_default_times_include_the_starts():
    rows = pd.DataFrame({"time_start": [0, 1], "time": [1, 2], "statistic": "mean", "index": 0, "value": 1.0})
    own = problem(rows, times=None)
    assert own.times.tolist() == [0, 1, 2]
    assert "only at the ends" in assim.run(own, assim.KF()).attrs["note"]


def test_statistic_alone_is_the_users_own():
    rows = pd.DataFrame({"time": [1, 2], "statistic": ["max", "mean"], "index": 0, "value": 1.0})
    with_it, without = (
        estimate(assim.run(problem(table), assim.KF())) for table in (rows, rows.drop(columns="statistic"))
    )
    np.testing.assert_array_equal(with_it, without)


@pytest.mark.parametrize(
    ("row", "message"),
    [((0, 2, "max"), "must be 'mean' or 'sum'"), ((3, 2, "mean"), "lies after"), ((2, 2, "sum"), "no time at all")],
)
def test_bad_intervals(row, message):
    with pytest.raises(assim.InputError, match=message):
        Observations(pd.DataFrame([(*row, 0, 1.0)], columns=ROWS.columns), std=1)
