"""Means and sums from files, and what compares them."""

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import assim
from assim.state.cell_methods import time_methods


def gauge(methods="time: mean", stamps=(0.5, 1.5, 2.5), half=0.5, calendar="standard", key="bounds", dim="time"):
    stamps = np.array(stamps)
    attrs = {"units": "days since 2001-02-27", "calendar": calendar, "standard_name": "time", key: "edges"}
    values = (dim, np.arange(1.0, len(stamps) + 1), {"cell_methods": methods})
    return xr.Dataset(
        {"h": values, "edges": ((dim, "nv"), stamps[:, None] + [-half, half])}, {dim: (dim, stamps, attrs)}
    )


def days(*numbers):
    return np.datetime64("2001-02-27", "us") + (24 * np.array(numbers)).astype("timedelta64[h]")


def problem(table, model=lambda x: x + 1, attrs=None, **arguments):
    background = xr.Dataset({"h": ((), 0.0, attrs or {})})
    rows = assim.Observations(table, std=1.0)
    return assim.Problem(
        model=model, background=background, background_error=assim.Diagonal(std=1), observations=rows, **arguments
    )


@pytest.mark.parametrize(
    ("text", "methods"),
    [
        ("area: mean where sea time: sum (interval: 1 hr comment: time: maximum)", ["sum"]),
        ("area: time: mean", ["mean"]),
        ("time:mean lat: lon: maximum", ["mean"]),
        ("area: mean time: point", []),
        ("time: maximum within days time: mean over days", ["maximum within days", "mean over days"]),
    ],
)
def test_cell_methods(text, methods):
    assert time_methods({"cell_methods": text}) == methods


@pytest.mark.parametrize("form", ["file", "raw", "decoded", "coordinates"])
def test_bounds_become_intervals(form, tmp_path):
    source = gauge("t: sum", dim="t")
    source.to_netcdf(path := tmp_path / "gauge.nc")
    forms = {
        "file": path,
        "raw": source,
        "decoded": xr.load_dataset(path),
        "coordinates": xr.load_dataset(path, decode_coords="all"),
    }
    table = assim.read_observations(forms[form])
    for name, expected in {
        "time": days(1, 2, 3),
        "time_start": days(0, 1, 2),
        "time_stamp": days(0.5, 1.5, 2.5),
    }.items():
        np.testing.assert_array_equal(table[name], expected)
    assert list(table["statistic"]) == ["sum"] * 3


@pytest.mark.parametrize(
    ("source", "note"),
    [
        (gauge("time: maximum"), "no plain mean"),
        (gauge("time: mean within years time: mean over years", key="climatology"), "climatology"),
        (gauge().drop_vars("edges"), "no bounds"),
        (gauge(half=0), "no intervals"),
        (gauge("time: point"), ""),
    ],
)
def test_other_statistics_stay_at_their_stamps(source, note):
    table = assim.read_observations(source)
    np.testing.assert_array_equal(table["time"], days(0.5, 1.5, 2.5))
    assert "time_start" not in table
    assert [note in text for text in table.attrs["notes"]] == ([True] if note else [])


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_printed_rows_read_back(command, calendar, tmp_path):
    source = gauge(calendar=calendar)
    source["edges"][1] = np.nan
    source.assign(g=("time", [7.0, 8, 9])).to_netcdf("gauge.nc")
    (tmp_path / "rows.csv").write_text(command("observations", "gauge.nc")[1])
    first, again = assim.read_observations("gauge.nc"), assim.read_observations("rows.csv", calendar=calendar)
    assert first["time_start"].isna().tolist() == [False, True, False, True, True, True]
    for name in ("time", "time_start", "time_stamp"):
        assert first[name].dropna().to_dict() == again[name].dropna().to_dict()
    rows = assim.Observations(again, std=1.0)
    assert rows.times[2] == (days(3)[0] if calendar == "standard" else cftime.datetime(2001, 2, 30, calendar=calendar))


def test_starts_share_the_order_zone_and_units_of_the_times():
    table = {"time": ["31/01/2001 01:00"], "time_start": ["02/01/2001 01:00"], "statistic": ["mean"], "value": [1.0]}
    assert assim.read_observations(table, time_zone="+01:00")["time_start"][0] == pd.Timestamp("2001-01-02")
    counted = {"time (days since 2001-02-27)": [2], "time_start": [1], "statistic": ["sum"], "h": [1.0]}
    assert assim.read_observations(counted)["time_start"].tolist() == [pd.Timestamp("2001-02-28")]
    with pytest.raises(assim.InputError, match=r"row 0: time_start is .* but the times are dates"):
        assim.read_observations(table | {"time_start": [3]})


def forecasts(problem):
    """What the model's free run gives for each row: the ensemble has next to no effect of the rows."""
    result = assim.run(problem, assim.ESMDA(members=20, steps=1))
    return result["observations"]["forecast"].values - result["forecast"]["h"].values[0], result.attrs["note"]


def test_the_model_is_averaged_unless_its_field_is_a_mean():
    table = assim.read_observations(gauge(stamps=(1.0, 2.0)))
    table["time_stamp"] = table["time"]  # Stamped at their ends, as some models write them
    times = days(0.5, 1.5, 2.5)
    np.testing.assert_allclose(forecasts(problem(table))[0], [0.5, 1.5])
    direct, note = forecasts(problem(table, attrs={"cell_methods": "time: mean"}, times=times))
    np.testing.assert_allclose(direct, [1, 2])
    assert "directly" in note


@pytest.mark.parametrize("half", [0.125, 0.25])
def test_even_stamps_still_run(half):
    table = assim.read_observations(gauge(half=half))
    stepping = problem(table)
    np.testing.assert_array_equal(stepping.times, days(0.5, 1.5, 2.5))
    values, note = forecasts(stepping)
    np.testing.assert_allclose(values, [0, 1, 2], atol=1e-12)
    assert "time stamps are the times" in note
    assert len(problem(table, model=lambda x, dt: x + dt).times) == 6


def test_analyze_compares_at_the_stamp_or_the_middle():
    members = xr.DataArray([[0.0, 4], [2, 6]], {"time": days(0, 4)}, ("member", "time"), "h")
    table = assim.read_observations(gauge(stamps=(1.0, 3.0), half=1))
    table.loc[0, "time_stamp"], table.loc[1, "time_stamp"] = days(0.5)[0], pd.NaT
    result = assim.analyze(members, table, std=1)
    np.testing.assert_allclose(result["observations"]["forecast"], [1.5, 4])
    assert "no model to average" in result.attrs["note"]
    with pytest.warns(assim.FitWarning, match="Sums over time"):
        assim.analyze(members, gauge("time: sum"), std=1)
    marked = assim.analyze(members.assign_attrs(cell_methods="time: sum"), gauge("time: sum"), std=1)
    assert "warning" not in marked.attrs


def test_smooth_fits_at_the_middles(command):
    starts, ends = np.array([0, 1, 4, 5, 9.0]), np.array([1, 4, 5, 9, 10.0])
    values = np.sin((starts + ends) / 6)
    pd.DataFrame({"time": ends, "time_start": starts, "statistic": "mean", "h": values}).to_csv("h.csv", index=False)
    status, _, err = command("smooth", "h.csv", "--column", "h", "--std", 0.1, "--variance", 0.01, "-o", "out.csv")
    assert (status, "middle" in err) == (0, True)
    expected = assim.smooth((starts + ends) / 2, values, std=0.1, variance=0.01).estimate
    np.testing.assert_allclose(pd.read_csv("out.csv")["estimate"], expected)


@pytest.mark.parametrize(
    "name",
    [
        "grids/tos_ocean_bipolar_grid.nc",
        "grids/canesm2_tas_365day.nc",
        "as_written/cordex_rotated.nc",
        "as_written/nemo42_gyre_T.nc",
    ],
)
def test_real_means_have_xarrays_bounds(data, name):
    with xr.open_dataset(data / name) as stored:
        variable = next(n for n, v in stored.data_vars.items() if "time: mean" in v.attrs.get("cell_methods", ""))
        edges = next(v for n, v in stored.variables.items() if n.startswith("time") and v.ndim == 2).values
    table = assim.read_observations(data / name, variables=[variable])
    for side, column in enumerate(["time_start", "time"]):
        assert list(table[column].drop_duplicates()) == list(edges[:, side])
