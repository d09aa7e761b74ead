"""Submitting, following and cancelling on a real Grid Engine."""

import os
from pathlib import Path

import pytest
from batch_jobs import Run, output_of, until

pytestmark = pytest.mark.skipif(
    not os.environ.get("ASSIM_TEST_GRIDENGINE"), reason="Run it under '.ci/gridengine run'."
)


def wait_for_the_end(run):
    until(lambda: run.name not in output_of("qstat", "-xml"))
    assert not list(Path().rglob("keys-*"))


def test_an_array_of_workers_a_walltime_and_a_cancellation(command, monkeypatch):
    monkeypatch.setenv("FROM_THE_LOGIN", "passed on")
    site = {"driver_walltime": "00:01:30", "setup": ['echo "$FROM_THE_LOGIN"']}
    run = Run(command, {"time.cycles": 300}, scheduler="sge", workers=2, cores=2, **site)
    run.submit()
    until(lambda: run.status().get("resubmissions") and run.saved_steps() and run.status()["status"] == "running")
    run.ask("cancel", "ring.nc")
    wait_for_the_end(run)
    assert run.status()["status"] == "cancelled"
    assert "passed on" in next(Path().glob("ring.run/logs/worker*.2.log")).read_text()
    run.hurry()
    run.submit()
    wait_for_the_end(run)
    run.assert_undisturbed()


def test_qdel_of_an_allocation_is_not_followed_by_a_resubmission(command):
    run = Run(command, scheduler="sge", layout="allocation", workers=2, workers_per_job=2, resubmissions=1)
    job = run.submit()
    run.progress()
    output_of("qdel", job)
    wait_for_the_end(run)
    assert (run.status()["status"], run.status()["resubmissions"]) == ("stopped", 0)
