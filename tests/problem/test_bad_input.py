import sys

import cftime
import numpy as np
import pytest
import xarray as xr
from gaussian import Gaussian

import assim
from assim.models import Function

CASE = Gaussian(1)
ROW = {"time": [0], "index": [0], "value": [1.0]}


def observed(**changes):
    return assim.Observations(ROW | changes, std=1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"background_error": assim.Dense(np.eye(3))}, r"background_error has shape \(3, 3\), but the state has 4"),
        ({"model_error": assim.Dense(np.eye(4) - 0.5)}, "model_error is not positive semi-definite"),
        ({"model_error": assim.Dense(np.triu(np.ones((4, 4))))}, "not symmetric"),
        ({"background_error": assim.Diagonal(std=[1, -1, 1, 1])}, r"is -1 at x\[1\]"),
        ({"background_error": assim.Diagonal(std=1, variance=1)}, "either std or variance"),
        ({"background_error": np.eye(4)}, "must be a covariance such as"),
        ({"background_error": None}, "Give a background_error"),
        ({"background_error": assim.Diagonal(std=0), "model_error": None}, "could change nothing"),
        ({"background": CASE.exact_members(6)[:1], "background_error": None}, "one member"),
        ({"background": [1, np.inf, 0, 0]}, "infinite values"),
        ({"model": assim.models.Lorenz63()}, "Lorenz63 has 3 variables, but the background has 4"),
        ({"model": lambda x, forcing: x}, "needs an argument 'forcing'"),
        ({"model": lambda x: x, "times": [0, 1, 3]}, "unevenly spaced"),
        ({"times": [0, 2, 1]}, "1 follows 2"),
        ({"times": [10, 11]}, "No observation can be used"),
        ({"observations": observed(index=[4])}, "row 0: index 4 is not one of the 4 cells"),
        ({"observations": observed(variable=["y"])}, "no field 'y'"),
        (
            {"observations": observed(time=[cftime.DatetimeNoLeap(2001, 1, 1)]), "times": ["2001-01-01"]},
            "noleap calendar, but the problem's times are dates in the standard",
        ),
        ({"observations": observed(site=[2])}, "both by 'index' and by 'site'"),
        ({"background": xr.DataArray(CASE.mean, {"time": -3}, "site"), "times": [0, 1]}, "is for the time -3"),
        ({"model": lambda x, dt=0.01: x}, "give the model step=0.01"),
        ({"model": assim.models.Lorenz96}, "is the class Lorenz96"),
        ({"truth": np.zeros((2, 4))}, "truth has 2 times"),
    ],
)
def test_a_bad_problem_is_refused(changes, message):
    with pytest.raises(assim.InputError, match=message):
        CASE.problem(**changes)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: assim.ETKF(members=1), "at least 2 members"),
        (lambda: assim.ETKF(member=10), "unknown key 'member'. Did you mean 'members'"),
        (lambda: assim.ETKF(20), "by name: .*members"),
        (lambda: assim.EnKF(inflation=True), "true or false"),
        (lambda: assim.LMEnKS(growth=2), "needs max_members"),
        (lambda: assim.LM(gamma=0), "unless fixed_gamma"),
        (lambda: assim.Observations(ROW), "one of std, variance or covariance"),
        (lambda: assim.Observations(ROW, std=0), "row 0: std must be positive"),
        (lambda: observed(value=["warm"]), "'warm', which is not a number"),
        (lambda: observed(time=["03/04/2001"]), "'03/04/2001'"),
        (lambda: assim.run(CASE.problem(), assim.ETKF), "such as assim.ETKF"),
        (lambda: assim.run(CASE.problem(), assim.ETKF(), seed=-1), "seed"),
        (lambda: assim.run(CASE.problem(), assim.ETKF(), workers=-1), "workers"),
        (lambda: assim.run(CASE.problem(), assim.ETKF(members=10**12)), "GB"),
        (lambda: assim.run(CASE.problem(model=np.sin), assim.KF()), "needs a linear model"),
        (lambda: assim.run(CASE.problem(model=lambda x: x[:2]), assim.ETKF()), r"shape \(2,\)"),
        (lambda: assim.run(CASE.problem(model=lambda x: None), assim.ETKF()), "returned None"),
    ],
)
def test_bad_arguments_are_refused(build, message):
    with pytest.raises(assim.InputError, match=message):
        build()


def fail_on_large(x, t):
    if t == 1 and (x[..., 0] > 50).any():
        raise ValueError("too warm")
    return x


def nan_on_large(x, t):
    return np.where((t == 1) & (x > 50), np.nan, x)


@pytest.mark.parametrize("takes", ["member", "ensemble"])
@pytest.mark.parametrize(
    ("function", "message"),
    [
        (fail_on_large, "raised ValueError for member 3, from time 1 to 2: too warm"),
        (nan_on_large, r"returned NaN for member 3, from time 1 to 2, in x\[0\]"),
    ],
)
def test_a_failing_model_is_traced_to_its_member_and_time(function, message, takes):
    members = CASE.exact_members(6)
    members[3, 0] = 100
    problem = CASE.problem(
        model=Function(function, takes=takes),
        background=members,
        background_error=None,
        observations=observed(time=[2]),
        times=[0, 1, 2],
    )
    with pytest.raises(assim.RunError, match=message):
        assim.run(problem, assim.ETKF())


def test_a_diverged_filter_says_so():
    settings = {"method.members": 5, "time.cycles": 300, "time.burn_in": 0}
    with pytest.warns(assim.FitWarning, match="may have diverged"):
        assim.Experiment("lorenz96_enkf", settings).run()


def test_a_model_that_exits_is_a_failed_run():
    with pytest.raises(assim.RunError, match=r"called exit\(0\)"):
        assim.run(CASE.problem(model=lambda x: sys.exit(0)), assim.ETKF())
