import json
import shutil

import pytest
import second_release
import third_release
import xarray as xr

import assim

RELEASES = {2: second_release, 3: third_release}


@pytest.mark.filterwarnings("ignore::assim.FitWarning")
@pytest.mark.parametrize(
    ("version", "name"), [(version, name) for version, release in RELEASES.items() for name in release.runs()]
)
@pytest.mark.parametrize("on_workers", [False, True])
def test_checkpoints_finish_as_they_would_have(version, name, on_workers, tmp_path, client):
    shutil.unpack_archive(RELEASES[version].ARCHIVE, tmp_path)
    manifest = json.loads((tmp_path / f"{name}.nc.checkpoint/checkpoint.json").read_text())
    assert manifest["assim_checkpoint_format"] == version
    options = {"output": tmp_path / f"{name}.nc", "resume": True, "client": client if on_workers else None}
    result = assim.run(*RELEASES[version].runs()[name], **options)
    with assim.open_result(tmp_path / f"{name}_whole.nc") as whole:
        for group in ("analysis", "analysis_spread"):
            xr.testing.assert_allclose(result[group].to_dataset(), whole[group].to_dataset(), rtol=0, atol=1e-5)
