"""What each job of a submitted run decides, and what status and cancel make of it, against a stand-in for Slurm."""

import json
import signal
import time
from contextlib import suppress
from pathlib import Path

import pytest
from batch_jobs import Run

import assim
from assim.errors import ClusterError
from assim.experiment.driver_job import DriverJob
from assim.running.stopping import Stopped
from assim.support.output import Output


class Killed(BaseException):
    """Nothing handles it, as nothing handles SIGKILL."""


@pytest.fixture
def job(monkeypatch):
    """Plays the job of that number: it takes some steps, and then meets the `end`."""

    def play(number, steps=1, end=None):
        def work():
            for _ in range(steps):
                with suppress(Stopped):
                    assim.Experiment("ring.toml").run(output="ring.nc", resume=True, stop_after=0)
            if end == signal.SIGTERM:
                signal.raise_signal(end)
            raise end or Stopped("Out of time.", signal.SIGTERM)

        monkeypatch.setenv("SLURM_JOB_ID", str(number))
        try:
            return DriverJob(Path("ring.nc").absolute()).perform(work, 0)
        except (Killed, Stopped, assim.RunError) as error:
            return type(error)

    return play


def submitted(command, **cluster):
    run = Run(command, **cluster)
    run.hurry()
    run.submit()
    return run


@pytest.mark.parametrize("layout", ["queue", "allocation"])
def test_walltimes_up_to_the_limit(command, fake, job, layout):
    run = submitted(command, resubmissions=2, layout=layout)
    assert len(fake.calls("sbatch")) == (1 if layout == "queue" else 3)
    assert job(1) == "resubmitted"
    assert fake.calls("sbatch")[1] == "--dependency=afterany:1"
    fake.set("squeue", "echo '2 PD'")
    assert {"status": "waiting", "job": "2", "step": 1}.items() <= run.status().items()
    assert [job(2, end=Killed), job(3)] == [Killed, Stopped]
    assert {"status": "stopped", "step": 3, "resubmissions": 2}.items() <= run.status().items()
    assert "resubmissions (2)" in run.status()["message"]


@pytest.mark.parametrize("end", [None, Killed])
def test_two_jobs_that_save_nothing_are_a_failure(command, fake, job, end):
    run = submitted(command)
    for number, steps in enumerate([0, 1, 0, 0], 1):
        assert job(number, steps, end) != "skipped"
    assert job(5) == "skipped"
    assert (run.status()["status"], run.saved_steps()) == ("failed", 1)
    assert "longer than driver_walltime" in run.status()["message"]


@pytest.mark.parametrize(
    ("end", "code", "follows"),
    [(signal.SIGTERM, "", False), (signal.SIGTERM, "NF", True), (signal.SIGTERM, "PR", True), (Killed, "CA", False)],
)
def test_only_a_job_that_the_queue_itself_ended_is_followed(command, fake, job, end, code, follows):
    submitted(command)
    job(1, end=end)
    fake.set("squeue", f"echo '1 {code}'")
    assert job(2) == ("resubmitted" if follows else "skipped")


def test_a_requeue_is_no_resubmission(command, fake, job):
    run = submitted(command, resubmissions=1)
    assert [job(1, end=signal.SIGTERM), job(1), job(2, end=Killed), job(3)] == [
        Stopped,
        "resubmitted",
        Killed,
        "skipped",
    ]
    assert (run.status()["status"], run.saved_steps()) == ("stopped", 3)


def test_a_failure_of_the_cluster_is_followed_only_after_progress(command, fake, job):
    run = submitted(command)
    assert [job(1, 1, ClusterError("No workers.")), job(2, 0, ClusterError("None."))] == ["resubmitted", ClusterError]
    assert fake.calls("scancel") == ["3"]
    assert (run.status()["status"], run.status()["message"]) == ("failed", "None.")


def test_a_queue_that_takes_no_successor(command, fake, job):
    run = submitted(command)
    fake.fail("sbatch", "Access denied")
    assert job(1) is Stopped
    assert "No job could be queued" in run.status()["message"]


def test_a_cancellation_holds_even_if_the_queue_does_not_answer(command, fake, job):
    run = submitted(command)
    job(1)
    fake.fail("squeue")
    fake.fail("scancel")
    assert (run.status()["status"], run.status()["step"]) == ("unknown", 1)
    assert "The queue does not answer" in command("status", "ring.nc")[1]
    assert "Socket timed out" in command(*run.line())[2]
    status, _, err = command("cancel", "ring.nc")
    assert (status, "cancel again" in err) == (1, True)
    assert job(2) == "skipped"
    assert (run.status()["status"], run.saved_steps()) == ("unknown", 1)  # Its jobs may still be there.


def test_a_run_that_goes_on_by_hand_keeps_its_keys(command, fake, job):
    run = submitted(command)
    job(1, end=signal.SIGTERM)
    Path("ring.run/keys-live").mkdir()
    with Output("ring.nc", overwrite=False, resume=True):
        assert job(2) == "skipped"
        assert "Another run" in run.ask("cancel", "ring.nc")["note"]
    assert Path("ring.run/keys-live").exists()
    assert run.saved_steps() == 1


def test_the_clock_starts_with_the_job_and_a_resubmission_is_no_failure(command, fake, monkeypatch):
    run = submitted(command)
    monkeypatch.setenv("SLURM_JOB_ID", "1")
    monkeypatch.setenv("ASSIM_JOB_START", str(time.time() - 200))
    assert run.ask("run", "ring.toml", "-o", "ring.nc", "--stop-after=199", "--submitted") == {"status": "resubmitted"}
    assert run.saved_steps() == 1


def test_status_gives_the_cost_and_the_end_of_the_log(command, fake, job):
    run = submitted(command)
    job(1, end=Killed)
    Path("ring.run/logs/driver.log").write_bytes(b"lm_enks: 4 of 30 after 12 s cost 7.5e+03\nthe model \xff\n")
    fake.set("squeue", "echo '1 R'")
    assert {"step": 4, "steps": 30, "cost": 7500, "workers": 0, "workers_asked": 1}.items() <= run.status().items()
    text = " ".join(command("status", "ring.nc")[1].split())
    assert all(part in text for part in ("running", "4 of 30", "7500", "0 of 1", "time left", "the model"))
    fake.set("squeue")
    assert (run.status()["status"], run.status()["step"]) == ("failed", 1)  # The later steps are lost.


@pytest.mark.parametrize(
    ("summary", "status"),
    [
        ({"status": "stopped"}, "stopped"),
        ({"status": "failed", "error": "NaN"}, "failed"),
        ({"status": "x"}, "finished"),
    ],
)
def test_a_submission_of_format_1(command, fake, summary, status):
    run, record = submitted(command, directives=["-M far"]), Path("ring.run/submission.json")
    marks = json.loads(record.read_text())["fingerprint"]
    record.write_text(json.dumps({"assim_submission_format": 1, "job": "41", "fingerprint": marks}))
    Path("ring.run/logs/driver.log").write_text(json.dumps(summary))
    Path("ring.run/keys-left").mkdir()
    fake.set("squeue", "echo '41 R'")
    assert run.status()["status"] == "running"
    assert "Job 41 is still working" in command(*run.line())[2]
    fake.set("squeue")
    assert run.status()["status"] == status
    run.ask("cancel", "ring.nc")
    assert fake.calls("scancel") == ["--clusters=far 41"]
    assert not Path("ring.run/keys-left").exists()
    assert run.submit() == "2"


@pytest.mark.parametrize("name", ["status", "cancel"])
def test_what_was_not_submitted_or_is_damaged(command, fake, name):
    submitted(command)
    for output, message in [("x.nc", "not started by"), ("ring.toml", "Did you mean ring.nc"), (".", "is a folder")]:
        assert message in command(name, output)[2]
    for text, message in [("[]", "is damaged"), ('{"assim_submission_format": 3}', "Upgrade assim")]:
        Path("ring.run/submission.json").write_text(text)
        status, _, err = command(name, "ring.nc")
        assert (status, message in err) == (2, True)
    assert fake.calls("scancel") == []
