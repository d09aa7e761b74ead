import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import assim
from assim.core.layout import Layout, as_dataset
from assim.core.times import Times


def advance(model, state, times):
    layout, axis = Layout(as_dataset(state, "state")), Times(times)
    return model.bind(layout, axis).advance(layout.flatten(state, "state")[None], axis.interval(1))[0]


def lorenz63(t, v):
    return [10 * (v[1] - v[0]), 28 * v[0] - v[1] - v[0] * v[2], v[0] * v[1] - 8 / 3 * v[2]]


def lorenz96(t, x):
    return [(x[(i + 1) % len(x)] - x[i - 2]) * x[i - 1] - x[i] + 8 for i in range(len(x))]


@pytest.mark.parametrize(
    ("model", "tendency", "size"),
    [(assim.models.Lorenz63(step=1e-3), lorenz63, 3), (assim.models.Lorenz96(size=7, step=1e-3), lorenz96, 7)],
)
def test_lorenz_models_match_scipys_integrator(model, tendency, size):
    state = 3 * np.random.default_rng(0).normal(size=size)
    expected = solve_ivp(tendency, (0, 0.5), state, rtol=1e-11, atol=1e-11).y[:, -1]
    assert_allclose(advance(model, state, [0, 0.5]), expected, atol=1e-6)


def test_a_linear_model_repeats_its_step():
    assert advance(assim.models.Linear([[2.0]], offset=[1.0], step=0.5), np.ones(1), [0, 1.5]) == 15


def test_a_linear_inverse_model_recovers_the_process_behind_its_series():
    rng, dynamics = np.random.default_rng(0), np.array([[0.8, 0.3], [-0.3, 0.7]])
    components = np.zeros((20000, 2))
    for k in range(1, len(components)):
        components[k] = dynamics @ components[k - 1] + rng.normal(size=2)
    patterns = rng.normal(size=(2, 6))
    series = xr.DataArray(5 + components @ patterns, {"time": np.arange(len(components))}, ("time", "site"))
    model = assim.models.LinearInverse(series, modes=2)
    assert_allclose(advance(model, 5 + patterns[0], [0, 1]), 5 + dynamics[:, 0] @ patterns, atol=0.05)
    modes = model.model_error.modes["x"].values
    assert_allclose(modes.T @ modes, patterns.T @ patterns, atol=0.05)
