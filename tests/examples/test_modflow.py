import runpy
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose

import assim

pytestmark = pytest.mark.skipif(not shutil.which("mf6"), reason="MODFLOW 6's mf6 is not on the PATH.")


def test_the_shipped_experiment_finds_the_conductivity(command):
    assert command("init", "modflow")[0] == 0
    status, _, err = command(
        "run", "modflow.toml", "-o", "k.nc", "--set", "method.members=20", "--set", "method.steps=3"
    )
    assert status == 0, err
    aquifer = runpy.run_path("modflow.py")
    with assim.open_result("k.nc") as result:
        members = result["ensemble"].to_dataset().load()
    truth = np.log(aquifer["truth"]())
    after, before = (
        float(((np.log(k).mean("member") - truth) ** 2).mean()) for k in (members["k"], members["k"] * 0 + 5)
    )
    assert after < 0.8 * before
    assert_allclose(members["prediction"][3], aquifer["heads"](members["k"][3]), atol=1e-5)


def test_members_that_dry_out_are_reported(command):
    command("init", "modflow")
    aquifer = runpy.run_path("modflow.py")
    program = assim.models.External(
        command="mf6",
        templates=["modflow.npf.tpl"],
        write=lambda folder: aquifer["write"](folder, pumping=300),
        read=aquifer["read"],
        retries=0,
        folder="runs",
    )
    prior = {"k": assim.Parameter(mean=aquifer["median"](), transform="log", std=1, length=150)}
    rows = assim.Observations(aquifer["observations"](pumping=300))
    result = assim.calibrate(program, prior, rows, assim.ESMDA(members=20, steps=1, radius=600), max_failures=0.5)
    assert np.isfinite(result["ensemble"]["k"]).all()
    assert any("dried out" in reason for reason in result["failures"]["reason"].values)
