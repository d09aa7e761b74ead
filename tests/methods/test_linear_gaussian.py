import numpy as np
import pandas as pd
import pytest
from gaussian import Gaussian, estimate
from numpy.testing import assert_allclose

import assim

SHAPES = [{}, {"model_error": False}, {"rank": 2}, {"count": 7}, {"size": 1, "count": 1}]


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize(("method", "lag"), [(assim.KF(), 0), (assim.RTS(), None)], ids=["kf", "rts"])
def test_exact_methods_equal_the_dense_posterior(method, lag, shape):
    case = Gaussian(1, **shape)
    assert_allclose(estimate(assim.run(case.problem(), method)), case.posterior(lag), atol=1e-10)


def test_the_forecast_is_the_posterior_of_earlier_observations():
    case = Gaussian(2)
    assert_allclose(estimate(assim.run(case.problem(), assim.KF()), "forecast"), case.posterior(-1), atol=1e-10)


@pytest.mark.parametrize("count", [3, 12])
@pytest.mark.parametrize(
    ("method", "lag"), [(assim.ETKF(), 0), (assim.EnKS(), None), (assim.EnKS(lag=2), 2), (assim.EnKS(lag=0), 0)]
)
def test_square_root_methods_are_exact_given_exact_moments(method, lag, count):
    case = Gaussian(3, model_error=False, count=count)
    problem = case.problem(background=case.exact_members(9), background_error=None)
    assert_allclose(estimate(assim.run(problem, method)), case.posterior(lag), atol=1e-8)


def test_a_drawn_background_has_exact_moments_when_members_outnumber_variables():
    case = Gaussian(4, model_error=False)
    assert_allclose(estimate(assim.run(case.problem(), assim.ETKF(members=5))), case.posterior(0), atol=1e-8)


@pytest.mark.parametrize(
    ("method", "lag"),
    [(assim.EnKF, 0), (lambda members: assim.EnKS(members=members, stochastic=True), None)],
    ids=["enkf", "enks"],
)
def test_stochastic_methods_converge_as_the_inverse_root_of_the_members(method, lag):
    case = Gaussian(5)
    problem, exact, sizes = case.problem(), np.array(case.posterior(lag)), [50, 400, 3200]

    def error(members):
        runs = [estimate(assim.run(problem, method(members=members), seed=seed)) for seed in range(12)]
        return np.sqrt(np.mean((np.array(runs) - exact) ** 2))

    assert np.polyfit(np.log(sizes), np.log([error(size) for size in sizes]), 1)[0] == pytest.approx(-0.5, abs=0.1)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_exact_4dvar_equals_the_smoother(shape):
    case = Gaussian(6, **shape)
    result = assim.run(case.problem(), assim.LM(first_guess="background", tolerance=1e-12))
    assert_allclose(estimate(result), case.posterior(), atol=1e-7)
    assert result.attrs["cost"] == pytest.approx(case.least_cost(), rel=1e-9)
    assert result.attrs["status"] == "converged"


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_ensemble_4dvar_approaches_the_smoother(shape):
    case = Gaussian(7, **shape)
    result = assim.run(case.problem(), assim.LMEnKS(members=1000))
    mean, std = case.posterior()
    assert result.attrs["cost"] == pytest.approx(case.least_cost(), rel=0.01)
    assert_allclose(estimate(result)[0], mean, atol=0.1)
    assert_allclose(estimate(result)[1], std, rtol=0.1)


def test_spread_lag_gives_the_fixed_lag_spread():
    case = Gaussian(8, model_error=False)
    result = assim.run(case.problem(), assim.LMEnKS(members=10, spread_lag=1))
    assert_allclose(estimate(result)[1], case.posterior(1)[1], atol=1e-8)


@pytest.mark.parametrize("method", [assim.RTS(), assim.EnKS(members=8), assim.LM()], ids=repr)
def test_units_change_nothing(method):
    case, unit = Gaussian(9, model_error=False), np.array([1e-7, 1.0, 1e5, 3.0])
    expected = case.posterior()
    case.M, case.H, case.mean = case.M * unit[:, None] / unit, case.H / unit, case.mean * unit
    case.B = case.B * np.outer(unit, unit)
    assert_allclose(np.array(estimate(assim.run(case.problem(), method))) / unit, expected, atol=1e-7)


def test_inflation_scales_the_analysis_anomalies():
    problem = Gaussian(10).problem()
    plain, inflated = (estimate(assim.run(problem, assim.ETKF(inflation=factor))) for factor in (1, 1.5))
    assert_allclose(inflated[0][0], plain[0][0])
    assert_allclose(inflated[1][0], 1.5 * plain[1][0])


def test_innovation_chi_squared_sums_to_twice_the_least_cost():
    case = Gaussian(11)
    scores = assim.run(case.problem(), assim.KF())["scores"]
    assert float((scores["innovation_chi2"] * scores["count"]).sum()) == pytest.approx(2 * case.least_cost())


def test_rts_matches_kfas(data):
    values = pd.read_csv(data / "series/macrodata.csv")[["realgdp", "realcons", "realinv"]].diff().to_numpy()[1:].copy()
    values[0:50, 0] = values[19:70, 1] = values[39:90, 2] = values[119:130, [0, 2]] = np.nan
    problem = assim.Problem(
        model=assim.models.Linear(np.eye(3)),
        background=np.zeros(3),
        background_error=assim.Diagonal(variance=1e6),
        model_error=assim.Diagonal(variance=1),
        observations=assim.Observations.from_array(np.arange(len(values)), values, variance=1),
    )
    with pytest.warns(assim.FitWarning):  # The reference's unit variances are far below the series' own.
        result = assim.run(problem, assim.RTS())
    reference = pd.read_csv(data / "series/results_smoothing_R.csv")[["alphahat1", "alphahat2", "alphahat3"]]
    assert_allclose(result["analysis"]["x"], reference, atol=1e-6, rtol=0)
