import numpy as np
import pytest
import scipy.optimize
import scipy.sparse.linalg
import xarray as xr
from gaussian import Gaussian, estimate, random_covariance
from numpy.testing import assert_allclose

import assim

FILTERS = [assim.CGKF(), assim.CGVKF(), assim.CGEnKF(members=9), assim.EKF(), assim.VKF()]


def spd(size=12):
    rng = np.random.default_rng(0)
    return random_covariance(rng, size), rng.normal(size=size)


def test_a_few_steps_equal_scipys_cg():
    A, b = spd()
    krylov = assim.conjugate_gradients(A.dot, b, iterations=5)
    assert_allclose(krylov.solution, scipy.sparse.linalg.cg(A, b, maxiter=5, rtol=0)[0], atol=1e-10)
    assert krylov.residual_norm == pytest.approx(np.linalg.norm(b - A @ krylov.solution))


@pytest.mark.parametrize("A", [spd()[0], np.eye(12), np.diag(np.logspace(0, 9, 12))], ids=["random", "equal", "stiff"])
@pytest.mark.parametrize("b", [spd()[1], np.zeros(12)], ids=["b", "zero"])
def test_full_rank_factors_are_exact(A, b):
    krylov = assim.conjugate_gradients(A.dot, b, iterations=99, tolerance=0)
    assert_allclose(krylov.factor().T @ krylov.factor(), A, atol=1e-12 * A.max())
    assert_allclose(krylov.inverse_factor().T @ krylov.inverse_factor(), np.linalg.inv(A), atol=1e-6)
    assert_allclose(krylov.solution, np.linalg.solve(A, b), atol=1e-6)


def test_it_stops_early_and_takes_a_zero_right_hand_side():
    assert len(assim.conjugate_gradients(lambda x: np.repeat([1, 2], 5) * x, np.ones(10), iterations=9).vectors) == 2
    nothing = assim.conjugate_gradients(lambda x: x, np.zeros(4), iterations=9)
    assert (list(nothing.solution), nothing.factor().shape) == ([0] * 4, (0, 4))


def test_the_sampler_draws_from_the_inverse():
    A, b = spd(4)
    draws = assim.conjugate_gradients(A.dot, b, iterations=4).sample(200_000, seed=1)
    assert_allclose(np.cov(draws.T) @ A, np.eye(4), atol=0.03)


def test_an_indefinite_matrix_is_refused():
    with pytest.raises(assim.InputError, match="not positive"):
        assim.conjugate_gradients(lambda x: [1, -2] * x, np.ones(2), iterations=2)


@pytest.mark.parametrize("as_function", [False, True])
def test_compression_finds_the_leading_modes(as_function):
    x = np.arange(200.0)
    matrix = np.exp(-((x[:, None] - x) ** 2) / 200)
    covariance = matrix.dot if as_function else assim.Spatial(std=1, length=10)
    compressed = assim.compress(covariance, like=xr.DataArray(x, {"s": x}), rank=12)
    values, vectors = np.linalg.eigh(matrix)
    modes = compressed.modes["x"].values
    assert_allclose(modes.T @ modes, (vectors * values)[:, -12:] @ vectors[:, -12:].T, atol=1e-5)
    assert compressed.captured_variance == pytest.approx(values[-12:].sum() / 200, abs=0.02 if as_function else 1e-6)


def test_compressing_beyond_the_rank_loses_nothing():
    modes = np.random.default_rng(0).normal(size=(2, 30))
    assert assim.compress(assim.LowRank(modes), like=np.zeros(30), rank=5).captured_variance == pytest.approx(1)
    assert assim.compress(assim.Diagonal(std=0), like=np.zeros(30), rank=5).captured_variance == 1


@pytest.mark.parametrize(
    "shape", [{}, {"model_error": False}, {"rank": 2}, {"count": 7}, {"size": 8, "count": 1}], ids=str
)
@pytest.mark.parametrize("method", FILTERS, ids=lambda method: method.name)
def test_at_full_rank_they_are_the_kalman_filter(method, shape):
    case = Gaussian(1, **shape)
    result = assim.run(case.problem(), method)
    assert_allclose(estimate(result), case.posterior(0), atol=1e-6)
    assert "spread_note" not in result.attrs


@pytest.mark.parametrize("method", FILTERS[:3], ids=lambda method: method.name)
def test_functions_need_no_adjoint_and_run_on_workers(method, client):
    case = Gaussian(2)
    seen = assim.Observations.from_array(range(6), case.y, operator=lambda x: case.H @ x, covariance=case.R)
    result = assim.run(case.problem(model=lambda x: case.M @ x, observations=seen), method, client=client)
    assert_allclose(estimate(result), case.posterior(0), atol=1e-6)


def test_a_users_tangent_replaces_finite_differences():
    calls = []

    def model(x):
        calls.append(x)
        return np.sin(x)

    case = Gaussian(3)
    expected = estimate(assim.run(case.problem(model=assim.models.Function(np.sin, step=0.5)), assim.EKF()))
    offered = assim.models.Function(model, step=0.5, tangent=lambda direction, state: np.cos(state) * direction)
    assert_allclose(estimate(assim.run(case.problem(model=offered), assim.EKF())), expected, atol=1e-8)
    assert len(calls) < 2 * 2 * 4 * 5  # what differences would take


def test_the_vkf_finds_the_minimum_for_a_nonlinear_operator():
    seen = assim.Observations.from_array([0], [9.0], std=0.5, operator=np.exp)
    problem = assim.Problem(model=np.sin, background=[0.0], background_error=assim.Diagonal(std=1), observations=seen)
    best = scipy.optimize.minimize_scalar(lambda x: x**2 + 4 * (9 - np.exp(x)) ** 2).x
    with pytest.warns(assim.FitWarning):  # The linearized forecast is far from this observation.
        assert assim.run(problem, assim.VKF())["analysis"]["x"].item() == pytest.approx(best, abs=1e-6)


def rmse(name, **settings):
    return (
        assim.Experiment(name, {key.replace("__", "."): value for key, value in settings.items()}).run().attrs["rmse"]
    )


def test_on_the_heat_equation_they_come_near_the_exact_filter():
    exact = rmse("heat_cg", model__size=16, method__name="kf")
    assert rmse("heat_cg", model__size=16) < 1.1 * exact
    assert rmse("heat_cg", model__size=16, method__name="cg_kf") < 1.1 * exact
    assert rmse("heat_cg", model__size=16, method__name="cg_enkf", method__members=50) < 1.2 * exact


def test_twenty_members_track_lorenz_95():
    assert rmse("lorenz95_cg", method__name="cg_enkf", method__members=20) < 0.45


def test_a_truncated_spread_says_so():
    result = assim.run(Gaussian(1).problem(), assim.CGVKF(rank=2))
    assert "Krylov" in result["analysis_spread"]["x"].attrs["comment"]
    assert result["scores"]["cg_residual"].max() > 1e-6


def test_compression_keeps_a_field_with_small_units():
    like = xr.Dataset({"p": ("s", np.zeros(40)), "q": ("s", np.zeros(40))})
    modes = assim.compress(assim.Spatial(std={"p": 100, "q": 1e-3}, length={"p": 5, "q": 6}), like=like, rank=20).modes
    assert_allclose(np.sqrt((modes["q"] ** 2).sum("mode")), 1e-3, rtol=0.01)


def test_an_unsymmetric_matrix_is_refused():
    with pytest.raises(assim.InputError, match="not symmetric"):
        assim.conjugate_gradients((2 * np.eye(3) + np.eye(3, k=1)).dot, np.ones(3), iterations=3)


def test_a_transform_needs_no_difference_for_each_element():
    """The rows are the elements' exponentials, so the first update has a closed form."""
    size, std = 200_000, 0.2
    problem = assim.Problem(
        model=lambda x: x,
        background=np.full(size, 2.0),
        background_error=assim.Diagonal(std=std),
        transforms={"x": "log"},
        observations=assim.Observations({"time": 0, "index": [5], "value": [2.1]}, std=0.3),
    )
    analysis = assim.run(problem, assim.CGKF(rank=3))["analysis"]["x"][0]
    gain = 2 * std**2 / (4 * std**2 + 0.3**2)
    np.testing.assert_allclose(analysis[4:6], [2, 2 * np.exp(gain * 0.1)], rtol=1e-7)
