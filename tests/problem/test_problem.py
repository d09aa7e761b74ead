import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from gaussian import Gaussian, estimate
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import RegularGridInterpolator

import assim
from assim.models import Function


def grid(lat=(-10.0, 0.0, 10.0, 25.0), lon=(100.0, 110.0, 120.0)):
    values = np.random.default_rng(0).normal(size=(len(lat), len(lon)))
    return xr.Dataset({"sst": (("lat", "lon"), values, {"units": "degC"})}, {"lat": list(lat), "lon": list(lon)})


def persist(background, table, method=None, **changes):
    arguments = {"model": lambda x: x, "background_error": assim.Diagonal(std=1.0)} | changes
    problem = assim.Problem(background=background, observations=assim.Observations(table, std=1.0), **arguments)
    return assim.run(problem, method or assim.KF())


def seen_at(background, **positions):
    return persist(background, {"time": 0, "value": 0.0, **positions})["observations"]


def test_interpolation_equals_scipys_whichever_way_the_axes_run():
    state, rng = grid(), np.random.default_rng(1)
    lat, lon = rng.uniform(-10, 25, 30), rng.uniform(100, 120, 30)
    expected = RegularGridInterpolator((state.lat.values, state.lon.values), state.sst.values)((lat, lon))
    for variant in (state, state.isel(lat=slice(None, None, -1)), state.transpose()):
        assert_allclose(seen_at(variant, lat=lat, lon=lon)["forecast"], expected)


def test_a_region_across_longitude_zero_is_not_periodic():
    state = grid(lon=(350.0, 0.0, 10.0))
    rows = seen_at(state, lat=0.0, lon=[-5, 355, 180])
    assert_allclose(rows["forecast"][:2], state.sst[1, :2].mean())
    assert list(rows["flag"]) == [0, 0, 4]


def test_a_global_grid_closes():
    state = grid(lon=(0.0, 120.0, 240.0))
    assert_allclose(seen_at(state, lat=[0.0], lon=-60)["forecast"], state.sst[1, [0, 2]].mean())


def test_every_row_comes_back_with_its_flag():
    state = grid()
    state.sst[0, 0] = np.nan
    table = {
        "time": [0, 1, 0, 7, 0, 0],
        "lat": [0, 0, 0, 0, 80, -5],
        "lon": [100, 110, 110, 110, 110, 105],
        "value": [1, 2, np.nan, 1, 1, 1],
        "withheld": [False, True, False, False, False, False],
        "ship": list("abcdef"),
    }
    result = persist(state, table, assim.ETKF(), times=[0, 1])
    rows = result["observations"]
    assert list(rows["flag"]) == [0, 1, 2, 3, 4, 5]
    assert rows["flag"].attrs["flag_meanings"].startswith("used withheld missing outside_window outside_domain masked")
    assert list(rows["ship"]) == list("abcdef")
    assert result.attrs["withheld_rmse"] == pytest.approx(abs(2 - state.sst.values[1, 1]))
    for group in ("analysis", "analysis_spread", "ensemble"):
        assert (result[group]["sst"].isnull() == state.sst.isnull()).all()


def test_several_fields_keep_their_names_grids_and_attributes():
    state = grid().assign(depth=("lon", [1.0, 2.0, 3.0]), rate=0.5)
    table = {"time": 0, "variable": ["depth", "rate"], "lon": [110, np.nan], "value": [4.0, 1.5]}
    errors = assim.Diagonal(variance={"sst": 1, "depth": 3, "rate": 1})
    analysis = persist(state, table, background_error=errors)["analysis"].dataset.isel(time=0, drop=True)
    xr.testing.assert_allclose(analysis, state.assign(depth=("lon", [1, 3.5, 3]), rate=1.0))
    assert analysis.sst.attrs == {"units": "degC"}


def test_low_rank_equals_its_dense_form():
    case, modes = Gaussian(1), np.random.default_rng(0).normal(size=(2, 4))
    case.B = modes.T @ modes
    result = assim.run(case.problem(background_error=assim.LowRank(modes)), assim.RTS())
    assert_allclose(estimate(result), case.posterior(), atol=1e-10)


def test_all_ways_to_write_a_model_agree_and_leave_the_input_alone():
    case = Gaussian(2)

    def in_place(x):
        x[:] = case.M @ x
        return x

    models = [
        in_place,
        Function(lambda members: members @ case.M.T, takes="ensemble"),
        Function(lambda state: state.copy(data={"x": case.M @ state.x.values}), takes="dataset"),
    ]
    mean, expected = case.mean.copy(), estimate(assim.run(case.problem(), assim.EnKS(members=6)))
    for model in models:
        assert_allclose(estimate(assim.run(case.problem(model=model), assim.EnKS(members=6))), expected, atol=1e-10)
    assert_array_equal(case.mean, mean)


def test_operator_and_covariance_may_be_functions_of_the_rows():
    case = Gaussian(3)
    table = pd.DataFrame({"time": np.repeat(range(6), 3), "channel": [0, 1, 2] * 6, "value": case.y.ravel()})
    observations = assim.Observations(
        table.sample(frac=1, random_state=0),
        operator=lambda x, rows: case.H[rows.channel] @ x,
        covariance=lambda rows: case.R[np.ix_(rows.channel, rows.channel)],
    )
    result = assim.run(case.problem(observations=observations), assim.RTS())
    assert_allclose(estimate(result), case.posterior(), atol=1e-8)


TIMES = {
    "numbers": [0.0, 3600.0, 14400.0],
    "text": ["2001-02-28T23:00", "2001-03-01T01:00+01:00", "2001-03-01T03:00Z"],
    "cftime": [cftime.Datetime360Day(2001, *day) for day in [(2, 30, 23), (3, 1, 0), (3, 1, 3)]],
}


@pytest.mark.parametrize("times", TIMES.values(), ids=TIMES)
@pytest.mark.parametrize("model", [lambda x, dt: x + dt / 3600, Function(lambda x: x + 0.5, step=1800)])
def test_uneven_times_of_any_kind(times, model, tmp_path):
    observations = assim.Observations.from_array(times, [np.nan, np.nan, 4.0], std=1)
    problem = assim.Problem(
        model=model, background=[0.0], background_error=assim.Diagonal(std=1), observations=observations
    )
    result = assim.run(problem, assim.ETKF(), output=tmp_path / "run.nc")
    assert_allclose(result["analysis"]["x"][:, 0], [0, 1, 4], atol=1e-12)
    with assim.open_result(tmp_path / "run.nc") as stored:
        assert_array_equal(stored["analysis"]["time"], result["analysis"]["time"])


def test_float32_stays_float32():
    result = persist(grid().astype("float32"), {"time": [0, 1], "index": 0, "value": 1.0}, assim.EnKS())
    assert result["ensemble"]["sst"].dtype == result["analysis"]["sst"].dtype == np.float32


def test_the_seed_decides_the_result():
    problem = Gaussian(4).problem()
    first, again, other = (estimate(assim.run(problem, assim.EnKF(), seed=seed))[0] for seed in (1, 1, 2))
    assert_array_equal(first, again)
    assert not np.allclose(first, other)


def test_labelled_errors_and_values_are_matched_by_label():
    table = pd.DataFrame({"time": [1, 0], "index": 0, "value": 1.0, "error": [5.0, 7.0]})
    assert list(assim.Observations(table.sort_values("time"), std=table.error).std) == [7, 5]
    values = xr.DataArray([[1.0, 2.0], [3.0, 4.0]], dims=("station", "time"))
    assert list(assim.Observations.from_array([0, 1], values, std=1).values) == [1, 3, 2, 4]


def test_an_unnamed_field_on_an_x_axis():
    result = persist(xr.DataArray([0.0, 0.0], {"x": [0, 10]}), {"time": [0], "x": 10, "value": 2.0})
    assert_allclose(result["analysis"]["field"], [[0, 1]], atol=1e-12)


def test_a_run_goes_on_from_anothers_ensemble():
    case = Gaussian(5, model_error=False)

    def part(times, **changes):
        return assim.run(case.problem(times=times, **changes), assim.ETKF(members=6))

    expected, first = case.posterior(0)[0][-1], part([0, 1, 2])  # Time 2 has no observations to use twice.
    assert_allclose(estimate(part([2, 3, 4, 5], background=first["ensemble"], background_error=None))[0][-1], expected)


def test_a_problem_shows_its_parts():
    rows, error = assim.Observations.from_array([1, 3], [0.0, 1.0], std=1), assim.Diagonal(std=1)
    field = xr.DataArray([1.0, 2.0], dims="site", name="<b>")
    problem = assim.Problem(
        model=np.sin, background=field, background_error=error, observations=rows, bounds={"<b>": (0, None)}
    )
    assert (problem.model, problem.observations, problem.background_error, problem.model_error) == (
        np.sin,
        rows,
        error,
        None,
    )
    assert list(problem.times) == [1, 3]
    xr.testing.assert_identical(problem.background["<b>"], field)
    assert "model:        sin" in repr(problem)
    assert "&lt;b&gt; (0, None)" in problem._repr_html_()
    with pytest.raises(AttributeError):
        problem.model = np.cos
