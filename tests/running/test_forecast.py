import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from gaussian import Gaussian, estimate
from numpy.testing import assert_allclose

import assim
from assim import Diagonal, Observations, Problem
from assim.running.stopping import Stopped

METHODS = [
    assim.ETKF(), assim.EnKS(), assim.LETKF(radius=np.inf), assim.KF(), assim.RTS(), assim.EKF(), assim.VKF(),
    assim.CGKF(), assim.CGVKF(), assim.CGEnKF(), assim.LM(), assim.LM(window=2), assim.LMEnKS(),
    assim.Robust(loss="l2"),
]  # fmt: skip


def cut(case, last):
    """The case's problem up to a time, and the dense posterior from there on."""
    case.y[last + 1 :] = np.nan
    rows = Observations.from_array(range(last + 1), case.y[: last + 1], operator=case.H, covariance=case.R)
    return case.problem(observations=rows), np.array(case.posterior())[:, last:]


@pytest.mark.parametrize("method", [m for m in METHODS if m.name != "letkf"], ids=repr)
def test_a_forecast_from_any_method_is_the_dense_posterior(method, tmp_path):
    problem, expected = cut(Gaussian(1, times=8, model_error=False), 4)
    assim.run(problem, method, output=tmp_path / "run.nc")
    ahead = assim.forecast(problem, tmp_path / "run.nc", [5, 7])
    assert {"forecast", "forecast_spread", "ensemble"} <= set(ahead.children)
    assert list(ahead["forecast"]["time"]) == [5, 7]
    assert_allclose(estimate(ahead, "forecast"), expected[:, [1, 3]], atol=1e-6)
    assert_allclose(ahead["ensemble"]["x"].mean("member"), expected[0, 3], atol=1e-6)


def test_every_step_gets_its_model_error_on_any_workers_and_after_a_stop(client, tmp_path):
    problem, expected = cut(Gaussian(2, times=9), 3)
    arguments = problem, assim.run(problem, assim.KF()), [8]
    ahead = assim.forecast(*arguments, members=4000)
    assert_allclose(estimate(ahead, "forecast"), expected[:, -1:], rtol=0.05, atol=1e-9)
    with pytest.raises(Stopped):
        assim.forecast(*arguments, members=4000, output=tmp_path / "ahead.nc", stop_after=0)
    resumed = assim.forecast(*arguments, members=4000, output=tmp_path / "ahead.nc", resume=True, client=client)
    assert_allclose(resumed["ensemble"]["x"], ahead["ensemble"]["x"], atol=1e-10)


def test_a_time_between_the_steps_is_reached_by_them():
    errors = {"background_error": Diagonal(std=1), "model_error": Diagonal(std=1), "model_error_per": 1}
    problem = Problem(model=lambda x, dt: x * np.exp(-dt), background=[0.0], times=[0, 0.1], **errors)
    ahead = assim.forecast(problem, assim.run(problem, assim.KF()), [5.25], members=2000)
    assert ahead["forecast_spread"]["x"].item() ** 2 == pytest.approx(0.1 / (1 - np.exp(-0.2)), rel=0.15)


MONTHS = {
    "numpy": pd.date_range("2001-01-01", periods=6, freq="MS"),
    "noleap": [cftime.DatetimeNoLeap(2001, month, 15) for month in range(1, 7)],
}


@pytest.mark.parametrize("calendar", MONTHS)
def test_a_monthly_model_takes_a_step_for_each_month(calendar):
    months = MONTHS[calendar]
    rows = Observations.from_array(months[:3], [0, 1, 2], std=0.1)
    problem = Problem(model=lambda x: x + 1, background=[0.0], background_error=Diagonal(std=1), observations=rows)
    assert assim.forecast(problem, assim.run(problem, assim.ETKF()), months[5:])["forecast"][
        "x"
    ].item() == pytest.approx(5)


def test_parameters_and_bounds_go_along():
    rows = Observations.from_array(range(4), [6, 5, 4, 3], std=0.01)
    stated = {"parameters": {"loss": assim.Parameter(mean=0, std=2)}, "bounds": {"x": (0, None)}}
    problem = Problem(
        model=lambda x, loss: x - loss, background=[6.0], background_error=Diagonal(std=1), observations=rows, **stated
    )
    with pytest.warns(assim.FitWarning, match="clipping"):
        ahead = assim.forecast(problem, assim.run(problem, assim.ETKF()), [5, 9])
    assert_allclose(ahead["forecast"]["x"][:, 0], [1, 0], atol=0.01)


@pytest.mark.parametrize(
    ("times", "changes", "message"),
    [
        ([3], {}, "but the result ends at 5"),
        ([6.5], {}, "takes steps of 1 from 5"),
        (["2001-01-01"], {}, "are dates"),
        ([6], {"model_error": [Diagonal(std=1)] * 5}, "has none for the forecast's"),
    ],
)
def test_a_forecast_that_cannot_be_right_is_refused(times, changes, message):
    problem = Gaussian(1).problem(**changes)
    with pytest.raises(assim.InputError, match=message):
        assim.forecast(problem, assim.run(problem, assim.KF()), times)


def test_a_result_with_no_covariance_is_told():
    problem, expected = cut(Gaussian(1, model_error=False), 4)
    result = assim.run(problem, assim.KF())
    del result["covariance"]
    with pytest.warns(assim.FitWarning, match="independent errors"):
        assert_allclose(estimate(assim.forecast(problem, result, [4]), "forecast"), expected[:, :1], atol=1e-9)


def test_the_command_equals_the_function(command):
    assert command("run", "lorenz63_4dvar", "--set=method.members=10", "-o", "run.nc")[0] == 0
    assert command("forecast", "lorenz63_4dvar", "run.nc", "--cycles=3", "-o", "ahead.nc")[0] == 0
    experiment = assim.Experiment("lorenz63_4dvar")
    with assim.open_result("ahead.nc") as ahead:
        assert_allclose(ahead["forecast"]["time"], 0.11 * np.arange(41, 44))
        expected = assim.forecast(experiment.problem, "run.nc", ahead["forecast"]["time"], seed=experiment.seed)
        xr.testing.assert_allclose(ahead["ensemble"]["x"], expected["ensemble"]["x"])
    assert (
        "result to start from"
        in command("forecast", "lorenz63_4dvar", "run.nc", "--cycles=3", "-o", "run.nc", "--overwrite")[2]
    )


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_a_problem_with_no_observations_is_a_free_run(method, tmp_path):
    case = Gaussian(3, model_error=False)
    case.y[:] = np.nan
    result = assim.run(case.problem(observations=None, times=range(6)), method, output=tmp_path / "free.nc")
    assert_allclose(estimate(result), case.posterior(), atol=1e-7)
    assert "warning" not in result.attrs


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize(
    ("method", "lag"),
    [
        (assim.ETKF(), 0),
        (assim.CGEnKF(), 0),
        (assim.EnKS(), None),
        (assim.EnKS(lag=2), 2),
        (assim.LMEnKS(first_guess="background"), None),
    ],
    ids=repr,
)
def test_kept_members_have_the_posteriors_moments(method, lag, streamed, tmp_path, monkeypatch):
    case = Gaussian(4, model_error=False)
    monkeypatch.setattr("assim.running.recorder.STREAM_BYTES", 0 if streamed else 2**30)
    options = {"keep_members": True, "output": tmp_path / "run.nc"}
    with pytest.raises(Stopped):
        assim.run(case.problem(), method, stop_after=0, **options)
    members = assim.run(case.problem(), method, resume=True, **options)["members"]["x"]
    assert members.dims == ("time", "member", "site")
    assert_allclose([members.mean("member"), members.std("member", ddof=1)], case.posterior(lag), atol=1e-6)
    if lag is None:  # Each is one trajectory of the model.
        assert_allclose(members[1:], members[:-1].values @ case.M.T, atol=1e-6)


def test_a_method_with_no_members_cannot_keep_them():
    with pytest.raises(assim.InputError, match="'rts' has no members"):
        assim.run(Gaussian(1).problem(), assim.RTS(), keep_members=True)
