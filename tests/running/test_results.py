from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from gaussian import Gaussian

import assim


def test_a_stored_result_is_whole_and_needs_only_xarray(tmp_path):
    result = assim.Experiment("lorenz63_4dvar").run(output=tmp_path / "run.nc")
    with xr.open_datatree(tmp_path / "run.nc") as stored:
        xr.testing.assert_identical(stored.load(), result)
    assert result.attrs["assim_format"] == 1
    assert {"cost", "gamma", "rho", "accepted", "probability", "tau", "gradient_norm"} <= set(result["iterations"])
    assert [path.name for path in tmp_path.iterdir()] == ["run.nc"]


def test_rmse_is_the_time_mean_after_burn_in():
    result = assim.Experiment("lorenz96_enkf", {"time.cycles": 30, "time.burn_in": 10}).run()
    errors = (result["analysis"]["x"] - result["truth"]["x"]).values[10:]
    assert result.attrs["rmse"] == pytest.approx(np.sqrt((errors**2).mean(axis=1)).mean())


def test_a_streamed_result_equals_one_in_memory(tmp_path, monkeypatch):
    problem = Gaussian(1).problem()
    expected = assim.run(problem, assim.EnKS())
    monkeypatch.setattr("assim.running.recorder.STREAM_BYTES", 0)
    monkeypatch.setattr("assim.running.rows._CHUNK_BYTES", 100)
    with assim.run(problem, assim.EnKS(), output=tmp_path / "run.nc") as streamed:
        assert not streamed["analysis"]["x"].variable._in_memory
        xr.testing.assert_equal(streamed, expected)


def test_an_existing_output_survives_a_refusal_and_a_failed_run(tmp_path):
    path = tmp_path / "run.nc"
    path.write_text("earlier work")
    with pytest.raises(assim.InputError, match="exists"):
        assim.run(Gaussian(1).problem(), assim.ETKF(), output=path)
    with pytest.raises(assim.RunError):
        assim.run(Gaussian(1).problem(model=lambda x: x * np.nan), assim.ETKF(), output=path, overwrite=True)
    assert [entry.read_text() for entry in tmp_path.iterdir()] == ["earlier work"]


def test_an_open_result_can_be_replaced(tmp_path):
    problem, path = Gaussian(1).problem(), tmp_path / "run.nc"
    assim.run(problem, assim.ETKF(), output=path)
    with assim.open_result(path):
        assim.run(problem, assim.KF(), output=path, overwrite=True)
    with assim.open_result(path) as stored:
        assert stored.attrs["method"] == "kf"


def test_an_unwritable_output_is_found_before_the_model_runs(tmp_path):
    problem = Gaussian(1).problem(model=lambda x: pytest.fail("The model ran."))
    with pytest.raises(assim.InputError, match="can't be written"):
        assim.run(problem, assim.ETKF(), output=tmp_path / "absent" / "run.nc")


def test_attributes_that_netcdf_cannot_hold_become_text(tmp_path):
    case = Gaussian(1)
    attrs = {"history": None, "ok": True, "a/b": {"c": 1}, "ragged": [1, [2]], "range": [1, 2], "scale_factor": 0.1}
    background = xr.DataArray(case.mean, dims="site", attrs=attrs)
    assim.run(case.problem(background=background), assim.KF(), output=tmp_path / "run.nc")
    with assim.open_result(tmp_path / "run.nc") as stored:
        kept = stored["analysis"]["x"].attrs
    assert list(kept.pop("range")) == [1, 2]
    assert kept == {"history": "None", "ok": "True", "a_b": "{'c': 1}", "ragged": "[1, [2]]"}


@pytest.mark.parametrize(("attrs", "message"), [({"assim_format": 99}, "Upgrade"), ({}, "not a result")])
def test_a_foreign_or_later_file_is_refused(tmp_path, attrs, message):
    xr.Dataset(attrs=attrs).to_netcdf(tmp_path / "other.nc")
    with pytest.raises(assim.InputError, match=message):
        assim.open_result(tmp_path / "other.nc")


def test_a_file_of_format_1_still_opens_whole():
    with assim.open_result(Path(__file__).parents[1] / "stored" / "result_format_1.nc") as stored:
        stored.load()
    fields = {"analysis", "analysis_spread", "forecast", "truth", "ensemble"}
    assert set(stored.children) == fields | {"observations", "iterations", "scores"}
    errors = (stored["analysis"]["x"] - stored["truth"]["x"]).values
    assert stored.attrs["rmse"] == pytest.approx(np.sqrt((errors**2).mean(axis=1)).mean())
    assert stored["iterations"]["cost"][-1] == stored.attrs["cost"]
