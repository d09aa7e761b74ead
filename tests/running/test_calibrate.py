import json

import numpy as np
import pytest
import xarray as xr
from references import linear_posterior
from scipy.optimize import least_squares

import assim
from assim import Observations, Parameter
from assim.running.stopping import Stopped

X = np.linspace(0, 2, 15)
Y = 2 * np.exp(-1.5 * X) + np.random.default_rng(0).normal(0, 0.05, 15)
PRIORS = {"size": Parameter(mean=1, std=1, transform="log"), "rate": Parameter(mean=1, std=0.5)}
ROWS = Observations({"index": range(15), "value": Y}, std=0.05)


def decay(size, rate):
    return size * np.exp(-rate * X)


def residuals(z):
    return np.r_[z[0], (z[1] - 1) / 0.5, (decay(np.exp(z[0]), z[1]) - Y) / 0.05]


@pytest.mark.parametrize("method", [None, assim.LM(), assim.ESMDA(members=200, steps=40)], ids=repr)
def test_the_posterior_on_a_grid(method):
    logs, rates = np.meshgrid(np.linspace(0.5, 0.9, 120), np.linspace(1.1, 1.9, 120))
    costs = np.reshape([np.sum(residuals(z) ** 2) / 2 for z in zip(logs.flat, rates.flat, strict=True)], logs.shape)
    result = assim.calibrate(decay, parameters=PRIORS, observations=ROWS, method=method)
    assert "warning" not in result.attrs
    for name, values in {"size": np.exp(logs), "rate": rates}.items():
        mean = np.average(values, weights=np.exp(-costs))
        std = np.sqrt(np.average((values - mean) ** 2, weights=np.exp(-costs)))
        assert result["analysis"][name].dims == ()
        assert float(result["analysis"][name]) == pytest.approx(mean, abs=0.3 * std)
        assert float(result["analysis_spread"][name]) == pytest.approx(std, rel=0.15)
    assert float(result["prior"]["size"]) == 1
    assert float(result["prior_spread"]["rate"]) == 0.5
    if "ensemble" in result.children:
        member = result["ensemble"].to_dataset().isel(member=3)
        np.testing.assert_allclose(member["prediction"], decay(member["size"].item(), member["rate"].item()))


@pytest.mark.parametrize("method", [None, assim.LM()], ids=repr)
def test_a_bound_that_binds(method):
    def guarded(size, rate):
        assert rate <= 1.4
        return decay(size, rate)

    result = assim.calibrate(guarded, PRIORS, ROWS, method, bounds={"rate": (0, 1.4)})
    found = least_squares(residuals, [0, 1], bounds=([-np.inf, 0], [np.inf, 1.4]))
    assert (result.attrs["status"], result.attrs.get("failed_runs")) == ("converged", None)
    assert result.attrs["cost"] == pytest.approx(found.cost, rel=1e-5)


def test_rows_choose_their_predictions():
    expected = assim.calibrate(
        lambda size, rate: decay(size, rate)[[2, 9]], PRIORS, Observations({"value": Y[[2, 9]]}, std=0.05)
    )
    dates = np.array(["2001-01-01", "2001-02-01"], "datetime64[us]")
    for forward, table in [
        (decay, {"index": [9, 2], "value": Y[[9, 2]], "time": dates}),
        (lambda **own: decay(**own).reshape(3, 5).tolist(), {"index": [2, 9, 4], "value": [*Y[[2, 9]], np.nan]}),
        (
            lambda size, rate: {"a": decay(size, rate), "b": decay(size, rate)[9], "c": 0},
            {"variable": ["a", "b"], "index": [2, 0], "value": Y[[2, 9]]},
        ),
        (lambda **own: np.where(np.arange(15) == 4, np.nan, decay(**own)), {"index": [2, 9], "value": Y[[2, 9]]}),
    ]:
        result = assim.calibrate(forward, PRIORS, Observations(table, std=0.05))
        assert float(result["analysis"]["rate"]) == pytest.approx(float(expected["analysis"]["rate"]), rel=1e-6)
        assert "time" not in table or (result["observations"]["time"] == dates).all()


@pytest.mark.parametrize(
    ("forward", "rows", "message"),
    [
        (lambda size, rate: np.ones(3), ROWS, "has 3 values of 'prediction', but the rows need 15"),
        (decay, Observations({"value": [1.0]}, std=1), "Choose among them with an 'index'"),
        (decay, Observations.from_array(X, Y, std=1), "times are only labels"),
        (lambda size: Y, ROWS, "no argument 'rate'"),
        (lambda size, rate, days: Y, ROWS, "needs an argument 'days'"),
        (lambda size, rate: None, ROWS, "returned None"),
        (decay, Observations({"index": [-1], "value": 1.0}, std=1), "index -1"),
    ],
)
def test_mistakes(forward, rows, message):
    with pytest.raises(assim.InputError, match=message):
        assim.calibrate(forward, PRIORS, rows)


def test_other_problems_still_need_times():
    with pytest.raises(assim.InputError, match="need a 'time' column"):
        assim.Problem(model=lambda x: x, background=Y, background_error=assim.Diagonal(std=1), observations=ROWS)


FIELD = xr.DataArray(np.ones((12, 10)), {"y": np.arange(12.0), "x": np.arange(10.0)})
WELLS = {"y": [2, 9, 9], "x": [2, 7, 3], "value": [1.0, -1.0, 0.5]}


def sampled(k):
    return np.log(k[WELLS["y"], WELLS["x"]])


@pytest.mark.parametrize(
    ("method", "error"),
    [
        (assim.LMEnKS(members=150), 0.01),
        (assim.LMEnKS(members=60, radius=12), 0.05),
        (assim.LMEnKS(members=60), 0.1),
        (assim.ESMDA(members=2000, steps=1), 0.15),
    ],
    ids=repr,
)
def test_a_field(method, error):
    y, x = (grid.ravel() for grid in np.mgrid[:12, :10])
    prior = np.exp(-((y[:, None] - y) ** 2 + (x[:, None] - x) ** 2) / 8)
    mean, _ = linear_posterior(
        lambda z: (z, sampled(np.exp(z).reshape(12, 10))), np.zeros(120), prior, WELLS["value"], 0.1
    )
    priors = {"k": Parameter(mean=FIELD, std=1, length=2, transform="log")}
    result = assim.calibrate(sampled, priors, Observations(WELLS, std=0.1), method)
    assert result["analysis"]["k"].dims == ("y", "x")
    np.testing.assert_allclose(np.log(result["analysis"]["k"]).values.ravel(), mean, atol=error)
    assert float(np.log(result["ensemble"]["k"][:, 2, 2]).std()) == pytest.approx(0.1, rel=0.15)


def test_a_radius_needs_positions():
    priors, method = {"k": Parameter(mean=FIELD, std=1, transform="log")}, assim.ESMDA(members=20, radius=0.5)
    result = assim.calibrate(sampled, priors, Observations(WELLS, std=0.1), method)
    assert np.argwhere(np.abs(np.log(result["analysis"]["k"].values)) > 1e-9).tolist() == [[2, 2], [9, 3], [9, 7]]
    with pytest.raises(assim.InputError, match="where the observations are"):
        assim.calibrate(sampled, priors, Observations({"value": WELLS["value"]}, std=0.1), method)


@pytest.mark.parametrize("method", [assim.LMEnKS(first_guess="smoother"), assim.ESMDA()], ids=repr)
def test_failures_workers_and_resuming(method, client, tmp_path):
    def fragile(size, rate):
        return decay(size, rate) if rate > 0.4 else np.full(15, -1e30)

    with pytest.raises(assim.RunError, match="set max_failures"):
        assim.calibrate(fragile, PRIORS, ROWS, method)
    expected = assim.calibrate(fragile, PRIORS, ROWS, method, max_failures=0.3)
    options = {"max_failures": 0.3, "output": tmp_path / "out.nc", "resume": True}
    with pytest.raises(Stopped):
        assim.calibrate(fragile, PRIORS, ROWS, method, stop_after=0, **options)
    assim.calibrate(fragile, PRIORS, ROWS, method, client=client, **options)
    with assim.open_result(tmp_path / "out.nc") as result:
        np.testing.assert_allclose(result["ensemble"]["rate"], expected["ensemble"]["rate"], rtol=1e-6)
        assert result.attrs["failed_runs"] == expected.attrs["failed_runs"] > 0
    with pytest.raises(assim.InputError, match="has changed"):
        assim.calibrate(fragile, PRIORS | {"rate": Parameter(mean=1, std=0.6)}, ROWS, method, **options)


def test_a_sweep():
    problem = assim.Calibration(decay, parameters=PRIORS, observations=ROWS)
    table = assim.sweep(problem, assim.LMEnKS(), over={"members": [5, 10]})
    np.testing.assert_allclose(table["cost"], least_squares(residuals, [0, 1]).cost, rtol=1e-4)
    assert "size, rate" in repr(problem)


def test_an_experiment_file(command, tmp_path):
    (tmp_path / "model.py").write_text(
        "import numpy as np\ndef decay(size, rate, end):\n    return size * np.exp(-rate * np.linspace(0, end, 15))\n"
    )
    (tmp_path / "rows.csv").write_text("index,value\n" + "".join(f"{row},{value}\n" for row, value in enumerate(Y)))
    (tmp_path / "fit.toml").write_text("""
        calibrate = true
        model = {name = "model.py:decay", arguments = {end = 2}}
        parameters.size = {mean = 1, std = 1, transform = "log"}
        parameters.rate = {mean = 1, std = 0.5}
        observations = {file = "rows.csv", std = 0.05}
    """)
    status, out, err = command("run", "fit.toml", "--json")
    assert status == 0, err
    assert json.loads(out)["cost"] == pytest.approx(least_squares(residuals, [0, 1]).cost, rel=1e-4)
    assert command("sweep", "fit.toml", "--over", "method.name=esmda,lm", "-o", "sweep.nc")[0] == 0
    assert "takes no [time]" in command("run", "fit.toml", "--set", "time.burn_in=1", "-o", "other.nc")[2]
