import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import assim
from assim import Diagonal, Observations, Problem

TIMES = np.array([0, 1, 1.5, 6, 7])
VALUES = np.array([0.1, 1.2, 0.7, 2, 1.5])


def walk(own=TIMES, values=VALUES, **changes):
    rows = Observations({"time": own, "index": 0, "value": values}, std=0.5)
    stated = {"model": lambda x, dt: x, "background": [0.0], "background_error": Diagonal(std=1), "observations": rows}
    return Problem(**stated | changes)


def smoothed(variances):
    """The random walk's posterior mean, from its covariance."""
    total = np.cumsum([1, *variances])
    covariance = np.minimum.outer(total, total)
    return covariance @ np.linalg.solve(covariance + 0.25 * np.eye(len(total)), VALUES)


ERRORS = {
    "per": ({"model_error": Diagonal(std=0.2), "model_error_per": 2}, 0.02 * np.diff(TIMES)),
    "list": ({"model_error": [Diagonal(variance=v) for v in (0.1, 0.5, 0.2, 0.01)]}, [0.1, 0.5, 0.2, 0.01]),
    "function": (
        {"model_error": lambda t, dt: Diagonal(variance=(1 + t) * dt / 9)},
        (1 + TIMES[:-1]) * np.diff(TIMES) / 9,
    ),
}
SMOOTHERS = [
    assim.RTS(), assim.LM(), assim.LMEnKS(tolerance=1e-9), assim.LMEnKS(radius=1), assim.Robust(loss="l2"),
    assim.EnKS(members=5000),
]  # fmt: skip


@pytest.mark.filterwarnings("error::assim.FitWarning")
@pytest.mark.parametrize("method", SMOOTHERS, ids=repr)
@pytest.mark.parametrize("kind", ERRORS)
def test_each_interval_gets_its_own_model_error(kind, method):
    stated, variances = ERRORS[kind]
    found = assim.run(walk(**stated), method)["analysis"]["x"][:, 0]
    assert_allclose(found, smoothed(variances), atol=0.05 if method.name == "enks" else 1e-4)


def test_windows_and_the_l1_ball_take_the_errors_of_their_own_intervals():
    stated, variances = ERRORS["list"]
    assert assim.run(walk(**stated), assim.LM(window=2))["analysis"]["x"][-1, 0] == pytest.approx(
        smoothed(variances)[-1]
    )
    problem = walk(model=assim.models.Linear([[1]], step=0.5), **stated)
    assert_allclose(
        assim.run(problem, assim.Robust(loss="l2", l1_radius=99))["analysis"]["x"][:, 0], smoothed(variances), atol=1e-4
    )


def test_a_drift_scales_with_the_interval_too():
    drifting = {"parameters": {"rate": assim.Parameter(mean=0, std=1, drift_std=2)}, "model_error_per": "12h"}
    problem = walk(pd.to_datetime(["2001-01-01", "2001-01-04"]), 0.0, model=lambda x, dt, rate: x, **drifting)
    assert assim.run(problem, assim.KF())["analysis_spread"]["rate"][-1] == pytest.approx(5)


def test_an_experiment_and_its_twin_scale_the_model_error():
    settings = {"time.cycles": 3, "time.burn_in": 0, "method.name": "ekf"}
    per, plain = (
        assim.Experiment("lorenz96_enkf", settings | error).run()
        for error in ({"model_error.std": 0.4, "model_error.per": 0.2}, {"model_error.std": 0.2})
    )
    for group in ("truth", "analysis"):
        assert_allclose(per[group]["x"], plain[group]["x"], atol=1e-8)


def test_one_q_on_uneven_intervals_is_told_but_not_on_months():
    with pytest.warns(assim.FitWarning, match=r"from 0\.5 to 4\.5.*model_error_per"):
        assim.run(walk(model_error=Diagonal(std=1)), assim.KF())
    months = pd.date_range("2001-01-01", periods=5, freq="MS")
    assert "warning" not in assim.run(walk(months, model_error=Diagonal(std=1)), assim.KF()).attrs


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model_error_per": 1}, "there is no model_error"),
        ({"model_error": Diagonal(std=1), "model_error_per": "6h"}, "must be a number"),
        (
            {"model_error": Diagonal(std=1), "model_error_per": "6", "own": TIMES.astype(int).cumsum().astype("M8[D]")},
            "no unit",
        ),
        ({"model_error": [Diagonal(std=1)] * 5}, "each of the 4 intervals"),
        ({"model_error": lambda x: None}, "only t and dt"),
        ({"model_error": lambda t: 0.1}, "from time 0 must be a covariance"),
    ],
)
def test_a_bad_model_error_is_refused(changes, message):
    with pytest.raises(assim.InputError, match=message):
        walk(**changes)


COUNTS = np.arange(50)
CLOCKS = {
    "sums": np.r_[0, np.cumsum(np.full(49, 0.1))],
    "products": COUNTS * 0.1,
    "single": COUNTS.astype("f4") * np.float32(0.1),
}


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize("stated", [{}, {"times": COUNTS / 10}], ids=["own", "stated"])
def test_clocks_that_agree_to_rounding_are_one(clock, stated):
    rows = Observations({"time": np.r_[CLOCKS[clock], COUNTS / 10], "index": 0, "value": 0.0}, std=1)
    result = assim.run(walk(model=lambda x: x, observations=rows, **stated), assim.KF())
    assert list(result["scores"]["count"]) == [2] * 50
    assert not {"note", "warning"} & set(result.attrs)


def test_times_that_are_close_but_real_stay_apart():
    bursts = 1.7e9 + np.array([0, 0.01, 0.02, 86400, 86400.01])
    assert assim.run(walk(bursts), assim.KF())["analysis"].sizes["time"] == 5
    assert assim.run(walk(np.logspace(-9, 2, 5)), assim.KF())["analysis"].sizes["time"] == 5


@pytest.mark.filterwarnings("ignore::assim.FitWarning")
@pytest.mark.parametrize("method", [assim.KF(), assim.EnKS(), assim.LMEnKS()], ids=repr)
@pytest.mark.parametrize(("shift", "speed", "told"), [(0.4, 10, "warning"), (0.4, 0, "note"), (0.001, 10, None)])
def test_moved_rows_are_told_when_it_matters(shift, speed, told, method):
    times = np.arange(10) + shift
    rows = Observations({"time": times, "index": 0, "value": speed * times}, std=0.1)
    problem = walk(
        model=assim.models.Linear([[1, 1], [0, 1]]), background=[0.0, speed], observations=rows, times=range(11)
    )
    attrs = assim.run(problem, method).attrs
    assert [name for name in ("warning", "note") if "10, moved by up to 0.4" in attrs.get(name, "")] == [told] * bool(
        told
    )
    assert bool(told) == bool({"warning", "note"} & set(attrs))
