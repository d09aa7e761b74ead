"""`converged` means within half a posterior standard deviation of the minimum. Every other ending says so."""

import warnings

import numpy as np
import pytest
from gaussian import Gaussian, estimate

import assim
from assim import Diagonal, Observations, Problem


def run(problem, method):
    """The result, and whether it came with a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", assim.FitWarning)
        return assim.run(problem, method), bool(caught)


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize(("size", "members"), [(5, 40), (60, 40), (200, 40), (200, 6)])
def test_converged_holds_for_any_span_and_precision(size, members, dtype):
    level, values = 101325.3, 5**0.5 * np.random.default_rng(0).normal(size=size)
    rows = Observations({"time": 1, "index": np.arange(size), "value": level + values}, std=1.0)
    model = assim.models.Function(lambda x: x.astype(dtype), takes="ensemble")
    problem = Problem(
        model=model, background=np.full(size, level), background_error=Diagonal(std=2), start=0, observations=rows
    )
    result, warned = run(problem, assim.LMEnKS(members=members))
    distance = np.abs(estimate(result)[0][0] - level - 0.8 * values).max() / 0.8**0.5
    assert (result.attrs["status"] == "converged") == (not warned) == (result.attrs["distance"] <= 0.5)
    assert warned or distance < 0.5
    assert size > 60 or not warned


@pytest.mark.parametrize("kind", [assim.LM, assim.LMEnKS])
def test_many_rows_do_not_end_the_run_early(kind):
    # The rows of the second variable make the cost so large that the first one's gain is a tiny part of it.
    noise = np.random.default_rng(0).normal(size=400_000)
    rows = Observations(
        {"time": 0, "index": np.r_[0, np.ones(len(noise))], "value": np.r_[np.exp(2), noise - noise.mean()]},
        std=1.0,
        operator=lambda x: np.array([np.exp(x[0]), x[1]]),
    )
    problem = Problem(
        model=lambda x: x, background=[0.0, 0.0], background_error=Diagonal(std=[3, 1]), observations=rows
    )
    members = {"members": 4} if kind is assim.LMEnKS else {}
    result, _ = run(problem, kind(first_guess="background", **members))
    assert result.attrs["status"] == "converged"
    assert estimate(result)[0][0, 0] == pytest.approx(2, abs=0.5 / np.exp(2))
    result, warned = run(problem, kind(first_guess="background", tolerance=1e-2, gamma=30, **members))
    assert (result.attrs["status"], result.attrs["stop_reason"], warned) == ("not_converged", "small_decrease", False)
    assert "given tolerance" in result.attrs["note"]


@pytest.mark.parametrize("options", [{}, {"radius": 9}, {"window": 3}], ids=str)
def test_the_limit_of_iterations_warns(options):
    case = Gaussian(1, size=12, count=9)
    case.H = np.eye(12)[:9]
    rows = Observations.from_array(range(6), case.y / 4, std=1)
    with pytest.warns(assim.FitWarning, match="limit of iterations"):
        result = assim.run(case.problem(observations=rows), assim.LMEnKS(members=5, iterations=3, **options))
    assert result.attrs["status"] == "not_converged"


def test_other_iterations_that_stop_short_warn_too():
    with pytest.warns(assim.FitWarning, match="max_iterations"):
        assim.least_squares(lambda x: [x[0] - 1, 10 * (x[1] - x[0] ** 2)], [-1.2, 1], iterations=2)
    rows = Observations.from_array([0], [9.0], std=0.01, operator=np.exp)
    problem = Problem(model=lambda x: x, background=[0.0], background_error=Diagonal(std=3), observations=rows)
    with pytest.warns(assim.FitWarning, match="from its minimum"):
        assim.run(problem, assim.VKF(iterations=1))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("size", "members"), [(3000, 5), (50, 2)])
def test_few_members_are_not_converged_by_luck(size, members, seed):
    rows = Observations({"time": [0], "index": 0, "value": 1.5}, std=1)
    problem = Problem(model=lambda x: x, background=np.zeros(size), background_error=Diagonal(std=1), observations=rows)
    with pytest.warns(assim.FitWarning, match="not converged"):
        assim.run(problem, assim.LMEnKS(members=members, jacobian="ensemble"), seed=seed)
    assert assim.run(problem, assim.LMEnKS(members=members))["analysis"]["x"][0, 0] == pytest.approx(0.75, abs=0.01)
