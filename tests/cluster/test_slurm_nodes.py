"""Both nodes of a real Slurm. Only these tests use the second one, so they may cut its power."""

import json
import os
import subprocess
from pathlib import Path

import pytest
import xarray as xr
from batch_jobs import AWKWARD, Run, needs_slurm, until
from numpy.testing import assert_allclose

import assim

pytestmark = needs_slurm
SLURM = Path(__file__).parents[2] / ".ci" / "slurm"


def second_node(action):
    subprocess.run([SLURM, action, os.environ["ASSIM_TEST_SLURM"], "node2"], check=True)


@pytest.mark.parametrize("layout", ["queue", "allocation"])
def test_a_run_and_a_sweep_across_nodes(command, layout):
    apart = {"driver_queue": "first", "driver_directives": [], "directives": ["--nodelist=node2"]}
    run = Run(command, {"time.cycles": 20}, workers=2, layout=layout, **apart if layout == "queue" else {})
    Path(AWKWARD).mkdir()
    job = run.ask(*run.line("-o", f"{AWKWARD}/run.nc"))
    run.wait_for_the_end()
    run.hurry()
    run.submit("--over=method.members=5,10", "--repeats=2")
    run.wait_for_the_end()
    assert run.ask("status", job["output"])["status"] == "finished"
    status = run.ask("status", "ring_sweep.nc")
    assert (status["status"], status["step"], status["steps"]) == ("finished", 4, 4)
    assert Path("seen-on-node2").exists()
    assert Path("seen-on-node1").exists() == (layout == "allocation")
    experiment = assim.Experiment("ring.toml", run.settings)
    with assim.open_result(job["output"]) as result:
        assert_allclose(result["analysis"]["x"], experiment.run()["analysis"]["x"], atol=1e-8, rtol=0)
    local = assim.sweep(experiment, over={"method.members": [5, 10]}, repeats=2)
    assert_allclose(xr.load_dataset("ring_sweep.nc")["rmse"], local["rmse"], atol=1e-8, rtol=0)
    assert "tls://10.77.0." in next(Path(job["folder"]).glob("logs/worker*")).read_text()
    assert not list(Path().rglob("owned"))


def test_a_dead_node_is_noticed_and_the_other_goes_on(command):
    # Two such workers don't fit on one node.
    run = Run(command, {"time.cycles": 100}, workers=2, memory="17GB", driver_queue="first", resubmissions=0)
    run.submit()
    until(lambda: Path("seen-on-node1").exists() and Path("seen-on-node2").exists())
    run.progress()
    second_node("cut")  # Its connections stay open, so only TCP's keep-alive can tell.
    try:
        run.hurry()
        until(lambda: run.status()["status"] != "running")
    finally:
        second_node("boot")
    run.wait_for_the_end()
    run.assert_undisturbed()


@pytest.mark.timeout(1200)
@pytest.mark.filterwarnings("ignore::assim.FitWarning")  # Two iterations keep it short.
def test_a_4dvar_survives_a_requeue_two_walltimes_a_dead_node_and_a_failing_squeue(command):
    Path("bin").mkdir()
    Path("bin/squeue").write_text("#!/bin/sh\necho >> ../refused; echo 'Socket timed out' >&2; exit 1\n")
    Path("bin/squeue").chmod(0o755)
    method = {
        "method.name": "lm_enks",
        "method.window": 3,
        "method.members": 4,
        "method.iterations": 2,
        "method.first_guess": "background",
    }
    apart = {"driver_queue": "first", "driver_directives": [], "directives": ["--nodelist=node2"]}
    site = {"driver_walltime": "00:01:30", "resubmissions": 10, "setup": ['PATH="$PWD/bin:$PATH"']}
    run = Run(command, method | {"time.cycles": 150}, workers=2, **apart, **site)
    Path("seconds").write_text("0.1")
    run.submit()

    run.progress()
    run.hold()
    before, steps = run.status(), {"requeue": run.saved_steps()}
    subprocess.run(["scontrol", "requeue", before["job"]], check=True)
    until(lambda: run.status()["status"] == "waiting")
    Path("hold").unlink()
    until(lambda: run.status()["status"] == "running")
    assert run.status()["job"] == before["job"]
    run.progress()

    until(lambda: run.status().get("workers") == 2)
    dead, steps["dead node"] = set(run.slurm_jobs("worker")), run.saved_steps()
    second_node("cut")
    try:
        until(lambda: set(run.slurm_jobs("worker")) - dead)
    finally:
        second_node("boot")

    for walltimes in (1, 2):
        until(lambda walltimes=walltimes: run.status()["resubmissions"] >= walltimes)
        steps[f"walltime {walltimes}"] = run.saved_steps()
    run.hurry()
    run.wait_for_the_end()
    assert Path("refused").exists()
    assert set(run.slurm_jobs("driver", "%T", "all")) == {"COMPLETED", "CANCELLED"}  # The last is not needed.
    figures = {"difference": run.assert_undisturbed(atol=1e-6), "refused": len(Path("refused").read_text())}
    print(json.dumps(figures | steps | {"resubmissions": run.status()["resubmissions"]}))
