"""Observations from files and objects. Public files are checked against their own libraries or raw text."""

import csv
import io
import re
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import assim

CLEAN = """time,station,lat,lon,value
2001-03-04 12:30,Café,10.5,-150.25,21.5
2001-03-25 00:00,007,-3.25,170,1234.75
2001-11-05 18:00,B2,0,20.125,
"""
DART = """ obs_sequence
obs_type_definitions
  2
  5 RADIOSONDE_TEMPERATURE
  9 ARGO_SALINITY
  num_copies: 2  num_qc: 1
  num_obs: 2  max_num_obs: 2
truth
observations
Quality Control
  first: 1  last: 2
 OBS 1
 250.0
 251.5
 0.0
 -1 2 -1
obdef
loc3d
 3.141592653589793 -0.5235987755982988 50000.0 2
kind
 5
some_geometry 1
 6345638.0 5000.0
 3600 146097
 4.000000
 OBS 2
 35.0
 -888888.0
 3.0
 1 -1 -1
obdef
loc3d
 0.0 0.0 120.0 3
kind
 9
 0 146098
 2.5D-001
"""


@pytest.fixture
def read(tmp_path):
    def from_text(content, **options):
        (tmp_path / "rows.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return assim.read_observations(tmp_path / "rows.csv", **options)

    return from_text


def dated(*spellings):
    rest = iter(spellings)
    return re.sub(r"^2001\S+ [\d:]+", lambda _: next(rest), CLEAN, flags=re.M)


SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def test_a_clean_file(read):
    table = read(CLEAN)
    assert list(table) == ["time", "value", "lat", "lon", "station"]
    assert table.iloc[1].tolist() == [pd.Timestamp(2001, 3, 25), 1234.75, -3.25, 170, "007"]
    assert np.isnan(table["value"][2])


@pytest.mark.parametrize(
    ("saved", "options"),
    [
        (CLEAN.encode("utf-8-sig"), {}),
        (CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"), {}),
        (CLEAN.encode("cp1252"), {}),
        (CLEAN.encode("cp850"), {"encoding": "cp850"}),
        ("Буи, март\n".encode("cp1251") + CLEAN.encode(), {}),
        (SEMICOLONS, {}),
        (SEMICOLONS.replace("1234", "1.234"), {}),
        (SEMICOLONS.replace("1234", "1\xa0234"), {}),
        (CLEAN.replace("1234.75", '"1,234.75"'), {}),
        ("Buoys\nDate,2024-01-02\nStation,all\n\n" + CLEAN.replace("time,station", " TIME , Station") + ",,,,\n", {}),
        ("# " + CLEAN + "# the end\n", {}),
        (CLEAN.replace("\n2001-11", "\ntime,station,lat,lon,value\n2001-11"), {}),
        (CLEAN.replace(" ", "T").replace(",\n", ",NA\n").replace(",", "  "), {}),
        (CLEAN.replace("time,", "date,time,").replace(" ", ","), {}),
        (CLEAN.replace("lon,value\n", "lon,value\nUTC,,degrees_north,degrees_east,\n"), {}),
        *((CLEAN.replace(",\n", f",{mark}\n"), {}) for mark in ("NaN", "n/a", "#N/A", "-", "-999", "-9999.0", "1e20")),
        (CLEAN.replace(",\n", ",M\n"), {"missing": ["M"]}),
        (dated("04/03/2001 12:30", "25/03/2001", "05/11/2001 18:00"), {}),
        (dated("3/4/2001 12:30 PM", "3/25/2001 12:00 AM", "11/5/2001 6:00 pm"), {}),
        (dated("04.03.2001 12:30:00", "25.03.2001", "5.11.2001 18:00"), {}),
        (dated("4 Mar 2001 12:30", '"March 25, 2001"', "05-NOV-2001 18:00"), {}),
        (dated("200103041230", "200103250000", "200111051800"), {}),
        (dated("2001/03/04 14:30+02:00", "2001-03-24T19:00 EST", "2001-11-05T18:00Z"), {}),
        (dated("2001-03-04 13:30", "2001-03-25 01:00", "2001-11-05 19:00"), {"time_zone": "Europe/Paris"}),
        (dated("2001-03-04 21:30", "2001-03-25 09:00", "2001-11-06 03:00").replace("time", "time (UTC+9)"), {}),
        (dated("12.5", "504", "5922").replace("time", "time (hours since 2001-03-04)"), {}),
        (dated("2001,3,4,12,30", "2001,3,25,0,0", "2001,11,5,18,0").replace("time", "year,month,day,hour,minute"), {}),
    ],
)
def test_a_file_as_people_save_it_equals_the_clean_one(read, saved, options):
    pd.testing.assert_frame_equal(read(saved, **options), read(CLEAN), check_exact=True)


@pytest.mark.parametrize(
    ("saved", "message"),
    [
        (dated("03/04/2001", "03/05/2001", "03/06/2001"), "line 2: time is '03/04/2001'.*--date-order"),
        (dated("25/03/2001", "03/26/2001", "03/06/2001"), "line 3.*the other way round"),
        (dated("25/03/01", "26/03/01", "27/03/01"), "line 2.*four digits"),
        (dated("2001-02-30", "2001-03-01", "2001-03-02"), "line 2.*no day of the standard calendar"),
        (dated("2001-03-04 12:00 CST", "2001-03-05", "2001-03-06"), "line 2.*several meanings"),
        (dated("36954.5", "36975", "37200.75").replace("time", "date"), "--time-units"),
        ("time;value\n0;1,234\n", "line 2.*1234 or 1.234.*--decimal"),
        (CLEAN.replace("Café", "Буй").encode("cp1251"), "line 2.*--encoding"),
        (CLEAN.replace("Café", '"Café'), "line 2: a quote is not closed"),
        (CLEAN.replace("170", "17\0"), "line 3: there is a zero byte"),
        (CLEAN[:-12], "line 4: 2 values for 5 columns"),
        (CLEAN.encode("utf-16")[:-3], "line 4.*cut short"),
        (CLEAN.replace("170", "170W"), "line 3: lon is '170W'"),
        (CLEAN.splitlines()[1] + "\n" + CLEAN, "line 1: this looks like data"),
        ("time,value,std\n0,1,0\n", "line 2: std is '0'"),
        (b"PK\x03\x04", "spreadsheet"),
        ("", "is empty"),
        (DART.replace("251.5", "25x.5"), "line 14: '25x.5' stands where a value should"),
        (DART.replace("num_obs: 2", "num_obs: 1"), "line 26: there is more"),
        (DART.replace("\n 9\n", "\n 8\n"), "line 35: the type 8"),
    ],
)
def test_what_is_ambiguous_or_damaged_is_named(read, saved, message):
    with pytest.raises(assim.InputError, match=message):
        read(saved)


def test_options_settle_what_is_ambiguous(read):
    assert [read("time,value\n03/04/2001,1\n", date_order=order)["time"][0].month for order in ("dmy", "mdy")] == [4, 3]
    assert [read("time;value\n0;1,234\n", decimal=mark)["value"][0] for mark in ",."] == [1.234, 1234]
    assert read("date,value\n36954.5,1\n", time_units="days since 1899-12-30")["time"][0] == pd.Timestamp(
        2001, 3, 4, 12
    )
    assert read("time,value\n2001-02-30,1\n", calendar="360_day")["time"][0].day == 30


def test_a_number_is_a_gap_only_where_it_can_be_nothing_else(read):
    table = read("time,lon,variable,value\n0,-99,p,999\n0,-999,p,1012\n0,5,t,999\n0,5,t,12\n0,5,u,-99\n0,5,u,-80\n")
    np.testing.assert_array_equal(table["value"], [999, 1012, np.nan, 12, -99, -80])
    np.testing.assert_array_equal(table["lon"][:2], [-99, np.nan])
    assert len(table.attrs["notes"]) == 2
    assert read("time,value\n0,-999\n1,2\n", missing=["NA"])["value"][0] == -999


def test_wide_tables_frames_and_arrays_give_the_same_rows(read):
    table = read("time,depth (m),T (degC),T_std,S\n0,5,20,0.1,35\n1,10,19,0.2,36\n")
    assert table[["variable", "value", "depth"]].to_numpy().tolist() == [
        ["T", 20, 5],
        ["T", 19, 10],
        ["S", 35, 5],
        ["S", 36, 10],
    ]
    assert (table["std"][:2].tolist(), table["units"][0], table.attrs["units"]) == ([0.1, 0.2], "degC", {"depth": "m"})
    frame = pd.DataFrame({"time": [0, 1], "depth": [5, 10], "T": [20, 19], "S": [35, 36]}).set_index("time")
    for source in (frame, frame.to_xarray()):
        columns = ["time", "variable", "value", "depth"]
        pd.testing.assert_frame_equal(assim.read_observations(source)[columns], table[columns], check_dtype=False)


def test_dart(read):
    table = read(DART)
    assert table["time"].tolist() == [pd.Timestamp(2001, 1, 1, 1), pd.Timestamp(2001, 1, 2)]
    expected = [[251.5, 2, -30, 180, 50000, np.nan, 0], [np.nan, 0.5, 0, 0, np.nan, 120, 3]]
    np.testing.assert_allclose(table[["value", "std", "lat", "lon", "pressure", "depth", "qc"]], expected)


def test_a_dart_file_cut_anywhere_is_refused_with_a_line(read):
    for length in range(len(" obs_sequence"), len(DART) - 1):
        with pytest.raises(assim.InputError, match=r"line \d+"):
            read(DART[:length])


def test_seeded_damage_never_gives_a_traceback(read):
    rng, refused = np.random.default_rng(0), 0
    for text in [CLEAN, SEMICOLONS, DART, dated("4 Mar 2001", "25/03/2001 1:00", "20011105")] * 100:
        damaged = bytearray(text.encode())
        for place in rng.integers(len(damaged), size=3):
            damaged[place] = rng.choice([*b'\n",;-.:9e ', rng.integers(256)])
        try:
            read(bytes(damaged))
        except assim.InputError:
            refused += 1
    assert refused > 200


def profiles(layout):
    """Two profiles of 2 and 1 levels, in each of CF's layouts."""
    fixed = {
        "time": ("profile", [0.0, 1.0], {"units": "days since 2001-01-01"}),
        "y": ("profile", [10.0, 20.0], {"standard_name": "latitude"}),
        "x": ("profile", [30.0, 40.0], {"units": "degrees_east"}),
    }
    dims, depths, values, links = {
        "contiguous": ("obs", [1, 2, 5], [7, 8, 9], {"count": ("profile", [2, 1], {"sample_dimension": "obs"})}),
        "indexed": ("obs", [1, 5, 2], [7, 9, 8], {"owner": ("obs", [0, 1, 0], {"instance_dimension": "profile"})}),
        "incomplete": (("profile", "obs"), [[1, 2], [5, np.nan]], [[7, 8], [9, np.nan]], {}),
    }[layout]
    own = {"coordinates": "time x y z", "units": "K", "ancillary_variables": "error"}
    error = (dims, np.array(values) / 10, {"standard_name": "sea_water_temperature standard_error"})
    return xr.Dataset(
        fixed
        | links
        | {"z": (dims, depths, {"positive": "down", "units": "m"}), "t": (dims, values, own), "error": error}
    )


@pytest.mark.parametrize("layout", ["contiguous", "indexed", "incomplete"])
def test_cf_layouts(tmp_path, layout):
    profiles(layout).to_netcdf(tmp_path / "profiles.nc")
    for source in (tmp_path / "profiles.nc", xr.load_dataset(tmp_path / "profiles.nc")):
        table = assim.read_observations(source).sort_values("value")
        expected = [[7, 0.7, 10, 30, 1], [8, 0.8, 10, 30, 2], [9, 0.9, 20, 40, 5]]
        np.testing.assert_allclose(table[["value", "std", "lat", "lon", "depth"]], expected)
        assert table["time"].dt.day.tolist() == [1, 1, 2]


def test_ioda_channels(tmp_path):
    both = ("Location", "Channel")
    groups = {
        "/": xr.Dataset(coords={"Channel": [7, 9]}),
        "MetaData": xr.Dataset({"dateTime": ("Location", [0, 60], {"units": "seconds since 2001-01-01T00:00:00Z"})}),
        "ObsValue": xr.Dataset({"radiance": (both, [[1, 2], [3, -3.3688e38]])}),
    }
    xr.DataTree.from_dict(groups).to_netcdf(tmp_path / "ioda.nc")
    table = assim.read_observations(tmp_path / "ioda.nc")
    np.testing.assert_array_equal(table[["value", "channel"]], [[1, 7], [2, 9], [3, 7], [np.nan, 9]])
    assert table["time"].dt.minute.tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_a_cut_netcdf_file_is_refused(tmp_path, kind):
    profiles("contiguous").to_netcdf(path := tmp_path / "profiles.nc", format=kind)
    whole = path.read_bytes()
    for length in (10, len(whole) // 2, len(whole) - 9):
        path.write_bytes(whole[:length])
        with pytest.raises(assim.InputError, match=r"profiles\.nc"):
            assim.read_observations(path)


def printed(command, path):
    status, out, _ = command("observations", path)
    assert status == 0
    assert out.startswith("time,variable,value,std")
    return pd.read_csv(io.StringIO(out), low_memory=False)


def test_what_is_printed_reads_back(command):
    Path("obs_seq").write_text(DART)
    Path("again.csv").write_text(command("observations", "obs_seq")[1])
    first, again = map(assim.read_observations, ("obs_seq", "again.csv"))
    pd.testing.assert_frame_equal(again, first, check_dtype=False)
    assert again.attrs["units"] == first.attrs["units"]


def test_public_dart_files(command, data):
    for path in (paths := sorted((data / "observations" / "dart").iterdir())):
        table, text = printed(command, path), path.read_text()
        records = [record.split() for record in re.split(r"OBS +\d+\n", text)[1:]]
        assert len(table) == len(records) == int(re.search(r"num_obs: +(\d+)", text)[1])
        expected = [[float(words[0]), float(words[-1]) ** 0.5] for words in records]
        np.testing.assert_allclose(table[["value", "std"]].fillna(-888888), expected, rtol=1e-12)
    assert len(paths) == 6


@pytest.mark.parametrize(
    ("name", "count"),
    [("gdas_sst.nc", 201), ("gdas_prof.nc", 218), ("sfc_tv_Location.nc4", 39), ("sfc_tv_nlocs.nc4", 39)],
)
def test_public_ioda_files(command, data, name, count):
    table = printed(command, path := data / "observations" / "ioda" / name)
    with netCDF4.Dataset(path) as stored:
        assert table["variable"].value_counts().to_dict() == dict.fromkeys(stored["ObsValue"].variables, count)
        for variable, rows in table.groupby("variable"):
            for column, source in {
                "value": f"ObsValue/{variable}",
                "std": f"ObsError/{variable}",
                "lat": "MetaData/latitude",
            }.items():
                np.testing.assert_allclose(rows[column], stored[source][:].filled(np.nan), rtol=1e-6)
    assert table["time"].str.match("2018-04-1[45]").all()


@pytest.mark.parametrize(
    ("name", "count", "variable", "variables", "first"),
    [
        ("timeseries_cormp_cap2", 7240, "sea_water_temperature", 8, "1998-10-01T08:08"),
        ("trajectory_waveglider", 1497, "salinity", 28, "2016-08-17T13:24"),
        ("trajectoryprofile_ragged_glider", 2669, "temperature", 9, "2014-11-16T21:32"),
    ],
)
def test_public_cf_files(command, data, name, count, variable, variables, first):
    table = printed(command, path := data / "observations" / "cf" / f"{name}.nc")
    own = table[table["variable"] == variable]
    assert (len(own), table["variable"].nunique(), own["time"].iloc[0][:16]) == (count, variables, first)
    with netCDF4.Dataset(path) as stored:
        for label, rows in table.groupby("variable"):
            np.testing.assert_allclose(rows["value"], stored[label][:].astype(float).filled(np.nan), rtol=1e-6)
        np.testing.assert_allclose(own["lat"].iloc[[0, -1]], stored["latitude"][...].ravel()[[0, -1]])


@pytest.mark.parametrize(
    ("name", "skipped", "unit"), [("kelp_2007", 2, "m-2"), ("saildrone_sd1045_2021", 1, "degree_C")]
)
def test_public_erddap_files(command, data, name, skipped, unit):
    table = printed(command, path := data / "observations" / "erddap" / f"{name}.csv")
    rows = list(csv.reader(path.read_text().splitlines()))[skipped:]
    values = np.array([row[5 if skipped == 2 else 3 :] for row in rows], float)
    np.testing.assert_allclose(table["value"], values.T.ravel(), rtol=1e-12)
    assert table["units"][0] == unit
