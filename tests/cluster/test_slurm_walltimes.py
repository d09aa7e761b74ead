"""Drivers and workers that run out of time, or are killed, on a real Slurm. These keep to its first node."""

import os
import signal
from pathlib import Path

import psutil
from batch_jobs import Run, needs_slurm, until

pytestmark = needs_slurm


def test_an_allocation_that_meets_its_walltime_inside_a_step_and_cannot_submit(command):
    Path("bin").mkdir()
    for name in ("sbatch", "scancel"):
        Path("bin", name).write_text("#!/bin/sh\necho 'Access denied' >&2; exit 1\n")
        Path("bin", name).chmod(0o755)
    site = {"layout": "allocation", "setup": ['PATH="$PWD/bin:$PATH"'], "queue": "first"}
    run = Run(command, {"time.cycles": 60}, walltime="00:01:30", resubmissions=3, **site)
    run.submit()
    run.progress()
    run.hold()
    until(lambda: run.status()["resubmissions"] == 1)
    run.hurry()
    run.wait_for_the_end()
    assert "The walltime is near, so the step was given up" in run.log()
    assert run.slurm_jobs(show="%T", states="all") == ["COMPLETED"] * 4
    run.assert_undisturbed()


def kill_driver():
    output = str(Path("ring.nc").absolute())
    (driver,) = (own for own in psutil.process_iter(["cmdline"]) if output in (own.info["cmdline"] or []))
    os.kill(driver.pid, signal.SIGKILL)


def test_a_killed_driver_is_followed_up_to_the_limit_and_leaves_nothing(command):
    # No worker ever starts, so their jobs can't end by themselves.
    run = Run(command, workers=2, queue="closed", driver_queue="first", resubmissions=1)
    run.submit()
    first = until(lambda: list(Path().rglob("keys-*.json")) and run.slurm_jobs("worker"))
    kill_driver()
    second = until(lambda: set(run.slurm_jobs("worker")) - set(first))
    assert set(run.slurm_jobs("worker")) == second
    assert len(list(Path().rglob("key.pem"))) == 1
    kill_driver()
    run.wait_for_the_end()
    assert "2 jobs in a row saved no step" in run.status()["message"]


def test_workers_end_with_a_killed_driver_and_cancel_removes_its_keys(command):
    run = Run(command, queue="first", resubmissions=0)
    run.submit()
    run.progress()
    kill_driver()
    until(lambda: not run.slurm_jobs())
    assert run.status()["status"] == "failed"
    run.ask("cancel", "ring.nc")
    run.wait_for_the_end()


def test_a_replacement_is_queued_before_a_worker_retires(command):
    run = Run(command, {"time.cycles": 200}, queue="first", walltime="00:01:30", driver_walltime="00:10:00")
    run.submit()
    run.progress()
    (first,) = run.slurm_jobs("worker")
    assert first in until(lambda: len(jobs := run.slurm_jobs("worker")) == 2 and jobs)
    until(lambda: first not in run.slurm_jobs("worker"))
    run.hurry()
    run.wait_for_the_end()
    run.assert_undisturbed()
