import numpy as np
import pytest
from gaussian import Gaussian
from numpy.testing import assert_allclose

import assim
from assim.models import Function

METHODS = [
    assim.KF(),
    assim.EKF(),
    assim.CGVKF(),
    assim.CGEnKF(),
    assim.ETKF(),
    assim.RTS(),
    assim.LM(),
    assim.LMEnKS(),
]


def problems(drift, takes="member"):
    """A problem with an unknown forcing, and the same with the forcing as a fifth variable."""
    case, augmented = Gaussian(1, size=5, model_error=bool(drift)), Gaussian(1, size=5, model_error=bool(drift))
    augmented.M[:4, 4], augmented.M[4], augmented.H[:, 4] = 1, np.eye(5)[4], 0
    augmented.mean[4], augmented.B[4], augmented.B[:, 4] = 0.5, 0, 4 * np.eye(5)[4]
    if drift:
        augmented.Q[4], augmented.Q[:, 4] = 0, drift**2 * np.eye(5)[4]
    augmented.R = 9 * case.R
    problem = case.problem(
        model=Function(lambda x, forcing: x @ case.M[:4, :4].T + forcing, takes=takes),
        background=case.mean[:4],
        background_error=assim.Dense(case.B[:4, :4]),
        model_error=assim.Dense(case.Q[:4, :4]) if drift else None,
        observations=assim.Observations.from_array(range(6), case.y, operator=case.H[:, :4], covariance=augmented.R),
        parameters={"forcing": assim.Parameter(mean=0.5, std=2, drift_std=drift)},
    )
    return problem, augmented


def last(result):
    groups = (result[name] for name in ("analysis", "analysis_spread"))
    return [np.r_[group["x"][-1], group["forcing"][-1]] for group in groups]


@pytest.mark.parametrize("takes", ["member", "ensemble"])
@pytest.mark.parametrize("method", METHODS, ids=lambda method: method.name)
def test_a_linear_parameter_gets_its_exact_posterior(method, takes):
    problem, augmented = problems(0.0, takes)
    assert_allclose(last(assim.run(problem, method)), np.array(augmented.posterior())[:, -1], atol=1e-6)


@pytest.mark.parametrize("method", [assim.RTS(), assim.CGVKF()], ids=lambda method: method.name)
def test_a_drifting_parameter(method):
    problem, augmented = problems(0.3)
    assert_allclose(last(assim.run(problem, method)), np.array(augmented.posterior())[:, -1], atol=1e-6)


@pytest.mark.parametrize(
    ("name", "parameter", "true", "settings"),
    [
        ("lorenz96_letkf", "forcing", 8, {"time.cycles": 500, "method.members": 12}),
        ("lorenz96_4dvar", "forcing", 8, {}),
        ("lorenz63_chaotic", "rho", 28, {"method.members": 30}),
    ],
)
def test_a_lorenz_parameter_is_found(name, parameter, true, settings):
    result = assim.Experiment(name, settings | {f"parameters.{parameter}": {"mean": true - 2, "std": 2}}).run()
    assert result["analysis"][parameter][-1] == pytest.approx(true, abs=0.3)
    errors = (result["analysis"]["x"] - result["truth"]["x"])[-1]
    assert result["scores"]["rmse"][-1] == pytest.approx(float(np.sqrt((errors**2).mean())))


def test_a_given_ensemble_gets_members_for_the_parameter():
    case = Gaussian(1, model_error=False)
    problem = case.problem(
        model=lambda x, gain: gain * case.M @ x,
        background=case.exact_members(20),
        background_error=None,
        parameters={"gain": assim.Parameter(mean=1, variance=0.01)},
    )
    assert assim.run(problem, assim.ETKF())["forecast_spread"]["gain"][0] == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("model", "name", "message"),
    [
        (lambda x: x, "rate", "no argument 'rate'"),
        (lambda state, x: state, "x", "name of a field"),
        (assim.models.Lorenz96(size=4), "force", "Did you mean 'forcing'"),
        (assim.models.Linear(np.eye(4)), "rate", "It has none"),
    ],
)
def test_a_parameter_that_the_model_lacks_is_refused(model, name, message):
    with pytest.raises(assim.InputError, match=message):
        Gaussian(1).problem(model=model, parameters={name: assim.Parameter(mean=0, std=1)})
