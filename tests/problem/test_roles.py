"""Outputs, errors for some fields only, transforms, and fields of parameters."""

import numpy as np
import pytest
import xarray as xr
from references import linear_posterior
from scipy import stats
from scipy.optimize import least_squares
from scipy.special import expit, logit

import assim
from assim import Dense, Diagonal, Observations, Parameter, Problem, Spatial
from assim.models import Function

FLOW = np.array([0.5, 0.45, 0.3, 0.33, 0.2])
EXACT = [assim.RTS(), assim.LM(), assim.LMEnKS(), assim.Robust(loss="l2"), assim.ESMDA(stochastic=False)]


def basin(stores):
    return {"x": 0.8 * stores, "flow": 0.2 * stores.sum(axis=-1)}


def draining(model=basin, **changes):
    rows = Observations({"time": range(1, 6), "variable": "flow", "value": FLOW}, std=0.05)
    arguments = {"background": [1.0, 2.0], "background_error": Diagonal(std=0.5), "model_error": Diagonal(std=0.1)}
    return Problem(model=model, **{"observations": rows, "outputs": ["flow"], "start": 0} | arguments | changes)


def exact_flow():
    def run(z):
        stores, flows = z[:2], []
        for error in z[2:].reshape(-1, 2):
            flows.append(0.2 * stores.sum())
            stores = 0.8 * stores + error
        return np.array(flows), flows

    return linear_posterior(run, np.r_[1, 2, np.zeros(10)], np.diag([0.25] * 2 + [0.01] * 10), FLOW, 0.05)


@pytest.mark.parametrize("method", EXACT, ids=repr)
def test_observed_outputs(method):
    result, (mean, std) = assim.run(draining(), method), exact_flow()
    np.testing.assert_allclose(result["analysis"]["flow"], [np.nan, *mean], atol=1e-3)
    np.testing.assert_allclose(
        result["analysis_spread"]["flow"], [np.nan, *std], rtol=0.15 if method.name == "lm_enks" else 1e-3
    )


def test_outputs_in_every_form_and_through_a_chain():
    def labelled(state):
        assert "flow" not in state
        return state.assign(x=0.8 * state.x, flow=0.2 * state.x.sum())

    models = [basin, Function(basin, takes="ensemble"), Function(labelled, takes="dataset")]
    results = [
        assim.run(draining(model, model_error=None), assim.ETKF(members=5), keep_members=True) for model in models
    ]
    for other in results[1:]:
        xr.testing.assert_allclose(other["members"].to_dataset(), results[0]["members"].to_dataset())

    first = assim.run(draining(model_error=None, start=None, times=range(3)), assim.ETKF(members=5))
    second = draining(background=first["ensemble"], background_error=None, model_error=None, start=None)
    np.testing.assert_allclose(assim.run(second, assim.ETKF())["analysis"]["flow"], results[0]["analysis"]["flow"][2:])
    ahead = assim.forecast(draining(model_error=None), first, [3])
    assert ahead["forecast"]["flow"].item() == pytest.approx(results[0]["forecast"]["flow"].values[3])


def test_an_output_at_the_first_time_is_not_invented():
    result = assim.run(draining(start=None), assim.KF())
    assert result["observations"]["flag"].values.tolist() == [3, 0, 0, 0, 0]
    assert "start one step earlier" in result.attrs["note"]
    with pytest.raises(assim.InputError, match=r"must be a Dataset or a dict.*'flow'"):
        assim.run(draining(lambda x: x), assim.KF())


def test_gauges_beside_a_grid_localize():
    grid = xr.DataArray(np.zeros((6, 7)), {"y": np.arange(6), "x": np.arange(7)}, name="h")
    rows = Observations({"time": [1], "variable": "gauges", "index": 1, "x": 5, "y": 4, "value": 2.0}, std=0.1)
    problem = Problem(
        model=lambda h: {"h": h, "gauges": [h[0, 0], h[4, 5]]},
        background=grid,
        background_error=Diagonal(std=1),
        outputs={"gauges": np.zeros(2)},
        observations=rows,
        start=0,
    )
    result = assim.run(problem, assim.LETKF(members=20, radius=0.5))
    moved = np.abs(result["analysis"]["h"] - result["forecast"]["h"]).values[1]
    assert np.argwhere(moved > 1e-9).tolist() == [[4, 5]]


@pytest.mark.parametrize(
    "error",
    [Diagonal(std={"a": 2.0}), Spatial(std={"a": 2.0}, length={"a": 1.0}), {"a": Dense(4 * np.eye(5))}],
    ids=repr,
)
def test_errors_for_some_fields_only(error):
    fields = xr.Dataset({"b": ("i", np.ones(5)), "a": ("i", np.zeros(5))}, {"i": np.arange(5)})
    problem = Problem(model=lambda x: x, background=fields, background_error=error, model_error=error, times=range(2))
    result = assim.run(problem, assim.KF())
    np.testing.assert_allclose(result["analysis_spread"]["a"].values[:, 2], [2, 8**0.5], rtol=1e-6)
    assert not result["analysis_spread"]["b"].any()
    assert isinstance(error, dict) or "background_error leaves out 'b'" in result.attrs["note"]


@pytest.mark.parametrize("method", [assim.LM(), assim.LMEnKS(), assim.Robust(loss="l2")], ids=repr)
@pytest.mark.parametrize("kind", ["log", "logit"])
def test_a_transformed_field(method, kind):
    forward, back = (np.log, np.exp) if kind == "log" else (logit, expit)
    y = np.array([0.3, 0.1, -0.05, 0.02])

    def residuals(z):
        errors = z[1:] - forward(0.7 * back(z[:-1]))
        return np.r_[z[0] - forward(0.4), errors / 0.4, (back(z) - y) / 0.05]

    given = {"background": [0.4], "background_error": Diagonal(std=1), "model_error": Diagonal(std=0.4)}
    rows = Observations.from_array(range(4), y, std=0.05)
    result = assim.run(
        Problem(model=assim.models.Linear([[0.7]]), observations=rows, transforms={"x": kind}, **given), method
    )
    expected = back(least_squares(residuals, np.zeros(4)).x)
    np.testing.assert_allclose(result["analysis"]["x"].values[:, 0], expected, rtol=0.02)
    np.testing.assert_allclose(result["observations"]["analysis"], result["analysis"]["x"].values[:, 0])
    ahead = assim.forecast(
        Problem(model=lambda x: 0.7 * x, times=range(2), transforms={"x": kind}, **given), result, [4]
    )
    assert (ahead["ensemble"]["x"] > 0).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_transformed_prior_in_the_models_units(dtype):
    priors = {
        "rate": Parameter(mean=3, std=0.5, transform="log"),
        "part": Parameter(mean=0.9, std=1, transform="logit"),
        "angle": Parameter(mean=10, std=1, transform="logit"),
    }
    given = {"background": np.zeros(1, dtype), "background_error": Diagonal(std=1), "times": range(2)}
    problem = Problem(
        model=lambda x, rate, part, angle: x + rate, parameters=priors, bounds={"angle": (-90, 90)}, **given
    )
    result = assim.run(problem, assim.ETKF(members=2000))
    members, centre, spread = (result[name] for name in ("ensemble", "analysis", "analysis_spread"))
    assert [centre[name].values[-1] for name in priors] == pytest.approx([3, 0.9, 10], rel=1e-4)
    assert float(np.log(members["rate"]).std(ddof=1)) == pytest.approx(0.5, rel=1e-4)
    assert float(logit((members["angle"] + 90) / 180).std(ddof=1)) == pytest.approx(1, rel=1e-4)
    assert spread["rate"].values[-1] == pytest.approx(stats.lognorm(0.5, scale=3).std(), rel=1e-4)
    assert spread["part"].values[-1] == pytest.approx(float(members["part"].std()), rel=0.08)
    assert centre["x"].values[-1, 0] == pytest.approx(float(members["rate"].mean()), rel=1e-4)
    assert assim.run(problem, assim.EKF())["analysis"]["angle"].values[-1] == pytest.approx(10, rel=1e-4)

    later = assim.run(Problem(model=problem.model, background=result["ensemble"], times=[1, 2]), assim.ETKF())
    for name in priors:
        np.testing.assert_allclose(later["ensemble"][name], members[name], rtol=1e-4, atol=1e-4)
        assert later["analysis"][name].values[-1] == pytest.approx(centre[name].values[-1], rel=1e-4)


def test_values_that_a_transform_cannot_take():
    given = {"background_error": Diagonal(std=0.1), "transforms": {"x": "log"}, "times": range(2)}
    with pytest.raises(assim.InputError, match=r"is 0 at x\[1\], but its log needs values above 0"):
        Problem(model=lambda x: x, background=[1.0, 0.0], **given)
    with pytest.raises(assim.RunError, match=r"returned -1 for member 0.*log needs values above 0"):
        assim.run(Problem(model=lambda x: 0 * x - 1, background=[1.0], **given), assim.ETKF())
    with pytest.raises(assim.RunError, match="fill value"):
        assim.run(Problem(model=lambda x: 0 * x + 1e30, background=[1.0], **given), assim.ETKF())


SITES = np.arange(16.0)
SOURCE = xr.DataArray(np.where(SITES == 3, np.nan, 0.5), {"site": SITES}, attrs={"units": "K"})


def heated(source=SOURCE, **changes):
    rows = Observations({"time": [1, 2, 2], "site": [5.0, 5.0, 12.0], "value": [1.2, 2.1, 0.0]}, std=0.1)
    given = {"background": xr.zeros_like(SOURCE).rename("x"), "background_error": Diagonal(std=0.1), "start": 0}
    given |= {"parameters": {"source": Parameter(mean=source, std=0.7, length=2)}, "observations": rows}
    return Problem(**{"model": lambda x, source: x + np.nan_to_num(source)} | given | changes)


@pytest.mark.parametrize("method", EXACT, ids=repr)
@pytest.mark.parametrize("source", [SOURCE, SOURCE[::-1], SOURCE.values], ids=["labelled", "reversed", "plain"])
def test_a_field_of_parameters(method, source):
    def run(z):
        return z[16:], [z[5] + z[21], z[5] + 2 * z[21], z[12] + 2 * z[28]]

    prior = np.eye(32) * 0.01
    prior[16:, 16:] = 0.49 * np.exp(-((SITES[:, None] - SITES) ** 2) / 8)
    mean, std = linear_posterior(run, np.repeat([0, 0.5], 16), prior, np.array([1.2, 2.1, 0.0]), 0.1)
    result = assim.run(heated(source), method.model_copy(update={"members": 80}) if method.has_members else method)
    np.testing.assert_allclose(result["analysis"]["source"][-1], mean + 0 * SOURCE, atol=2e-3)
    np.testing.assert_allclose(result["analysis_spread"]["source"][-1], std + 0 * SOURCE, atol=2e-3)


@pytest.mark.parametrize("takes", ["member", "ensemble", "dataset"])
def test_a_field_of_parameters_localizes_and_goes_on(takes):
    model = Function(lambda x, source: x + np.nan_to_num(source), takes=takes)
    members = xr.DataArray(
        np.random.default_rng(0).normal(0, 0.1, (12, 16)), {"member": range(12), "site": SITES}, name="x"
    )
    result = assim.run(heated(model=model, background=members, background_error=None), assim.LETKF(radius=2))
    moved = np.abs(result["analysis"]["source"][-1] - 0.5).values > 1e-9
    assert np.flatnonzero(moved).tolist() == [4, 5, 6, 11, 12, 13]
    later = assim.run(Problem(model=model, background=result, times=[2, 3]), assim.ETKF())["ensemble"]
    np.testing.assert_allclose(later["x"], result["ensemble"]["x"] + result["ensemble"]["source"].fillna(0))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"mean": 1, "std": 1, "length": 2}, "must be a field too"),
        ({"mean": [1, 2], "std": 1, "rank": 2}, "needs a length"),
        ({"mean": np.nan, "std": 1}, "finite"),
        ({"mean": 1, "std": 1, "transform": "sqrt"}, "'log' or 'logit'"),
    ],
)
def test_bad_parameters(settings, message):
    with pytest.raises(assim.InputError, match=message):
        Parameter(**settings)


def test_a_parameter_on_other_coordinates_is_refused():
    with pytest.raises(assim.InputError, match="'site' differs"):
        heated(SOURCE.assign_coords(site=SITES + 0.5))
