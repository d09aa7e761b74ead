import numpy as np
import pandas as pd
import pytest
import xarray as xr
from gaussian import Gaussian, estimate
from numpy.testing import assert_allclose

import assim
from assim import Diagonal, Observations, Problem


def two_fields(cycles=100, dtype=float):
    """Only 'a' is observed."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(
        [{"time": k, "variable": "a", "x": i, "value": rng.normal()} for k in range(cycles) for i in range(5)]
    )
    fields = xr.Dataset({name: ("x", np.zeros(5, dtype)) for name in "ab"})
    model = assim.models.Function(lambda x: x, takes="ensemble")
    return Problem(
        model=model, background=fields, background_error=Diagonal(std=1), observations=Observations(rows, std=1)
    )


@pytest.mark.filterwarnings("error::assim.FitWarning")
@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize(
    "method",
    [
        assim.ETKF(inflation=1.05),
        assim.ETKF(inflation=1.05, rotate=True, relaxation=0.5),
        assim.ETKF(inflation=1.05, adaptive_inflation=True),
        assim.EnKS(inflation=1.05, lag=3),
        assim.LETKF(inflation=1.05, radius=np.inf),
        assim.LM(inflation=1.05, window=5),
        assim.LMEnKS(inflation=1.05, window=5),
    ],
    ids=repr,
)
def test_inflation_skips_what_no_observation_reached(method, dtype):
    assert_allclose(assim.run(two_fields(dtype=dtype), method)["analysis_spread"]["b"], 1, atol=1e-3)


@pytest.mark.parametrize(
    "method",
    [assim.ETKF(members=8, inflation=1.05), assim.EnKF(inflation=1.05), assim.EnKS(members=8, inflation=1.05, lag=2)],
    ids=repr,
)
def test_a_field_that_chance_correlations_blow_up_is_named(method):
    with pytest.warns(assim.FitWarning, match="observations in 'b'") as caught:
        result = assim.run(two_fields(200), method)
    assert result["analysis_spread"]["b"].max() > 2
    assert "'a'" not in str(caught[0].message)


def smoother_with_inflation_as_model_error(case, factor, lag):
    """A Kalman filter on all times so far, which adds (factor^2 - 1) P to the latest after each analysis."""
    size, mean, covariance, found = case.size, case.mean, case.B, {}
    for k, values in enumerate(case.y):
        if k:
            grow = np.vstack([np.eye(len(mean)), np.hstack([np.zeros((size, len(mean) - size)), case.M])])
            mean, covariance = grow @ mean, grow @ covariance @ grow.T
        if (seen := np.isfinite(values)).any():
            H = np.hstack([np.zeros((seen.sum(), len(mean) - size)), case.H[seen]])
            gain = np.linalg.solve(H @ covariance @ H.T + case.R[np.ix_(seen, seen)], H @ covariance).T
            mean, covariance = mean + gain @ (values[seen] - H @ mean), covariance - gain @ H @ covariance
            covariance[-size:, -size:] *= factor**2
        moments = np.array([mean, np.sqrt(np.diag(covariance))]).reshape(2, -1, size)
        found |= {j: moments[:, j] for j in range(k + 1) if lag is None or j >= k - lag}
    return np.stack(list(found.values()), axis=1)


@pytest.mark.parametrize("on_workers", [False, True])
@pytest.mark.parametrize("options", [{}, {"lag": 2}, {"members": 6}, {"rotate": True}, {"radius": np.inf}], ids=str)
def test_to_a_smoother_inflation_is_model_error(options, on_workers, request):
    case = Gaussian(1, times=9, model_error=False)
    rows = pd.DataFrame({"time": np.repeat(range(9), 3), "index": np.tile(range(3), 9), "value": case.y.ravel()})
    case.H = np.eye(4)[:3]
    problem = case.problem(observations=Observations(rows, covariance=case.R))
    client = request.getfixturevalue("client") if on_workers else None
    result = assim.run(problem, assim.EnKS(inflation=1.2, **options), client=client)
    assert_allclose(estimate(result), smoother_with_inflation_as_model_error(case, 1.2, options.get("lag")), atol=1e-9)
