import json
import shutil

import first_release
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import assim
from assim.running.stopping import Stopped

pytestmark = pytest.mark.filterwarnings("ignore::assim.FitWarning")


@pytest.fixture
def stored(tmp_path):
    shutil.unpack_archive(first_release.ARCHIVE, tmp_path)
    return tmp_path


@pytest.mark.parametrize("name", first_release.runs())
def test_its_checkpoints_finish_as_they_would_have(name, stored):
    run, output = first_release.runs()[name], stored / f"{name}.nc"
    assert json.loads((stored / f"{name}.nc.checkpoint/checkpoint.json").read_text())["assim_checkpoint_format"] == 1
    for _ in range(50):  # The rules must last through the checkpoints that are written today.
        try:
            result = assim.run(*run, output=output, resume=True, stop_after=0)
            break
        except Stopped:
            continue
    with assim.run(*run, output=stored / f"{name}_whole.nc", resume=True) as whole:
        # One rounding of a float32 model may fall the other way on another processor.
        tolerance = 1e-4 if "single" in name else 1e-7
        # From the checkpoint on, the bounds hold for each forecast too.
        times = slice(1 if name == "bounds" else None)
        for group in ("analysis", "analysis_spread"):
            assert_allclose(result[group]["x"][times], whole[group]["x"][times], atol=tolerance)


def test_a_changed_problem_is_still_refused(stored):
    with pytest.raises(assim.InputError, match="the model error"):
        assim.run(first_release.problem(model_error_per=2), assim.Robust(), output=stored / "robust.nc", resume=True)


def test_its_sweeps_resume(stored):
    kept = json.loads((stored / "sweep.nc.checkpoint/case-0.json").read_text())
    table = first_release.sweep(output=stored / "sweep.nc", resume=True)
    assert table["seconds"][0, 0] == kept["seconds"]
    assert (table["status"] == "completed").all()
    whole = stored / "sweep_whole.nc"
    xr.testing.assert_identical(first_release.sweep(output=whole, resume=True), xr.load_dataset(whole))


def test_its_results_go_on(stored):
    problem = first_release.problem()
    with assim.open_result(stored / "cg_enkf_whole.nc") as whole:
        expected = whole["analysis"]["x"].values[-1]
    assert_allclose(assim.forecast(problem, stored / "cg_enkf_whole.nc", [5, 6])["forecast"]["x"][0], expected)
    again = assim.run(first_release.problem(background=stored / "cg_enkf_whole.nc", background_error=None), assim.KF())
    assert_allclose(again["analysis"]["x"][0], expected)
