"""Placing observations on grids as they come. Interpolation must reproduce functions whose values are known."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.interpolate import RegularGridInterpolator

import assim
from assim.state.layout import Layout
from assim.state.units import conversion


def seen(field, units=None, **columns):
    """H(field) at these positions, and the flags."""
    table = pd.DataFrame({"time": 0, "value": 0.0, **columns})
    table.attrs["units"] = units or {}
    observations = assim.Observations(table, std=100)
    problem = assim.Problem(
        model=abs, background=field, background_error=assim.Diagonal(std=1), observations=observations
    )
    rows = assim.run(problem, assim.ETKF(members=2))["observations"]
    return rows["forecast"].values, rows["flag"].values


def on_sphere(lat, lon):
    lat, lon = np.radians(lat), np.radians(lon)
    return np.cos(lat) * np.cos(lon) + 2 * np.cos(lat) * np.sin(lon) + 3 * np.sin(lat)


def curvilinear(lat, lon, values):
    coords = {"TLAT": (("j", "i"), lat), "TLONG": (("j", "i"), lon)}
    return xr.DataArray(values, coords, ("j", "i"), name="t")


def test_a_regular_grid_given_in_two_dimensions_agrees_with_scipy():
    rng = np.random.default_rng(0)
    lat, lon, values = np.linspace(60, -60, 9), np.arange(0, 360, 20.0), rng.normal(size=(9, 18))
    points = rng.uniform([-60, 0], [60, 360], (300, 2))
    expected = RegularGridInterpolator((lat, np.r_[lon, 360]), np.c_[values, values[:, 0]])(points)
    for field in (
        xr.DataArray(values, {"lat": lat, "lon": lon}),
        curvilinear(*np.meshgrid(lat, lon, indexing="ij"), values),
    ):
        np.testing.assert_allclose(seen(field, lat=points[:, 0], lon=points[:, 1] - 360)[0], expected, atol=1e-3)


def test_a_rotated_grid_over_the_pole_and_the_date_line():
    x, y = np.meshgrid(np.linspace(-0.5, 0.5, 41), np.linspace(-0.4, 0.5, 50))

    def position(x, y):
        return np.degrees(np.arctan2(1, np.hypot(x, y))), np.degrees(np.arctan2(y + 0.2 * x, x))

    field = curvilinear(*position(x, y), on_sphere(*position(x, y)))
    lat, lon = position(*np.random.default_rng(1).uniform(-0.38, 0.48, (2, 500)))
    values, flags = seen(field, lat=[*lat, 90, 40, 95, np.nan], lon=[*lon, 0, 0, 0, 0])
    np.testing.assert_allclose(values[:501], on_sphere(np.r_[lat, 90], np.r_[lon, 0]), atol=2e-3)
    assert flags.tolist() == [0] * 501 + [4, 4, 2]


def test_land_on_a_curvilinear_grid_and_its_own_of_two_latitudes():
    lat, lon = np.meshgrid([0.0, 1, 2], [10.0, 11, 12], indexing="ij")
    field = curvilinear(lat, lon + lat / 2, np.where(lat + lon == 14, np.nan, lat))
    field = field.assign_coords(ULAT=field["TLAT"] + 0.5).assign_attrs(coordinates="TLONG TLAT")
    values, flags = seen(field, lat=[0.25, 1.5, 1], lon=[10.5, 12.25, 12.5])
    assert (flags.tolist(), values[[0, 2]].tolist()) == ([0, 5, 0], pytest.approx([0.25, 1]))


@pytest.mark.parametrize("lon", [[340, 350, 0, 10, 20], [0, 10, 20, 340, 350], [20, 10, 0, -10, -20]])
def test_a_region_across_longitude_zero(lon):
    field = xr.DataArray([(np.array(lon) + 180.0) % 360 - 180] * 2, {"lat": [0, 1], "lon": lon})
    values, flags = seen(field, lat=0, lon=[355, -15, 5, 180])
    assert (values[:3].tolist(), flags.tolist()) == (pytest.approx([-5, -15, 5]), [0, 0, 0, 4])


@pytest.mark.parametrize(
    ("levels", "attrs", "column", "unit", "position"),
    [
        ([850, 500], {"units": "hPa"}, "pressure", "Pa", 76250),
        ([850, 500], {"units": "millibars"}, "pressure", None, 762.5),
        ([-10, -50], {"units": "meters"}, "depth", "m", 20),
        ([1000, 5000], {"units": "cm", "positive": "down"}, "height", "m", -20),
        ([1, 5], {"units": "km"}, "lev", "m", 2000),
    ],
)
def test_levels_in_other_units_and_directions(levels, attrs, column, unit, position):
    field = xr.DataArray([0.0, 4.0], {"lev": ("lev", levels, attrs)}, "lev")
    assert seen(field, unit and {column: unit}, **{column: [position]})[0] == pytest.approx([1])


def test_a_repeated_column_has_its_twins_errors():
    lon, covariance = np.arange(0, 361, 30), assim.Spatial(std=1, length=3000)
    layouts = [
        Layout(xr.DataArray(np.zeros((2, n)), {"lat": [0, 20], "lon": lon[:n]}).to_dataset(name="t")) for n in (13, 12)
    ]
    repeated, plain = (covariance.bind(layout, "B").apply(np.eye(layout.size)) for layout in layouts)
    twins = np.arange(24).reshape(2, 12)[:, [*range(12), 0]].ravel()
    np.testing.assert_allclose(repeated, plain[np.ix_(twins, twins)], atol=1e-12)


def test_what_describes_the_grid_is_carried_along():
    fields = xr.Dataset(
        {
            "t": (("y", "x"), np.ones((2, 2)), {"grid_mapping": "crs"}),
            "lat": ("y", [0.0, 1.0], {"bounds": "edges"}),
            "lon": ("x", [5.0, 6.0]),
            "edges": (("y", "side"), [[-0.5, 0.5], [0.5, 1.5]]),
            "crs": 0,
        }
    )
    observations = assim.Observations({"time": 0, "lat": [0.5], "lon": 5.5, "value": 2}, std=1)
    error = assim.Spatial(std=1, length=100)
    analysis = assim.run(
        assim.Problem(model=abs, background=fields, background_error=error, observations=observations), assim.KF()
    )["analysis"]
    assert list(analysis.data_vars) == ["t"]
    np.testing.assert_array_equal(analysis["edges"], fields["edges"])


@pytest.mark.parametrize(
    ("given", "wanted", "expected"),
    [
        ("degree_Celsius", "K", (1, 273.15)),
        ("°F", "deg_C", (5 / 9, -160 / 9)),
        ("mb", "Pa", (100, 0)),
        ("knots", "m.s-1", (1852 / 3600, 0)),
        ("g kg-1", "kg/kg", (1e-3, 0)),
        ("m**2 s**-2", "J kg^-1", (1, 0)),
        ("%", "1", (0.01, 0)),
        ("PSU", "1", (1, 0)),
        ("widgets", "widgets", (1, 0)),
        ("m", "K", None),
        ("widgets", "K", None),
    ],
)
def test_units(given, wanted, expected):
    assert conversion(given, wanted) == (expected and pytest.approx(expected))
