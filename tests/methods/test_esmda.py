import numpy as np
import pytest
import xarray as xr
from gaussian import Gaussian, estimate

import assim
from assim import Diagonal, Observations, Problem


@pytest.mark.parametrize("model_error", [False, True])
@pytest.mark.parametrize("steps", [1, 4])
def test_it_is_the_kalman_smoother_on_a_linear_problem(model_error, steps):
    case = Gaussian(3, model_error=model_error)
    expected, std = case.posterior()
    exact = assim.run(case.problem(), assim.ESMDA(members=30, steps=steps, stochastic=False), keep_members=True)
    np.testing.assert_allclose(estimate(exact), (expected, std), atol=1e-8)
    np.testing.assert_allclose(exact["members"]["x"].mean("member"), expected, atol=1e-8)
    np.testing.assert_allclose(exact["forecast"]["x"][1], case.M @ case.mean, atol=1e-8)

    mean, spread = estimate(assim.run(case.problem(), assim.ESMDA(members=4000, steps=steps)))
    assert (np.abs(mean - expected) < 0.15 * std).all()
    np.testing.assert_allclose(spread, std, rtol=4 / np.sqrt(2 * 4000) + 0.02)


def test_given_members():
    case = Gaussian(4, model_error=False)
    problem = case.problem(background=case.exact_members(9), background_error=None)
    np.testing.assert_allclose(estimate(assim.run(problem, assim.ESMDA(stochastic=False))), case.posterior(), atol=1e-8)


def test_a_radius_keeps_the_increment_near_the_row(client, large_ensembles):
    start = xr.DataArray(np.zeros(40, np.float32), {"site": np.arange(40)}, name="x")
    errors = {"background_error": Diagonal(std=1), "model_error": Diagonal(std=0.3)}
    rows = Observations({"time": [2], "site": 10, "value": 3.0}, std=0.1)
    problem = Problem(model=lambda x: x, background=start, observations=rows, times=range(3), **errors)
    here, there = (assim.run(problem, assim.ESMDA(members=10, radius=3), client=place) for place in (None, client))
    moved = np.abs(here["analysis"]["x"] - here["forecast"]["x"]).max("time").values
    assert np.flatnonzero(moved > 1e-5).tolist() == [8, 9, 10, 11, 12]
    assert here["analysis"]["x"].values[2, 10] == pytest.approx(3, abs=0.15)
    assert here["analysis"]["x"].dtype == np.float32
    np.testing.assert_allclose(estimate(there), estimate(here), atol=1e-4)


def test_a_poor_fit_is_told():
    rows = Observations.from_array(range(2), [5.0, -5.0], std=0.1)
    problem = Problem(model=lambda x: x, background=[0.0], background_error=Diagonal(std=1), observations=rows)
    with pytest.warns(assim.FitWarning, match="far above"):
        assert assim.run(problem, assim.ESMDA()).attrs["status"] == "poor_fit"
