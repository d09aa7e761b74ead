import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import assim
from assim import Diagonal, Observations, Problem

METHODS = [
    assim.ETKF(members=10),
    assim.EnKS(members=10),
    assim.EKF(),
    assim.CGEnKF(),
    assim.LM(),
    assim.LMEnKS(),
    assim.Robust(),
]
ROWS = {"time": [0, 1, 2], "index": 0, "value": 1.0}


def problem(model, **changes):
    stated = {"background": [1.0, 1.0], "background_error": Diagonal(std=1), "observations": Observations(ROWS, std=1)}
    return Problem(model=model, **stated | changes)


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.parametrize("fill", [-1e30, 9.97e36, np.float32(1e20)])
def test_a_fill_value_ends_the_run(fill, method):
    with pytest.raises(assim.RunError, match=r"from time 1 to 2, in x\[1\].*a fill value"):
        assim.run(problem(lambda x, t: np.array([x[0], fill if t else x[1]])), method)


def test_a_field_that_is_huge_by_nature_is_no_fill_value():
    fields = xr.Dataset({"level": 1.0, "molecules": 2e25, "made": 0.0})
    stated = {"background": fields, "background_error": Diagonal(std={"level": 1, "molecules": 1e24, "made": 0})}
    rows = Observations(ROWS | {"variable": "level"}, std=1)
    result = assim.run(problem(lambda x: np.array([x[0], x[1], x[1] / 2]), observations=rows, **stated), assim.ETKF())
    assert result["analysis"]["made"][-1] == pytest.approx(1e25)


def test_fill_values_in_given_members_are_gaps(tmp_path):
    members = xr.DataArray(np.random.default_rng(0).normal(size=(5, 3)), dims=("member", "site"), name="head")
    members[:, 2] = -1e30
    members.to_netcdf(tmp_path / "members.nc")
    for given in (members, tmp_path / "members.nc"):
        result = assim.analyze(given, {"site": [0, 1.5], "value": 0.0}, std=1.0)
        assert list(result["observations"]["flag"]) == [0, 5]
    members[3, 1] = -1e30
    with pytest.raises(assim.InputError, match=r"member 3, head\[1\]"):
        assim.analyze(members, {"site": [0], "value": 0.0}, std=1.0)


class Lake:
    day = 0

    def __call__(self, x):
        self.day += 1
        return 0.9 * x + np.sin(self.day / 20)


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_hidden_state_is_told(method):
    with pytest.warns(assim.FitWarning, match="two answers to one input"):
        assim.run(problem(Lake()), method)


def test_noise_of_the_models_own_is_told_on_workers(client):
    with pytest.warns(assim.FitWarning, match="two answers to one input"):
        assim.run(problem(lambda x: x + np.random.default_rng().normal(size=2)), assim.ETKF(), client=client)


@pytest.mark.filterwarnings("error::assim.FitWarning")
def test_the_check_costs_one_step_and_ignores_how_a_batch_rounds():
    calls = []
    assim.run(problem(lambda x: calls.append(1) or x), assim.ETKF(members=10))
    assert len(calls) == 2 * 10 + 1
    assim.run(problem(assim.models.Function(lambda x: x + 1e-5 * (len(x) > 1), takes="ensemble")), assim.ETKF())


@pytest.mark.parametrize(
    "rows",
    [
        Observations(ROWS | {"std": [1, np.nan, 1]}),
        Observations(ROWS, variance=[1, np.inf, 1]),
        Observations(ROWS | {"index": [0, 1, 0]}, covariance=[[1, np.nan], [np.nan, np.nan]]),
    ],
)
def test_a_row_with_no_error_costs_that_row(rows):
    result = assim.run(problem(lambda x: x, background=[0.0, 0.0], observations=rows), assim.KF())
    assert_allclose(result["analysis"]["x"][-1], [2 / 3, 0])
    assert list(result["observations"]["flag"]) == [0, 10, 0]
    assert "state no error are left out: 1" in result.attrs["note"]


def test_a_blank_error_in_a_file_costs_its_row(tmp_path):
    (tmp_path / "rows.csv").write_text("site,value,std\n0,1,0.5\n1,1,\n")
    result = assim.analyze(np.random.default_rng(0).normal(size=(9, 2)), tmp_path / "rows.csv")
    assert list(result["observations"]["flag"]) == [0, 10]


@pytest.mark.parametrize(("units", "told"), [(("K", "Pa"), True), (("m", "km"), True), (("K", "degC"), False)])
def test_scores_over_fields_of_different_units_are_told(units, told):
    fields = xr.Dataset({name: ((), 1.0, {"units": unit}) for name, unit in zip("ab", units, strict=True)})
    rows = Observations(ROWS | {"variable": "a"}, std=1)
    result = assim.run(problem(lambda x: x, background=fields, observations=rows), assim.KF())
    assert ("fields of different units" in result.attrs.get("note", "")) == told


def draining(seen, **changes):
    def drain(x):
        seen.append(x.min())
        return x - 0.05

    rows = Observations.from_array(range(5), [np.nan, 0.05, np.nan, 0.1, np.nan], std=0.1)
    errors = {"background_error": Diagonal(std=0.3), "model_error": Diagonal(std=0.2)}
    return problem(
        assim.models.Function(drain, step=0.5),
        **{"background": [0.1, 0.0], "bounds": {"x": (0, None)}, "observations": rows} | errors | changes,
    )


@pytest.mark.filterwarnings("ignore::assim.FitWarning")
@pytest.mark.parametrize("method", [assim.EnKF(inflation=1.2), assim.LETKF(radius=3), assim.EnKS()], ids=repr)
@pytest.mark.parametrize("given", [False, True])
def test_neither_the_model_nor_the_result_sees_a_member_out_of_bounds(given, method, tmp_path):
    members = xr.DataArray(np.random.default_rng(0).normal(size=(20, 2)), dims=("member", "site"), name="x")
    changes, seen = {"background": members, "background_error": None} if given else {}, []
    result = assim.run(draining(seen, **changes), method, keep_members=True, output=tmp_path / "run.nc")
    assert min(*seen, result["members"]["x"].min(), result["ensemble"]["x"].min()) == 0
    assert result.attrs["clipped"] == result["scores"]["clipped"].sum() > 0
    if given and method.name != "enks":
        assert result["scores"]["clipped"][0] == (members < 0).sum()


def test_clipping_that_takes_the_spread_is_told(client):
    stated = {"bounds": {"x": (0, None)}, "observations": Observations(ROWS | {"value": -1.0}, std=0.1)}
    with pytest.warns(assim.FitWarning, match="At time 0, clipping to the bounds took the spread of 'x' in 1 of its 2"):
        assim.run(problem(lambda x: x, **stated), assim.ETKF(), client=client)
    stated["observations"] = Observations(ROWS, std=1)
    assert "warning" not in assim.run(problem(lambda x: x, **stated), assim.ETKF()).attrs


def test_totals_last_through_the_clipping_between_a_models_calls():
    seen = []

    def overshoot(x):
        seen.append(x.copy())
        return x + np.array([-0.5, 0.5])

    members = xr.DataArray([[0.1, 0.9], [0.3, 0.7], [0.8, 0.2]], dims=("member", "site"), name="x")
    stated = {"background": members, "background_error": None, "bounds": {"x": (0, None)}, "conserve": "x"}
    assim.run(problem(assim.models.Function(overshoot, step=0.25), **stated), assim.ETKF())
    assert np.min(seen) == 0
    assert_allclose(np.sum(seen, axis=1), 1)
