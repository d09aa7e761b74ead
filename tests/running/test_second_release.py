import json
import shutil

import pytest
import second_release
import xarray as xr

import assim


@pytest.mark.filterwarnings("ignore::assim.FitWarning")
@pytest.mark.parametrize("name", second_release.runs())
def test_its_checkpoints_finish_as_they_would_have(name, tmp_path):
    shutil.unpack_archive(second_release.ARCHIVE, tmp_path)
    assert json.loads((tmp_path / f"{name}.nc.checkpoint/checkpoint.json").read_text())["assim_checkpoint_format"] == 2
    result = assim.run(*second_release.runs()[name], output=tmp_path / f"{name}.nc", resume=True)
    with assim.open_result(tmp_path / f"{name}_whole.nc") as whole:
        for group in ("analysis", "analysis_spread"):
            xr.testing.assert_allclose(result[group].to_dataset(), whole[group].to_dataset(), rtol=0, atol=1e-5)
