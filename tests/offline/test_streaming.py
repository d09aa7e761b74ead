"""Members that stream through scratch files get the analysis of members in memory."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import assim
from assim.offline.streaming import Streamed

pytestmark = pytest.mark.filterwarnings("ignore::assim.FitWarning")
GROUPS = ("ensemble", "analysis", "analysis_spread", "forecast", "forecast_spread", "observations", "scores")


@pytest.fixture
def files(tmp_path, monkeypatch):
    """With land, a field with no levels, one whose levels come last, and one with no position."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("assim.offline.streaming.STREAM_BYTES", 0)
    monkeypatch.setattr("assim.offline.tiling.TILE_BYTES", 3000)
    monkeypatch.setattr("assim.offline.tiling._AT_ONCE", 100)

    def write(kind=float):
        rng = np.random.default_rng(0)
        grid = {"depth": [0.0, 50, 200], "lat": np.linspace(30, -30, 7), "lon": np.arange(0.0, 360, 40)}
        for number in range(8):
            temp = xr.DataArray(rng.normal(size=(3, 7, 9)), grid).astype(kind)
            temp[1:, :2, 3:5] = np.nan
            fields = {
                "temp": temp,
                "salt": (temp**2).transpose("lat", "lon", "depth"),
                "eta": temp[0].drop_vars("depth") / 2,
            }
            xr.Dataset(fields | {"drag": temp.mean()}).to_netcdf(f"member_{number}.nc")
        places = {"lat": rng.uniform(-30, 15, 40), "lon": rng.uniform(0, 360, 40), "depth": rng.uniform(0, 200, 40)}
        return pd.DataFrame(places | {"variable": "temp", "value": 2 * rng.normal(size=40), "std": 0.5})

    return write


@pytest.fixture
def streamed(monkeypatch):
    calls, step = [], Streamed.step
    monkeypatch.setattr(Streamed, "step", lambda *arguments: calls.append(1) or step(*arguments))
    return calls


def assert_same(result, expected, tolerance=1e-9):
    for group in GROUPS:
        xr.testing.assert_allclose(result[group].to_dataset(), expected[group].to_dataset(), tolerance, tolerance)
    assert result.attrs.get("warning") == expected.attrs.get("warning")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "enkf", "inflation": 1.2},
        {"radius": 5000, "relaxation": 0.5, "background_check": 2},
        {"radius": 5000, "vertical_radius": 100, "bounds": {"salt": (0, None), "eta": (-0.5, 0.5)}},
        {"radius": 5000, "vertical_radius": 100, "weight_spacing": 3000},
        {"method": "enkf", "radius": 5000},
        {"method": assim.LETKF(members=6, radius=4000, rotate=True, loss="huber", adaptive_inflation=True)},
    ],
    ids=str,
)
@pytest.mark.parametrize(("kind", "on_workers"), [(float, False), (np.float32, False), (float, True)])
def test_the_result_and_the_written_members(options, kind, on_workers, files, streamed, client, tmp_path):
    rows = files(kind)
    expected = assim.analyze("member_*.nc", rows, **options)
    where = {"output": "out.nc", "member_folder": "next", "client": client if on_workers else None}
    with assim.analyze("member_*.nc", rows, **options, **where) as result:
        assert streamed == [1]
        assert_same(result, expected, 1e-9 if kind is float else 5e-5)
        written, own = xr.load_dataset("next/member_3.nc"), result["ensemble"].to_dataset().isel(member=3, drop=True)
        xr.testing.assert_equal(written, own)
    assert not list(tmp_path.rglob("*.checkpoint"))


def test_threads_change_no_digit(files):
    rows = files(np.float32)
    with (
        assim.analyze("member_*.nc", rows, radius=5000, output="one.nc", threads=1) as one,
        assim.analyze("member_*.nc", rows, radius=5000, output="three.nc", threads=3) as three,
    ):
        assert_same(one, three, 0)


def test_with_no_usable_row_only_the_bounds_act(files, streamed):
    rows, options = files().assign(lat=80.0), {"bounds": {"eta": (0, None)}, "inflation": 1.5, "radius": 5000}
    with assim.analyze("member_*.nc", rows, output="out.nc", **options) as result:
        assert_same(result, assim.analyze("member_*.nc", rows, **options))
    assert streamed


def test_a_bad_member_is_named_and_nothing_is_left(files, tmp_path):
    rows, member = files(), xr.load_dataset("member_4.nc")
    member["temp"][0, 3, 3] = np.nan
    member.to_netcdf("member_4.nc")
    with pytest.raises(assim.InputError, match=r"member_4\.nc is NaN or infinite at temp\[0, 3, 3\]"):
        assim.analyze("member_*.nc", rows, output="out.nc", member_folder="next")
    assert {path.name[:6] for path in tmp_path.iterdir()} == {"member"}


@pytest.mark.parametrize("threads", [0, 1.5])
def test_a_bad_number_of_threads(threads, files):
    with pytest.raises(assim.InputError, match="threads must be"):
        assim.analyze("member_*.nc", files(), threads=threads)
