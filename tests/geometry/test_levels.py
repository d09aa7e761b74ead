"""Rows on levels that differ from column to column, or from member to member."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import assim
from assim.observations.flags import Flag

pytestmark = pytest.mark.filterwarnings("ignore::assim.FitWarning")
GRID = {"lat": [10.0, 11, 12], "lon": [20.0, 21, 22, 23]}
SLOPE = xr.DataArray(np.add.outer([0, 1.0, 2], [0, 0.5, 1, 1.5]), GRID)
SHIFT = xr.DataArray(np.linspace(-1, 1, 4), dims="member")


def along(values, **attrs):
    return xr.DataArray(values, dims="k", attrs=attrs)


def stated(formula, terms, values, position, **attrs):
    variables = {name: own if isinstance(own, xr.DataArray) else xr.DataArray(own) for name, own in terms.items()}
    attrs |= {"standard_name": formula, "formula_terms": " ".join(f"{name}: my_{name}" for name in terms)}
    return xr.Dataset({f"my_{name}": own for name, own in variables.items()}, {"k": along(values, **attrs)}), position


A, B = along([0.1, 0.25, 0.3, 0.2, 0.05]), along([0, 0.05, 0.25, 0.55, 0.9])
PS, H, ETA = (95000 - 3000 * SLOPE).assign_attrs(units="Pa"), 200 + 40 * SLOPE, 0.3 * SLOPE
S, C = along(np.linspace(-0.95, -0.05, 10)), along(-(np.linspace(0.95, 0.05, 10) ** 2))
STRETCHED = 0.6 * np.sinh(5 * S) / np.sinh(5) + 0.4 * (np.tanh(5 * (S + 0.5)) / (2 * np.tanh(2.5)) - 0.5)
HYBRID, HYBRID_PRESSURE = "atmosphere_hybrid_sigma_pressure_coordinate", 1e5 * A + B * PS
SEA = {"s": S, "C": C, "eta": ETA, "depth": H, "depth_c": 20.0}
AIR = {
    "hybrid": stated(
        HYBRID, {"a": A, "b": B, "p0": 1e5, "ps": PS}, 1000 * (A + B).values, HYBRID_PRESSURE, units="hPa"
    ),
    "hybrid in hPa": stated(
        HYBRID,
        {"ap": (1000 * A).assign_attrs(units="hPa"), "b": B, "ps": (PS / 100).assign_attrs(units="hPa")},
        np.arange(1, 6),
        HYBRID_PRESSURE,
    ),
    "sigma": stated(
        "atmosphere_sigma_coordinate",
        {"sigma": A + B, "ps": PS, "ptop": 500.0},
        (A + B).values,
        500 + (A + B) * (PS - 500),
    ),
    "by names": (xr.Dataset({"hyam": A, "hybm": B, "PS": PS}, {"k": along(np.arange(5), axis="Z")}), HYBRID_PRESSURE),
    "of their own dimension": (
        xr.Dataset(
            {"hyam": ("nhym", 1e5 * A.values), "hybm": ("nhym", B.values), "aps": PS},
            {"k": along(np.arange(1, 6), axis="Z")},
        ),
        HYBRID_PRESSURE,
    ),
    "older attributes": (
        xr.Dataset({"p": A, "q": B, "r": PS}, {"k": along(np.arange(5), A_var="p", B_var="q", PS_var="r", axis="Z")}),
        HYBRID_PRESSURE,
    ),
    "all but the first of the model's": (
        xr.Dataset(
            {"hyam": ("nhym", np.r_[50, 1e5 * A.values]), "hybm": ("nhym", np.r_[0, B.values]), "aps": PS},
            {"k": along(np.arange(2, 7), axis="Z")},
        ),
        HYBRID_PRESSURE,
    ),
    "a in hPa beside p0": stated(
        HYBRID,
        {"a": (1000 * A).assign_attrs(units="hPa"), "b": B, "p0": 1e5, "ps": PS},
        (A + B).values,
        HYBRID_PRESSURE,
    ),
    "wrf": (xr.Dataset({"P": 0.01 * HYBRID_PRESSURE, "PB": 0.99 * HYBRID_PRESSURE}), HYBRID_PRESSURE),
    "a variable": (
        xr.Dataset({"pfull": HYBRID_PRESSURE.assign_attrs(standard_name="air_pressure", units="Pa")}),
        HYBRID_PRESSURE,
    ),
}
WATER = {
    "sigma": stated("ocean_sigma_coordinate", {"sigma": S, "eta": ETA, "depth": H}, S.values, ETA + S * (H + ETA)),
    "s": stated(
        "ocean_s_coordinate",
        {"s": S, "eta": ETA, "depth": H, "a": 5.0, "b": 0.4, "depth_c": 20.0},
        S.values,
        ETA * (1 + S) + 20 * S + (H - 20) * STRETCHED,
    ),
    "s1": stated(
        "ocean_s_coordinate_g1", SEA, S.values, 20 * S + (H - 20) * C + ETA * (1 + (20 * S + (H - 20) * C) / H)
    ),
    "s2": stated("ocean_s_coordinate_g2", SEA, S.values, ETA + (ETA + H) * (20 * S + H * C) / (20 + H)),
    "a coordinate": (xr.Dataset(coords={"z_rho": (S * H).assign_attrs(units="m")}), S * H),
    "a depth": (xr.Dataset(coords={"depth": (-S * H).assign_attrs(units="m", positive="down")}), S * H),
    "hybrid height": stated(
        "atmosphere_hybrid_height_coordinate",
        {"a": 300 * S, "b": -S, "orog": 5 * SLOPE},
        S.values,
        300 * S - 5 * S * SLOPE,
    ),
}


def analysed(state, position, rows, order=("k", "lat", "lon"), **options):
    field = (position + 7 * SLOPE + SHIFT).transpose("member", *order).drop_attrs()
    table = pd.DataFrame({"lat": 10.4, "lon": 21.7, "value": 1e6, "variable": "f"} | rows)
    return assim.analyze(state.assign(f=field), table, std=1, **options)


@pytest.mark.parametrize("kind", AIR)
@pytest.mark.parametrize("column", ["pressure (hPa)", "air_pressure (Pa)"])
def test_pressures(kind, column):
    pressures = np.array([300, 512.5, 800, 990, 20, np.nan])
    result = analysed(*AIR[kind], {column: pressures * (100 if "(Pa" in column else 1)}, vertical_radius=None)
    assert result["observations"]["flag"].values.tolist() == [0, 0, 0, 4, 4, Flag.MISSING]
    np.testing.assert_allclose(result["observations"]["forecast"][:3], 100 * pressures[:3] + 7 * 1.25)


@pytest.mark.parametrize("kind", WATER)
@pytest.mark.parametrize("order", [("k", "lat", "lon"), ("lon", "lat", "k")])
def test_depths(kind, order):
    result = analysed(*WATER[kind], {"depth (m)": [30, 77.7, 190, 400]}, order)
    assert result["observations"]["flag"].values.tolist() == [0, 0, 0, 4]
    np.testing.assert_allclose(result["observations"]["forecast"][:3], np.array([-30, -77.7, -190]) + 7 * 1.25)


@pytest.mark.parametrize(
    ("state", "position", "rows", "radius", "size"),
    [(*AIR[kind], {"pressure (hPa)": [500]}, 215, 100) for kind in ("hybrid", "hybrid in hPa", "wrf")]
    + [(*AIR["a variable"], {"air_pressure": [50000]}, 21500, 1)]
    + [(*WATER[kind], {"depth": [80]}, 40, 1) for kind in ("s2", "a depth")],
)
def test_a_vertical_radius(state, position, rows, radius, size):
    result = analysed(state, position, rows, radius=np.inf, vertical_radius=radius)
    moved = np.abs(result["analysis"]["f"] - result["forecast"]["f"]) > 1e-6
    apart = np.abs(position - (-80 if "depth" in rows else 50000)) / (radius * size)
    assert not (moved & (apart > 1)).any()
    assert (moved | (apart > 0.97)).all()
    assert "vertical_radius is a distance in" in result.attrs["note"]


@pytest.mark.parametrize("name", ["plev", "air_pressure"])
def test_a_vertical_radius_with_a_column_named_air_pressure(name):
    levels = xr.DataArray([85000.0, 70000, 50000, 30000], dims=name, attrs={"units": "Pa"})
    state = xr.Dataset(coords={name: levels})
    result = analysed(
        state, levels, {"air_pressure (hPa)": [600]}, (name, "lat", "lon"), radius=np.inf, vertical_radius=15000
    )
    assert (np.abs(result["analysis"]["f"] - result["forecast"]["f"]) > 1e-6).all(["lat", "lon"]).values.tolist() == [
        0,
        1,
        1,
        0,
    ]


@pytest.mark.parametrize("source", ["memory", "files"])
@pytest.mark.parametrize("variables", [None, ["f"]])
def test_each_member_has_its_own_levels(source, variables, tmp_path):
    """The field is one function of pressure in all members, so they all agree on the row."""
    surface = (PS + 4000 * SHIFT).assign_attrs(units="Pa")
    members = AIR["hybrid"][0].assign(my_ps=surface, f=((1e5 * A + B * surface) / 1000).drop_attrs())
    if source == "files":
        for number in range(4):
            members.isel(member=number).to_netcdf(tmp_path / f"{number}.nc")
    row = {"lat": [10.4], "lon": [21.7], "pressure (hPa)": [600], "value": [70.0], "variable": "f"}
    result = assim.analyze(str(tmp_path / "?.nc") if source == "files" else members, row, std=0.1, variables=variables)
    assert result["observations"]["forecast_spread"].item() < 1e-9
    assert ("my_ps" in result["analysis"].data_vars) == (variables is None)


def test_a_problem_whose_levels_move(client):
    state, _ = AIR["hybrid"]
    state = state.set_coords(["my_a", "my_b", "my_p0"]).assign(f=(HYBRID_PRESSURE / 1000).drop_attrs())
    rows = assim.Observations(
        {"time": [1], "lat": 10.0, "lon": 20.0, "pressure": 600.0, "value": 61.0, "variable": "f"}, std=1e-3
    )
    error = assim.Diagonal(std={"my_ps": 5000})
    problem = assim.Problem(model=lambda x: x, background=state, background_error=error, observations=rows, start=0)
    surface = assim.run(problem, assim.LM(), client=client)["analysis"]["my_ps"].values[0, 0, 0]
    assert np.interp(6e4, 1e5 * A + B * surface, state["f"][:, 0, 0]) == pytest.approx(61, abs=0.01)


def test_terms_are_moved_to_a_staggered_field():
    j, i = np.mgrid[:3, :4]
    coords = {
        "lat_rho": (("eta_rho", "xi_rho"), 10.0 + j),
        "lon_rho": (("eta_rho", "xi_rho"), 20.0 + i),
        "s_rho": S.values,
    }
    terms = {"h": (("eta_rho", "xi_rho"), 200.0 + 50 * i), "Cs_r": ("s_rho", S.values), "hc": 0.0, "Vtransform": 2}
    heights = S.values[:, None, None] * (225.0 + 50 * i[:, :3])
    state = xr.Dataset(
        {**terms, "u": (("member", "s_rho", "eta_u", "xi_u"), heights + SHIFT.values[:, None, None, None])}, coords
    )
    rows = assim.analyze(state, {"lat": [11.0], "lon": [21.2], "depth": [100.0], "value": [0.0]}, std=1)["observations"]
    assert rows["forecast"].item() == pytest.approx(-100, abs=1e-6)


def on_depths(values, rows, **attrs):
    depth = xr.DataArray(np.array(values, float), dims="depth", attrs=attrs)
    return analysed(xr.Dataset(coords={"depth": depth}), depth - 7 * SLOPE, rows, ("depth", "lat", "lon"))


def test_sea_pressure_meets_depth():
    """TEOS-10's check value is 992.0919 m for 1000 dbar at 4 degrees."""
    depth = xr.DataArray([0.0, 11000], dims="depth", attrs={"units": "m"})
    members = xr.Dataset({"f": (depth + SHIFT).drop_attrs()}, {"depth": depth})
    rows = assim.analyze(members, {"lat": [4.0], "pressure (dbar)": [1e3], "value": [0.0]}, std=1)["observations"]
    assert rows["forecast"].item() == pytest.approx(992.0919, abs=1e-3)
    members = members.rename(depth="pres").assign_coords(pres=("pres", depth.values, {"units": "dbar"}))
    rows = assim.analyze(members, {"lat": [4.0], "depth (m)": [992.0919], "value": [0.0]}, std=1)["observations"]
    assert rows["forecast"].item() == pytest.approx(1e3, abs=1e-3)
    with pytest.raises(assim.InputError, match="need a 'depth' column"):
        on_depths([5, 15], {"pressure (hPa)": [1013.0]}, units="m")


def test_a_surface_row_is_used_only_near_the_surface():
    result = on_depths([5, 15, 30], {"depth": [0, 0.2, -3, 31]}, units="m")
    assert result["observations"]["flag"].values.tolist() == [0, 0, 4, 4]
    np.testing.assert_allclose(result["observations"]["forecast"][:2], 5)
    assert on_depths([100, 200], {"depth": [0, 150]}, units="m")["observations"]["flag"].values.tolist() == [4, 0]
    assert analysed(*WATER["sigma"], {"depth": [0.0]})["observations"]["flag"].item() == 0


@pytest.mark.parametrize("column", ["depth (m)", "pressure (hPa)", "altitude (km)"])
def test_a_levels_number_is_no_length_and_the_remedies_work(column):
    with pytest.raises(assim.InputError, match=r"only numbers the levels.*'level_number'.*attribute units"):
        on_depths([1, 2, 3], {column: [2.0]})
    assert on_depths([1, 2, 3], {"level_number": [1]})["observations"]["forecast"].item() == pytest.approx(2)
    assert on_depths([1, 2, 3], {"depth (m)": [2.5]}, units="m")["observations"]["forecast"].item() == pytest.approx(
        2.5
    )


def test_a_missing_term_is_named():
    state, position = AIR["hybrid"]
    with pytest.raises(assim.InputError, match="depends on 'my_ps'"):
        analysed(state.drop_vars("my_ps"), position, {"pressure (hPa)": [500]})


@pytest.mark.parametrize(
    ("values", "column"), [([5, 15, 30], "depth (m)"), ([5, 15, 30], "height (m)"), ([-5, -15, -30], "depth (m)")]
)
@pytest.mark.parametrize("name", ["lev", "Z"])
def test_levels_in_metres_that_do_not_say_which_way_they_run(name, values, column):
    axis = xr.DataArray(np.array(values, float), dims=name, attrs={"units": "m"})
    result = analysed(xr.Dataset(coords={name: axis}), abs(axis) - 7 * SLOPE, {column: [20.0]}, (name, "lat", "lon"))
    assert result["observations"]["forecast"].item() == pytest.approx(20)


def test_a_coordinate_named_depth_may_be_negative():
    rows = on_depths([-5, -15, -30], {"depth (m)": [20.0, -20.0]}, units="m", positive="up")["observations"]
    np.testing.assert_allclose(rows["forecast"], -20)


@pytest.mark.parametrize(
    ("level", "rows", "flags"),
    [
        ({"isobaricInhPa": ((), 850.0, {"units": "hPa"})}, {"pressure (Pa)": [85000, 30000, np.nan]}, [0, 4, 0]),
        ({"depth": ((), 0.494, {"units": "m"})}, {"depth": [0, 3, 1500]}, [0, 0, 4]),
        ({"height": ((), 2.0, {"units": "m"})}, {"height": [2, 350, 10]}, [0, 0, 0]),
    ],
)
def test_a_scalar_level_takes_only_its_own_rows(level, rows, flags):
    result = analysed(xr.Dataset(coords=level), 0 * SLOPE, rows, ("lat", "lon"))
    assert result["observations"]["flag"].values.tolist() == flags
