import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import assim
from assim import Diagonal, Observations, Problem

ALREADY_USED = 9
DRAWING = [
    assim.EnKF(),
    assim.ETKF(),
    assim.EnKS(stochastic=True),
    assim.LETKF(radius=5, rotate=True),
    assim.CGEnKF(members=30),
    assim.LMEnKS(members=30),
]


def same(x):
    return x


def ensemble(size=1, count=30, seed=0):
    draws = np.random.default_rng(seed).normal(size=(count, size))
    return xr.DataArray(
        (draws - draws.mean(0)) / draws.std(0, ddof=1), {"site": np.arange(size)}, ("member", "site"), "x"
    )


def last(result, group="analysis", field="x"):
    return result[group][field].values[-1]


@pytest.mark.parametrize("options", [{}, {"radius": 0.5}], ids=["global", "local"])
def test_chained_analyses_end_with_the_spread_of_all_their_rows(options):
    members = ensemble(400, count=100)
    for day in range(24):
        members = assim.analyze(members, {"site": [7], "value": [np.cos(day)]}, "enkf", std=1.0, **options)["ensemble"][
            "x"
        ]
    assert members.sel(site=7).std(ddof=1) == pytest.approx(25**-0.5, rel=0.25)


def test_the_command_line_draws_fresh_noise_through_rewritten_files(command, tmp_path):
    (tmp_path / "rows.csv").write_text("site,value\n0,0.3\n")
    members = ensemble(2, count=30)
    for _ in range(8):
        members.round(4).astype("f4").to_netcdf("members.nc")  # as a model would, with no trace of the last call
        arguments = ["--ensemble=members.nc", "--observations=rows.csv", "--std=1", "--method=enkf", "-o", "out.nc"]
        assert command("analyze", *arguments, "--overwrite")[0] == 0
        with assim.open_result("out.nc") as result:
            members = members.copy(data=result["ensemble"]["x"].values)
    assert members.sel(site=0).std(ddof=1) == pytest.approx(9**-0.5, rel=0.3)


@pytest.mark.parametrize("method", DRAWING, ids=lambda method: method.name)
def test_runs_that_each_count_from_zero_draw_fresh_model_errors(method):
    members, vague = 0.01 * ensemble(), Observations({"time": [1], "index": 0, "value": 0.0}, std=1e4)
    for _ in range(16):
        problem = Problem(model=same, background=members, model_error=Diagonal(std=1), start=0, observations=vague)
        members = assim.run(problem, method)["ensemble"]["x"]
    assert members.std(ddof=1) == pytest.approx(4, rel=0.4)  # With the same noise each time it is 16.


def test_rounding_units_and_workers_leave_the_draws_as_they_are(client, tmp_path):
    def analysis(members, unit=1, origin=0, **options):
        rows = {"site": [0, 2], "value": origin + unit * np.array([0.5, -0.2])}
        return (assim.analyze(members, rows, "enkf", std=0.5 * unit, **options)["ensemble"]["x"] - origin) / unit

    members = ensemble(3)
    expected = analysis(members)
    members.to_netcdf(tmp_path / "members.nc")
    assert_array_equal(analysis(members), expected)
    assert_allclose(analysis(tmp_path / "members.nc", client=client), expected, atol=1e-12)
    assert_allclose(analysis(members.round(5)), expected, atol=1e-4)
    assert_allclose(analysis((1.8 * members + 32).astype("f4"), 1.8, 32), expected, atol=1e-4)
    assert abs(analysis(members, seed=1) - expected).max() > 0.1


TABLE = pd.DataFrame({"time": range(5), "index": 0, "value": [0.1, -0.1, 0.6, 0.1, -0.5]})
PRIOR = {"background": [0.0], "background_error": Diagonal(std=2)}


def static(rows, method=None, output=None, **prior):
    return assim.run(
        Problem(model=same, observations=Observations(rows, std=1), **prior), method or assim.ETKF(), output=output
    )


@pytest.mark.parametrize("way", ["group", "field", "whole", "file", "saved field", "first release"])
def test_the_joining_row_is_used_once(way, tmp_path):
    first = static(TABLE[:4], output=tmp_path / "first.nc", **PRIOR)
    first["ensemble"]["x"].to_netcdf(tmp_path / "field.nc")
    if way == "first release":
        first["ensemble"]["time"].attrs.clear()
    ways = {
        "field": first["ensemble"]["x"],
        "whole": first,
        "file": tmp_path / "first.nc",
        "saved field": tmp_path / "field.nc",
    }
    second = static(TABLE, background=ways.get(way, first["ensemble"]))
    assert_allclose([last(second), last(second, "analysis_spread")], [[0.2 / 5.25], [5.25**-0.5]])
    assert list(second["observations"]["flag"].values) == [3, 3, 3, ALREADY_USED, 0]
    assert "already used" in second.attrs["note"]


def test_a_new_row_at_the_joining_time_counts():
    other = pd.concat([TABLE, pd.DataFrame({"time": [3], "index": 0, "value": 0.9})])
    second = static(other, background=static(TABLE[:4], **PRIOR)["ensemble"])
    assert_allclose([last(second), last(second, "analysis_spread")], [[1.1 / 6.25], [6.25**-0.5]])


def test_members_that_have_moved_on_have_used_no_row():
    members = static(TABLE[:4], **PRIOR)["ensemble"]["x"]
    moved = members.assign_coords(time=members["time"].copy(data=7.0))
    assert static(TABLE[3:4].assign(time=7), background=moved)["observations"]["flag"].item() == 0


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize("method", [assim.ETKF(), assim.EKF()], ids=repr)
def test_going_on_keeps_the_parameters(method, named):
    table = pd.DataFrame({"time": range(9), "index": 0, "value": np.exp(0.14 * np.arange(9))})
    rate = {"parameters": {"rate": assim.Parameter(mean=0.0, std=0.2)}}

    def run(rows, **prior):
        return assim.run(
            Problem(model=lambda x, rate: x * np.exp(rate), observations=Observations(rows, std=0.05), **prior), method
        )

    prior = {"background": [1.0], "background_error": Diagonal(std=0.1), **rate}
    second, whole = run(table, background=run(table[:5], **prior), **rate if named else {}), run(table, **prior)
    for group in ("analysis", "analysis_spread"):
        assert last(second, group, "rate") == pytest.approx(last(whole, group, "rate"))


def test_a_parameter_that_is_left_behind_is_told():
    arguments = {"model": lambda x, rate: x + rate, "parameters": {"rate": assim.Parameter(mean=0, std=1)}}
    first = assim.run(Problem(observations=Observations(TABLE[:3], std=1), **PRIOR, **arguments), assim.ETKF())
    problem = Problem(background=first["ensemble"]["x"], observations=Observations(TABLE, std=1), **arguments)
    with pytest.warns(assim.FitWarning, match="estimated 'rate', but the background lacks it"):
        result = assim.run(problem, assim.KF())
    assert result["analysis_spread"]["rate"][0] == pytest.approx(1)


def test_a_step_of_another_length_than_the_run_before_is_told():
    with pytest.warns(assim.FitWarning, match="takes one step for each"):
        static(TABLE[4:], background=static(TABLE[:2], **PRIOR))


def test_an_experiment_goes_on_from_a_file(command, tmp_path):
    TABLE.to_csv("rows.csv", index=False)
    (tmp_path / "still.toml").write_text(
        'model = {name = "linear", matrix = [[1]]}\ntime = {cycles = 3, step = 1}\nbackground = {mean = 0, std = 2}\n'
        'observations = {file = "rows.csv", std = 1}\nmethod = {name = "kf"}\n'
    )
    assert command("run", "still.toml", "-o", "first.nc")[0] == 0
    assert command("run", "still.toml", '--set=background={file="first.nc"}', "-o", "second.nc")[0] == 0
    with assim.open_result("second.nc") as second:
        assert_allclose([last(second), last(second, "analysis_spread")], [[0.2 / 5.25], [5.25**-0.5]])


def test_a_run_and_an_analysis_share_no_row():
    rows = {"site": [0], "value": [0.1]}
    with pytest.warns(assim.FitWarning, match="1 already used"):
        assim.analyze(static(TABLE[:4], **PRIOR)["ensemble"], {"index": [0], "value": [0.1]}, std=1.0)
    analysis = assim.analyze(ensemble().assign_coords(time=3), rows, std=1.0)
    assert list(static(TABLE[3:], background=analysis["ensemble"])["observations"]["flag"]) == [ALREADY_USED, 0]
    assert "used again: 1" in assim.analyze(analysis["ensemble"], rows, std=1.0).attrs["note"]


def test_adjacent_windows_on_a_single_precision_clock_share_no_row():
    rows = {"time": 0.1 * np.arange(10, 28), "site": 0, "value": 0.0}
    windows = [ensemble().expand_dims(time=np.float32([time])) for time in (1.2, 1.8, 2.4)]
    uses = sum(assim.analyze(own, rows, std=1.0, window=0.3)["observations"]["flag"].values == 0 for own in windows)
    assert (uses == 1).all()


def dated(time, bounds=None):
    members = ensemble(2, count=10).expand_dims(time=pd.to_datetime([time]), axis=1).to_dataset()
    if bounds:
        members["time"].attrs["bounds"] = "time_bounds"
        members.coords["time_bounds"] = ("time", "end"), [pd.to_datetime(bounds)]
    return members


@pytest.mark.parametrize("window", ["3h", 10800])
def test_adjacent_windows_share_no_row(window):
    windows = [dated("2020-01-01T06"), dated("2020-01-01T12")]
    rows = pd.DataFrame({"time": pd.date_range("2020-01-01T04", "2020-01-01T15", freq="h"), "site": 0, "value": 1.0})
    uses = sum(assim.analyze(own, rows, std=1.0, window=window)["observations"]["flag"].values == 0 for own in windows)
    assert (uses == 1).all()


@pytest.mark.parametrize("stamp", [0, 3, 6])
def test_adjacent_means_share_no_row(stamp):
    hours = pd.date_range("2020-01-01", periods=25, freq="h")
    rows, uses = pd.DataFrame({"time": hours[1:-1], "site": 0, "value": 0.1}), 0
    for start in (0, 12):
        means = [dated(hours[k + stamp], [hours[k], hours[k + 6]]) for k in (start, start + 6)]
        result = assim.analyze(xr.concat(means, "time", data_vars="all"), rows, std=1.0)
        uses += result["observations"]["flag"].values == 0
    assert (uses == 1).all()


@pytest.mark.parametrize(
    "rows", ["site,value\n", "site,value\n1,\n", "site,value\n9,1\n"], ids=["none", "gap", "outside"]
)
@pytest.mark.parametrize("options", [{}, {"method": "enkf", "radius": 2, "inflation": 1.2}], ids=["etkf", "local"])
def test_a_day_with_no_usable_row_returns_the_members(rows, options, tmp_path):
    (tmp_path / "rows.csv").write_text(rows)
    members, where = ensemble(3), {"output": tmp_path / "out.nc", "member_folder": tmp_path / "next"}
    with pytest.warns(assim.FitWarning, match="No observation could be used.*returned as they came"):
        result = assim.analyze(members, tmp_path / "rows.csv", std=1.0, **where, **options)
    assert_array_equal(result["ensemble"]["x"], members)
    assert_array_equal(xr.load_dataarray(tmp_path / "next/member_004.nc"), members[4])


def test_a_run_with_no_usable_row_passes_its_members_on():
    with pytest.warns(assim.FitWarning, match="5 outside window"):
        result = static(TABLE, background=ensemble(), times=[10, 11])
    assert_array_equal(result["ensemble"]["x"], ensemble())
