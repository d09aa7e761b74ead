"""Members whose model fails."""

import sys

import numpy as np
import pytest
import xarray as xr
from gaussian import Gaussian, estimate

import assim
from assim import Diagonal, Observations, Problem
from assim.models import Function
from assim.running.stopping import Stopped

CASE = Gaussian(1, size=3, times=5)


def raising(x):
    raise ValueError("no convergence")


FAULTS = {
    "raised ValueError.*no convergence": raising,
    "returned NaN": lambda x: x * np.nan,
    r"returned -1e\+30": lambda x: np.full(x.shape, -1e30),
    "valid range is -100 to 100": lambda x: x + 1000,
    "called exit": lambda x: sys.exit(3),
}


def failing(fault=raising, who=(2, 5), when=1):
    def model(x, t, member):
        return fault(x) if member in who and t == when else CASE.M @ x

    return model


@pytest.mark.parametrize("reason", FAULTS)
def test_every_kind_of_failure_is_survived_and_listed(reason):
    arguments = {"model": failing(FAULTS[reason]), "valid": {"x": (-100, 100)}}
    result = assim.run(CASE.problem(max_failures=0.2, **arguments), assim.ETKF(members=10))
    failures = result["failures"].to_dataset().to_dataframe()
    assert failures[["member", "time"]].values.tolist() == [[2, 2], [5, 2]]
    assert failures["reason"].str.contains(reason).all()
    assert result.attrs["failed_runs"] == 2
    with pytest.raises(assim.RunError, match=rf"{reason}.*set max_failures"):
        assim.run(CASE.problem(**arguments), assim.ETKF(members=10))
    with pytest.raises(assim.RunError, match=rf"2 of 10 members failed.*max_failures=0.1 allows 1.*{reason}"):
        assim.run(CASE.problem(max_failures=0.1, **arguments), assim.ETKF(members=10))


def test_the_new_members_have_the_survivors_mean_and_covariance():
    def model(x, member, restart):
        restart["born"] = member
        return raising(x) if member % 4 == 0 else x

    start = xr.DataArray(np.random.default_rng(0).normal(5, 2, (20, 30)), dims=("member", "site"), name="x")
    result = assim.run(Problem(model=model, background=start, times=[0, 1], max_failures=0.25), assim.ETKF())
    members, survivors = result["ensemble"]["x"].values, start.values[np.arange(20) % 4 > 0]
    np.testing.assert_allclose(members.mean(axis=0), survivors.mean(axis=0))
    np.testing.assert_allclose(np.cov(members.T), np.cov(survivors.T), atol=1e-12)
    assert len(np.unique(members[:, 0])) == 20
    # Each has the restart of the survivor that it is most like.
    likeness = (members - members.mean(axis=0)) @ np.linalg.pinv(survivors - survivors.mean(axis=0))
    nearest = np.flatnonzero(np.arange(20) % 4)[likeness.argmax(axis=1)]
    assert [restart["born"] for restart in assim.restarts(result)] == nearest.tolist()


@pytest.mark.parametrize(
    ("method", "lag"),
    [
        (assim.ETKF(members=600), 0),
        (assim.EnKF(members=600), 0),
        (assim.CGEnKF(members=600), 0),
        (assim.EnKS(members=600), None),
        (assim.EnKS(members=600, lag=2), 2),
        (assim.ESMDA(members=600, steps=2), None),
    ],
    ids=repr,
)
def test_failures_by_chance_leave_the_posterior(method, lag):
    def model(x):
        return np.array([row * np.nan if int(abs(row.sum()) * 1e9) % 23 == 0 else CASE.M @ row for row in x])

    result = assim.run(CASE.problem(model=Function(model, takes="ensemble"), max_failures=0.3), method)
    (mean, spread), (expected, std) = estimate(result), CASE.posterior(lag)
    assert result.attrs["failed_runs"] > 50
    assert (np.abs(mean - expected) < 0.3 * std).all()
    np.testing.assert_allclose(spread, std, rtol=0.15)


def test_a_localized_smoother_replaces_the_past_too():
    rows = Observations.from_array(range(5), np.random.default_rng(0).normal(size=(5, 3)), std=0.5)
    problem = CASE.problem(model=failing(), observations=rows, model_error=None, max_failures=0.2)
    local, whole = (assim.run(problem, assim.EnKS(members=10, radius=radius)) for radius in (np.inf, None))
    np.testing.assert_allclose(estimate(local), estimate(whole), atol=1e-8)
    states = estimate(whole)[0]
    np.testing.assert_allclose(states[1:], states[:-1] @ CASE.M.T, atol=1e-8)


@pytest.mark.parametrize("settings", [{}, {"radius": np.inf}, {"bounds": True}, {"window": 10}], ids=repr)
def test_4dvar_leaves_them_out(settings):
    calls = iter(range(10**9))

    def model(x):
        return raising(x) if next(calls) % 61 == 60 else CASE.M @ x

    rows = Observations.from_array(range(5), np.random.default_rng(0).normal(size=(5, 3)), std=0.5)
    bounds = {"x": (-50, 50)} if settings.get("bounds") else None
    method = assim.LMEnKS(members=100, **{key: value for key, value in settings.items() if key != "bounds"})
    result = assim.run(CASE.problem(model=model, observations=rows, bounds=bounds, max_failures=0.2), method)
    (mean, spread), (expected, std) = (
        estimate(result),
        estimate(assim.run(CASE.problem(observations=rows), assim.RTS())),
    )
    assert result.attrs["status"] == "converged"
    assert any(during.startswith("iteration") for during in result["failures"]["during"].values)
    assert (np.abs(mean - expected) < 0.1 * std).all()
    np.testing.assert_allclose(spread, std, rtol=0.3)


@pytest.mark.parametrize("method", [assim.LM, assim.LMEnKS, assim.Robust])
def test_a_crash_at_a_trial_point_is_a_rejected_step(method):
    crashes = []

    def model(x):
        if x[0] > 3:
            crashes.append(x)
            raise OSError("segmentation fault")
        return np.exp(x)

    rows = Observations({"time": [1], "index": 0, "value": np.exp(2)}, std=0.01)
    problem = Problem(model=model, background=[0.0], background_error=Diagonal(std=1), observations=rows, start=0)
    result = assim.run(problem, method(**{} if method is assim.Robust else {"first_guess": "background"}))
    assert crashes
    assert result.attrs["status"] == "converged"
    assert result["analysis"]["x"].values[0, 0] == pytest.approx(2, abs=1e-3)
    assert method is assim.Robust or set(result["failures"]["during"].values) == {"trial"}


@pytest.mark.parametrize("method", [assim.EnKS(members=10), assim.ESMDA(members=10)], ids=repr)
def test_workers_and_resuming_change_nothing(method, client, tmp_path, large_ensembles):
    def model(x, t, member, restart):
        restart["sum"] = restart.get("sum", 0) + x
        return failing(who=(2, 7), when=0)(x, t, member) + 0.1 * restart["sum"]

    expected, output = assim.run(CASE.problem(model=model, max_failures=0.2), method), tmp_path / "out.nc"
    for _ in range(2):
        with pytest.raises(Stopped):
            assim.run(CASE.problem(model=model, max_failures=0.2), method, output=output, resume=True, stop_after=0)
    result = assim.run(CASE.problem(model=model, max_failures=0.3), method, output=output, resume=True, client=client)
    np.testing.assert_allclose(estimate(result), estimate(expected), atol=1e-8)
    with assim.open_result(output) as stored:
        assert stored["failures"].to_dataset().equals(expected["failures"].to_dataset())


@pytest.mark.parametrize("part", [-0.1, 1, 3, True, "0.2", np.nan])
def test_the_part_is_checked(part):
    with pytest.raises(assim.InputError, match="max_failures is a part of the members"):
        CASE.problem(max_failures=part)
