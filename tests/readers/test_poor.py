"""The column `poor`, from a table to a result."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import assim

PRIOR = xr.Dataset({"t": (("member", "x"), [[0.0, 1], [1, 3], [2, 2]])}, {"x": [0.0, 1]})
ROWS = pd.DataFrame(
    {"x": [0, 1, 0.5, 9], "value": [1.5, 3, 2, 1], "std": 1.0, "qc": [1, 3, 5, 4], "poor": [False, True, False, True]}
)
USED, OUTSIDE, POOR = 0, 4, 8


def flags(result):
    return result["observations"]["flag"].values.tolist()


@pytest.mark.parametrize("dtype", [bool, "boolean", object])
def test_poor_rows_are_left_out_and_counted(dtype):
    rows = ROWS.astype({"poor": dtype})
    for given in (rows, assim.Observations(rows.assign(time=0))):
        result = assim.analyze(PRIOR, given)
        assert flags(result) == [USED, POOR, USED, OUTSIDE]
        assert "poor are left out: 1." in result.attrs["note"]
        np.testing.assert_allclose(result["analysis"]["t"], assim.analyze(PRIOR, ROWS[::2])["analysis"]["t"])


def test_the_user_may_say_otherwise():
    assert flags(assim.analyze(PRIOR, ROWS, keep_poor=True)) == [USED, USED, USED, OUTSIDE]
    result = assim.analyze(PRIOR, ROWS, max_qc=3)
    assert flags(result) == [USED, USED, POOR, OUTSIDE]
    assert "max_qc=3 lets rows pass that their provider marks as poor: 1." in result.attrs["note"]
    assert flags(assim.analyze(PRIOR, ROWS.assign(qc=np.nan), max_qc=3)) == [USED, POOR, USED, OUTSIDE]


@pytest.mark.parametrize("own", [[0, 1, 0, 1], ["no", "yes", "no", "yes"]])
def test_a_poor_that_is_not_boolean_is_the_users_own(tmp_path, own):
    ROWS.assign(poor=own).to_csv(tmp_path / "rows.csv", index=False)
    for given in (tmp_path / "rows.csv", assim.Observations(ROWS.assign(poor=own, time=0))):
        result = assim.analyze(PRIOR, given)
        assert POOR not in flags(result)
        assert result["observations"]["poor"].values.tolist() == own


def test_wide_tables_and_netcdf_keep_it(tmp_path):
    ROWS.to_xarray().to_netcdf(tmp_path / "rows.nc")
    for source in (ROWS.rename(columns={"value": "t"}), tmp_path / "rows.nc"):
        table = assim.read_observations(source)
        assert (table["poor"].dtype, table["poor"].tolist()) == (bool, ROWS["poor"].tolist())


EXPERIMENT = """
[model]
name = "lorenz63"
[time]
step = 0.05
cycles = 1
[background]
mean = [1.0, 1.0, 1.0]
std = 1
[observations]
file = "rows.csv"
[method]
name = "etkf"
members = 4
"""


def test_flags_and_experiments(command):
    PRIOR.to_netcdf("prior.nc")
    ROWS.to_csv("own.csv", index=False)
    ROWS[:2].drop(columns="x").assign(time=0, index=0).to_csv("rows.csv", index=False)
    Path("e.toml").write_text(EXPERIMENT)
    for arguments, remedy in (
        (["analyze", "--ensemble", "prior.nc", "--observations", "own.csv"], "--keep-poor"),
        (["run", "e.toml"], "--set observations.keep_poor=true"),
    ):
        for more, flag in (([], POOR), (remedy.split(), USED)):
            status, out, error = command(*arguments, *more, "-o", "out.nc", "--overwrite", "--json")
            assert status == 0, error
            assert (remedy in out) == (flag == POOR)
            with assim.open_result("out.nc") as result:
                assert flags(result)[1] == flag
