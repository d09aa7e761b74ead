"""Providers' NetCDF files: public ones against known answers, and made-up neighbours."""

import gzip
import io
import json
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import assim

FILES = [
    "argo_2902696.nc", "ghrsst_l2p_amsr2.nc", "ascat_l2.nc", "gtspp_profile.nc", "ndbc_46097_realtime.txt",
    "ndbc_latest_obs.txt", "ndbc_drift.txt", "usgs_03290500_uv.rdb", "usgs_02177000_dv.rdb", "usgs_herring.parquet",
]  # fmt: skip


def answers(data):
    return [case for case in json.loads((data / "as_written/answers.json").read_text()) if case["check"] == "reading"]


def test_every_answer_is_tested(data):
    assert {case["file"] for case in answers(data)} == set(FILES)


@pytest.mark.parametrize("name", FILES)
def test_known_answers_in_python_printed_and_read_back(command, data, name):
    path = data / "as_written" / name
    for case in (case for case in answers(data) if case["file"] == name):
        status, out, _ = command("observations", path, "--variables", case["variable"])
        assert status == 0
        Path("again.csv").write_text(out)
        tables = [assim.read_observations(path, variables=[case["variable"]]), assim.read_observations("again.csv")]
        tables.append(pd.read_csv(io.StringIO(out), parse_dates=["time"]).rename(columns=lambda c: c.split(" (")[0]))
        for table in tables:
            rows, expected = table[table["value"].notna()], case["expected"]
            assert len(rows) == expected.get("count", len(rows))
            if "poor" in expected:
                assert (rows["poor"].dtype, rows["poor"].sum()) == (bool, expected["poor"])
            for column, value in expected.get("first", {}).items():
                assert rows[column].iloc[0] == (pd.Timestamp(value) if column == "time" else pytest.approx(value))
        assert tables[1].attrs["units"] == tables[0].attrs["units"]


@pytest.mark.parametrize("name", FILES[:4])
def test_a_dataset_and_a_compressed_file_give_the_files_rows(data, tmp_path, name):
    path = data / "as_written" / name
    variables = [next(case["variable"] for case in answers(data) if case["file"] == name)]
    (tmp_path / "packed").write_bytes(gzip.compress(path.read_bytes(), 1))
    table = assim.read_observations(path, variables=variables)
    with netCDF4.Dataset(path) as file:  # xarray opens no number that is named like a dimension, as GTSPP has.
        numbers = [key for key, own in file.variables.items() if key in file.dimensions and not own.ndim]
    for source in (tmp_path / "packed", xr.load_dataset(path, decode_timedelta=False, drop_variables=numbers)):
        other = assim.read_observations(source, variables=variables)
        pd.testing.assert_frame_equal(other[list(table)], table, check_dtype=False)


def written(path, sizes, variables):
    """A classic file, with texts as bare characters."""
    with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as file:
        for dim, size in sizes.items():
            file.createDimension(dim, size)
        for name, (dims, values, *attrs) in variables.items():
            shape = [sizes[dim] for dim in dims.split()]
            text = isinstance(values, str)
            stored = file.createVariable(name, "S1" if text else "f8", dims.split(), fill_value=b" " if text else 99999)
            stored.setncatts(attrs[0] if attrs else {})
            stored[...] = (np.array(list(values), "S1") if text else np.nan_to_num(values, nan=99999)).reshape(shape)
    return path


JULIAN, GAP, BOTH = {"units": "days since 1950-01-01 00:00:00 UTC"}, np.nan, "N_PROF N_LEVELS"
PROFILES = {
    "JULD": ("N_PROF", [1, 2, 3, 4], JULIAN),
    "LATITUDE": ("N_PROF", [0, 0, 0, 0]),
    "LONGITUDE": ("N_PROF", [0, 0, 0, 0]),
    "JULD_QC": ("N_PROF", "1813"),
    "POSITION_QC": ("N_PROF", "1841"),
    "DATA_MODE": ("N_PROF", "DRAR"),
    "PRES": (BOTH, [5, 10] * 4),
    "PRES_QC": (BOTH, "11141111"),
    "PRES_ADJUSTED": (BOTH, [6, 11, GAP, GAP, 7, 12, GAP, GAP]),
    "TEMP": (BOTH, [20, 19, 18, 17, 16, 15, 14, GAP]),
    "TEMP_QC": (BOTH, "1151111 "),
    "TEMP_ADJUSTED": (BOTH, [20.5, GAP, GAP, GAP, 16.5, 15.5, GAP, GAP]),
    "TEMP_ADJUSTED_QC": (BOTH, "14  11  "),
    "TEMP_ADJUSTED_ERROR": (BOTH, [0.1, *[GAP] * 7]),
}
SIZES = {"N_PROF": 4, "N_LEVELS": 2}


def test_argo_modes_and_marks(tmp_path):
    path = written(tmp_path / "argo.nc", SIZES, PROFILES)
    for source in (path, xr.load_dataset(path)):
        raw = assim.read_observations(source, variables=["TEMP"])
        assert raw["qc"].tolist() == [1, 4, 5, 4, 4, 4, 3]
        assert raw["poor"].tolist() == [False, True, False, True, True, True, True]
        assert raw.attrs["units"] == {"pressure": "dbar"}
        assert "adjusted 4 of its values. The variable 'TEMP_BEST'" in raw.attrs["notes"][0]
        best = assim.read_observations(source, variables=["TEMP_BEST"])
        assert best["value"].tolist() == [20.5, 18, 17, 16.5, 15.5, 14]
        assert best["pressure"].tolist() == [6, 5, 10, 7, 12, 5]
        np.testing.assert_array_equal(best["std"], [0.1, *[GAP] * 5])
        assert "lacks the 3 values" in assim.read_observations(source, variables=["TEMP_ADJUSTED"]).attrs["notes"][0]
    assert set(assim.read_observations(path)["variable"]) == {"TEMP", "TEMP_ADJUSTED"}


def test_an_adjusted_variable_replaces_the_raw_one_that_is_named_like_the_field(tmp_path):
    path = written(tmp_path / "argo.nc", SIZES, PROFILES)
    prior = xr.Dataset({"temp": (("member", "pressure"), [[19.0, 18], [21, 20]])}, {"pressure": [0.0, 20]})
    rows = assim.analyze(prior, path, names={"TEMP_BEST": "temp"}, std=1)["observations"]
    assert rows["value"].values.tolist() == [20.5, 18, 17, 16.5, 15.5, 14]


def test_biogeochemical_modes_go_by_parameter(tmp_path):
    own = {name.replace("TEMP", "DOXY"): stated for name, stated in PROFILES.items() if name != "PRES_ADJUSTED"}
    own["STATION_PARAMETERS"] = ("N_PROF N_PARAM STRING4", "PRESDOXY" * 3 + "DOXYPRES")
    own["PARAMETER_DATA_MODE"] = ("N_PROF N_PARAM", "RRDRRARD")
    path = written(tmp_path / "bgc.nc", SIZES | {"N_PARAM": 2, "STRING4": 4}, own)
    for source in (path, xr.load_dataset(path)):
        best = assim.read_observations(source, variables=["DOXY_BEST"])
        assert best["value"].tolist() == [20, 19, 18, 17, 16.5, 15.5, 14]
        assert best["pressure"].tolist() == [5, 10, 5, 10, 5, 10, 5]


def test_argo_trajectory(tmp_path):
    each = "N_MEASUREMENT"
    own = {name: (each, [3, GAP, 4]) for name in ("LATITUDE", "LONGITUDE", "PRES")} | {
        "PLATFORM_NUMBER": ("STRING4", "123 "),
        "JULD": (each, [1, 2, 3], JULIAN),
        "JULD_ADJUSTED": (each, [1.5, GAP, GAP], JULIAN),
        "CYCLE_NUMBER": (each, [7, 7, 8]),
        "CYCLE_NUMBER_INDEX": ("N_CYCLE", [7, 8]),
        "DATA_MODE": ("N_CYCLE", "DR"),
        "TEMP": (each, [1, 2, 3]),
        "TEMP_ADJUSTED": (each, [1.5, 2.5, GAP]),
        "POSITION_QC": (each, "1 4"),
    }
    path = written(tmp_path / "traj.nc", {each: 3, "N_CYCLE": 2, "STRING4": 4}, own)
    table = assim.read_observations(path, variables=["TEMP_BEST"])
    assert table[["value", "poor", "station"]].to_numpy().tolist() == [
        [1.5, False, "123"], [2.5, False, "123"], [3, True, "123"],
    ]  # fmt: skip
    assert table["time"].dt.hour.tolist() == [12, 0, 0]
    assert "no position" in table.attrs["notes"][0]


def grid(**variables):
    coords = {"time": [np.datetime64("2020-01-01")], "lat": [1.0], "lon": [1.0, 2, 3]}
    return xr.Dataset({name: (tuple(coords), [[values]], attrs) for name, (values, attrs) in variables.items()}, coords)


def test_ghrsst_grids_and_analyses():
    level3 = grid(
        sea_surface_temperature=([280, GAP, 282], {"units": "kelvin"}),
        sst_dtime=([-30, GAP, 90], {"units": "minutes"}),
        sses_bias=([0.25, GAP, -0.5], {}),
        quality_level=([2, 0, 3], {}),
    )
    table = assim.read_observations(level3, variables=["sea_surface_temperature", "sea_surface_temperature_debiased"])
    assert table["value"].tolist() == [280, 282, 279.75, 282.5]
    assert table["poor"].tolist() == [True, False] * 2
    assert table["time"].dt.strftime("%H:%M").tolist() == ["23:30", "01:30"] * 2
    assert set(table["units"]) == {"kelvin"}
    level4 = grid(analysed_sst=([280, GAP, 282], {}), analysis_error=([0.3, GAP, 0.4], {}))
    assert assim.read_observations(level4, variables=["analysed_sst"])["std"].tolist() == [0.3, 0.4]


def test_gtspp_in_its_present_layout(tmp_path):
    own = {
        "time": ("time", [36554 + 1 / 3], {"units": "days since 1900-01-01"}),
        "z": ("z", [0, 10, 20], {"units": "m", "positive": "down"}),
        "z_variable_quality_flag": ("z", [1, 1, 4]),
        "salinity": ("time z", [35, 36, 37]),
        "salinity_quality_flag": ("z", [5, 3, 1]),
        "no_prof": ("time", [1]),
    }
    table = assim.read_observations(written(tmp_path / "gtspp.nc", {"time": 1, "z": 3}, own))
    assert table[["value", "depth", "poor"]].to_numpy().tolist() == [[35, 0, False], [36, 10, True], [37, 20, True]]


@pytest.mark.parametrize(
    ("name", "marks", "attrs", "poor"),
    [
        ("t_qc", [1, 3, 2], {"flag_values": [1, 2, 3, 4], "flag_meanings": "PASS NOT_EVALUATED SUSPECT FAIL"}, [1]),
        ("t_qc", [0, 1, 2], {"flag_values": "0, 1, 2", "flag_meanings": "bad_data not_bad good"}, [0]),
        ("cell_quality", [1, 6, GAP], {"flag_masks": [1, 2, 4], "flag_meanings": "low_wind check_fails land"}, [1]),
        ("t_flags", [2, 6, 4], {"flag_masks": [6, 6], "flag_values": [2, 6], "flag_meanings": "fair bad"}, [1]),
        ("position_qc", [1, 1, 4], {"flag_values": [1, 4], "flag_meanings": "good bad"}, [2]),
        ("s_qc", [4, 4, 4], {"flag_values": [1, 4], "flag_meanings": "good bad"}, []),
    ],
)
def test_cf_flags(name, marks, attrs, poor):
    table = assim.read_observations(grid(t=([1, 2, 3], {}), s=([1, 2, 3], {}), **{name: (marks, attrs)}), variables="t")
    assert np.flatnonzero(table.get("poor", [])).tolist() == poor
    assert (name in " ".join(table.attrs["notes"])) == bool(poor)


def test_marks_with_no_meanings_are_told():
    table = assim.read_observations(grid(t=([1, 2, 3], {}), t_qc=([1, 4, 1], {})), variables="t")
    assert "poor" not in table
    assert table["qc"].tolist() == [1, 4, 1]
    assert "none is applied" in table.attrs["notes"][0]
