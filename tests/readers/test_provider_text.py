"""NDBC's and USGS's text, workbooks and Parquet, and the remedies that the readers' messages offer."""

import ast
import csv
import gzip
import io
import re
import shlex
import sys
from datetime import datetime, time
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import assim

NDBC = """#YY  MM DD hh mm WDIR WSPD   PRES  WTMP
#yr  mo dy hr mn degT  m/s    hPa  degC
2019 04 02 03 50   99 99.0  999.0 999.0
2019 04 02 04 00  999  2.5 9999.0    MM
"""
RDB = """# Data provided for site 01646500
#    TS_ID  Parameter  Description
#    69928  00060      Discharge, cubic feet per second
#    69930  00010      Temperature, water, degrees Celsius, 4.1 ft from riverbed
agency_cd\tsite_no\tdatetime\ttz_cd\t69928_00060\t69928_00060_cd\t69930_00010\t69930_00010_cd
5s\t15s\t20d\t6s\t14n\t10s\t14n\t10s
USGS\t01646500\t2023-11-05 01:30\tEDT\t999\tA:e\t1.5\tP
USGS\t01646500\t2023-11-05 01:30\tEST\tIce\tP\t\t
USGS\t01646500\t2023-11-25 00:00\tEST\t12.5\tP:<\tEqp\tP
#
#    123    00060      Discharge, cubic meters per second
agency_cd\tsite_no\tdatetime\ttz_cd\t123_00060\t123_00060_cd
5s\t15s\t20d\t6s\t14n\t10s
USGS\t07010000\t2023-11-25 00:00\tCST\t7\tP
"""


@pytest.fixture
def read(tmp_path):
    def from_text(content, **options):
        (tmp_path / "rows").write_bytes(content if isinstance(content, bytes) else content.encode())
        return assim.read_observations(tmp_path / "rows", **options)

    return from_text


def test_ndbc_gaps_go_by_column(read):
    table = read(NDBC)
    np.testing.assert_array_equal(table["value"], [99, np.nan, np.nan, 2.5, 999, np.nan, np.nan, np.nan])
    assert table["units"][::2].tolist() == ["degree", "m/s", "hPa", "degC"]
    assert list(table) == ["time", "variable", "value", "units"]


def test_ndbc_years_that_were_joined(read):
    table = read("YY MM DD hh WSPD BAR\n98 12 31 23 1.5 1000\nYYYY MM DD hh WSPD BAR\n1999 01 01 00 2 1000\n" + NDBC)
    rows = table[table["variable"] == "WSPD"]
    assert rows["time"].astype(str).tolist()[:3] == [
        "1998-12-31 23:00:00",
        "1999-01-01 00:00:00",
        "2019-04-02 03:50:00",
    ]
    assert set(rows["units"]) == {"m/s"}


def test_rdb_sites_zones_marks_and_units(read):
    table = read(RDB, variables=["00060"])
    assert table["time"].dt.strftime("%d %H:%M").tolist() == ["05 05:30", "05 06:30", "25 05:00", "25 06:00"]
    np.testing.assert_array_equal(table["value"], [999, np.nan, 12.5, 7])
    assert table["poor"].tolist() == [False, True, True, False]
    assert table["qc"].tolist() == ["A:e", "Ice", "P:<", "P"]
    assert table[["station", "units"]][2:].to_numpy().tolist() == [["01646500", "ft3/s"], ["07010000", "m3/s"]]
    assert set(read(RDB, variables=["69930_00010"])["units"]) == {"degC"}


def cells_of(text):
    return [line.split("\t") if "agency_cd" in text else line.split() for line in text.splitlines()]


def as_a_spreadsheet_saves(text, separator, decimal):
    def shown(cell):
        if re.fullmatch(r"[\d.]+", cell):
            return f"{float(cell):.10g}".replace(".", decimal)
        return re.sub(r"(\d{4})-(\d\d)-0?(\d+) 0(\d)", r"\2/\3/\1 \4", cell)

    rows, saved = cells_of(text), io.StringIO()
    width = max(map(len, rows))
    csv.writer(saved, delimiter=separator).writerows([*map(shown, row), *[""] * (width - len(row))] for row in rows)
    return saved.getvalue()


def workbook(**sheets):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(saved)
    return saved.getvalue()


@pytest.mark.parametrize("text", [NDBC, RDB], ids=["ndbc", "rdb"])
def test_a_file_that_was_saved_again_equals_the_original(read, text):
    for saved in (
        text.replace("\n", "\r\n").encode("utf-8-sig"),
        text.encode("utf-16"),
        gzip.compress(text.encode()),
        as_a_spreadsheet_saves(text, ",", "."),
        as_a_spreadsheet_saves(text, ";", ","),
        as_a_spreadsheet_saves(text, "\t", "."),
        workbook(data=cells_of(text)),
    ):
        pd.testing.assert_frame_equal(read(saved), read(text), check_exact=True)


@pytest.mark.parametrize(
    ("saved", "message"),
    [
        (NDBC[:-12], "line 4: 8 values for 9 columns"),
        (NDBC.replace("04 02 04", "04 31 04"), "line 4: day is '31'"),
        (NDBC.replace("04 02 04", "13 02 04"), "line 4: month is '13'"),
        (RDB.replace("CST", "XYZ"), "line 14: tz_cd is 'XYZ'"),
        (RDB[:-3], "line 14.*cut short"),
        (gzip.compress(NDBC.encode(), mtime=0)[:-9], "rows is compressed, and can't be unpacked"),
        (gzip.compress(NDBC[:-12].encode(), mtime=0), "rows, line 4"),
        (b"PAR1 cut", "Parquet file that is damaged"),
    ],
)
def test_damage_is_named(read, saved, message):
    with pytest.raises(assim.InputError, match=message):
        read(saved)


def test_a_workbook_equals_its_csv(read):
    rows = [["Casts"], [], ["Date", "Time", "T (degC)", "poor"], [datetime(2001, 3, 4), time(6, 30), 1.234, True]]
    text = "time,T (degC),poor\n2001-03-04 06:30,1.234,true\n"
    for options in ({}, {"decimal": ","}):
        pd.testing.assert_frame_equal(read(workbook(casts=rows), **options), read(text))


def test_parquet_times_without_a_zone_take_the_option(read):
    stored = pd.DataFrame({"time": pd.to_datetime(["2001-03-04 06:00"]), "value": [1.0]}).to_parquet()
    assert [read(stored, **options)["time"][0].hour for options in ({}, {"time_zone": "+02:00"})] == [6, 4]
    counted = read("date,value\n36954.5,1\n", time_units="days since 1899-12-30", time_zone="+02:00")
    assert counted["time"][0].hour == 10


@pytest.mark.parametrize(("module", "kind"), [("openpyxl", "Excel"), ("pyarrow.parquet", "Parquet")])
def test_without_the_extra(read, monkeypatch, module, kind):
    saved = workbook(a=[["value"], [1]]) if kind == "Excel" else b"PAR1"
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(assim.InputError, match=rf'{kind}.*pip install "\.\[formats\]"'):
        read(saved)


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ("yr,doy,value\n2001,5,1\n", "yr, doy were not"),
        ("year,doy,value\n2001,5,1\n", "doy were not"),
        ("date,hour,value\n2001-03-04,5,1\n", "hour were not"),
        ("sampled,value\n2001-03-04,1\n", "sampled were not"),
        ("time,hour,month,value\n2001-03-04 05:00,5,3,1\n", ""),
    ],
)
def test_time_columns_that_are_not_understood_are_told(read, text, told):
    notes = read(text).attrs["notes"]
    assert told in notes[0] if told else not notes


@pytest.mark.parametrize(
    "saved",
    [
        "time,value\n0,MM\n1,2\n",
        "time,value\n0,MM\n1,-M\n2,no data\n3,2\n",
        "time,value\n0,-999\n1,2\n",
        "time,value\n03/04/2001,1\n",
        "time;value\n0;1,234\n",
        "date,value\n36954.5,1\n",
        "time,value\n36954.5,1\n",
        "time (CST),value\n2001-03-04 12:00,1\n",
        "time,station,value\n0,Буй,1\n".encode("cp1251"),
        RDB.replace("EDT", "").replace("11-05", "11-06").replace("Ice", "1").replace("Eqp", "Odd"),
        workbook(**{"My casts": [["time", "value"], [0, 1]], "Notes": [["none"]]}),
    ],
    ids=range(11),
)
def test_each_remedy_works_as_it_is_spelled(command, saved):
    Path("rows").write_bytes(saved if isinstance(saved, bytes) else saved.encode())
    flags, keywords = [], {}
    for _ in range(4):
        status, _, said = command("observations", "rows", *flags)
        if not (offer := re.search(r"(--[a-z].*?) \((\w+)=(.*?)\)", said)):
            break
        flags += shlex.split(offer[1])
        keywords[offer[2]] = ast.literal_eval(offer[3])
    assert flags
    assert (status, said) == (0, "")
    assert assim.read_observations("rows", **keywords).attrs["notes"] == []


def test_naming_one_mark_does_not_let_another_pass_in_silence(read):
    assert (
        "-999 in 'value' is read as a value" in read("time,value\n0,MM\n1,-999\n2,1\n", missing="MM").attrs["notes"][0]
    )
    assert np.isnan(read("time;value\n0;-1,5\n1;2,5\n", missing="-1,5")["value"][0])


@pytest.mark.parametrize("text", [NDBC, "time,WSPD\n0,1\n"], ids=["ndbc", "csv"])
def test_an_absent_variable_is_not_answered_with_an_option_of_another_command(read, text):
    with pytest.raises(assim.InputError, match="no variable 'wind'") as caught:
        read(text, variables=["wind"])
    assert "WSPD" in str(caught.value)
    assert "--name" not in str(caught.value)
