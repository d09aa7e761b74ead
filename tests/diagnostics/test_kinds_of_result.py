"""Figures and scores of calibrations, forecasts, outputs and sums."""

from argparse import Namespace

import numpy as np
import pytest
import xarray as xr
from scipy.special import logit

import assim
from assim.cli.printing import show
from assim.diagnostics.summary import summary


def lines_of(axes):
    return {line.get_label(): line for line in axes.lines}


def calibrated(method):
    """Linear in the transformed parameters, each of whose posteriors is N(0.8, 0.2)."""
    priors = {
        "rate": assim.Parameter(mean=1, std=1, transform="log"),
        "part": assim.Parameter(mean=0.5, std=1, transform="logit"),
    }
    rows = assim.Observations({"value": [1.0, 1.0]}, std=0.5)
    return assim.calibrate(lambda rate, part: np.array([np.log(rate), logit(part)]), priors, rows, method)


def test_densities_are_normal_on_the_estimated_scale(capsys):
    result = calibrated(assim.EKF())
    for axes, forward in zip(assim.plots.parameters(result).axes, (np.log, logit), strict=True):
        for name, (mean, variance) in {"prior": (0, 1), "posterior": (0.8, 0.2)}.items():
            x, y = lines_of(axes)[name].get_data()
            np.testing.assert_allclose(y, np.exp(-((forward(x) - mean) ** 2) / (2 * variance)), atol=1e-4)
    show(Namespace(json=False), summary(result))
    assert "2.22554 +/- 1.16" in capsys.readouterr().out  # A lognormal's median and std


def test_members_fit_and_misfit():
    result = calibrated(assim.ESMDA(members=30, steps=3))
    figure = assim.plots.overview(result)
    members = result["ensemble"]["rate"].values
    np.testing.assert_allclose(figure.axes[0].patches[0].get_data().edges[[0, -1]], [members.min(), members.max()])
    np.testing.assert_allclose(lines_of(figure.axes[2])["posterior"].get_ydata(), result["analysis"]["prediction"])
    np.testing.assert_array_equal(figure.axes[-1].lines[0].get_ydata(), result["iterations"]["misfit"])
    assert assim.diagnose(result)["prior_spread"].sel(field="rate") == pytest.approx(np.sqrt(np.e * (np.e - 1)))


def test_sums_of_an_output_and_a_forecast():
    rows = {"time": [4.0, 8], "time_start": [0.0, 4], "statistic": "sum", "variable": "q", "value": [4.0, 6]}
    problem = assim.Problem(
        model=assim.models.Function(lambda state: state.assign(s=2 * state["s"], q=state["s"].mean()), takes="dataset"),
        background=xr.Dataset({"s": ("x", np.full(4, 0.1))}),
        background_error=assim.Diagonal(std=1),
        observations=assim.Observations(rows, std=10),
        outputs=["q"],
        times=np.arange(9.0),
    )
    result = assim.run(problem, assim.ETKF(members=6))
    bars = assim.plots.overview(result).axes[0].collections[-1].get_segments()
    np.testing.assert_allclose(bars, [[[0, 1], [4, 1]], [[4, 1.5], [8, 1.5]]])
    ahead = assim.forecast(problem, result, [9, 10, 11])
    spread = assim.diagnose(ahead)["spread"].sel(field="s")
    np.testing.assert_allclose(spread / spread[0], [1, 2, 4])
    figure = assim.plots.overview(ahead)
    np.testing.assert_allclose(lines_of(figure.axes[-1])["s"].get_ydata(), [1, 2, 4])
    with pytest.raises(assim.InputError, match="A forecast has no analysis"):
        assim.plots.innovations(ahead)
