"""Submitting, following and cancelling on a real Slurm. These keep to its first node."""

import json
import shutil
import subprocess
from pathlib import Path

import pytest
from batch_jobs import Run, needs_slurm, output_of, until
from numpy.testing import assert_allclose

import assim

pytestmark = needs_slurm
SHORT = {"time.cycles": 120}


def test_cancel_ends_all_and_submitting_again_resumes(command):
    run = Run(command, SHORT, workers=2, queue="first")
    job = run.submit()
    assert "still working" in command(*run.line())[2]
    run.progress()
    until(lambda: run.status().get("workers") == 2 and "steps" in run.status())
    status = run.status()
    assert (status["status"], status["job"], status["steps"]) == ("running", job, 120)
    assert status["walltime_left"] <= 600
    assert len(set(run.slurm_jobs("worker", "%F"))) == 1  # one array
    assert len(run.slurm_jobs("driver")) == 2
    run.hold()  # The driver can't finish its step, and is killed.
    assert run.ask("cancel", "ring.nc")["checkpoint"]
    assert not list(Path().rglob("keys-*"))
    run.wait_for_the_end()
    assert (run.status()["status"], run.status()["step"]) == ("cancelled", run.saved_steps())
    assert "method.members (was 12, now 9)" in command(*run.line("--set=method.members=9"))[2]
    Path("hold").unlink()
    run.submit()
    run.progress()
    subprocess.run(["scancel", *run.slurm_jobs("worker")], check=True)  # They are replaced.
    run.hurry()
    run.wait_for_the_end()
    run.assert_undisturbed()


def test_scancel_of_a_driver_whose_workers_wait(command):
    run = Run(command, workers=3, queue="closed", driver_queue="first")
    job = run.submit()
    until(lambda: len(run.slurm_jobs("worker")) == 3)
    assert list(Path().rglob("key.pem"))
    subprocess.run(["scancel", job], check=True)
    run.wait_for_the_end()
    assert "Stopped while there was no worker" in run.log()
    assert run.status()["status"] == "stopped"


def test_a_job_that_is_cancelled_as_it_waits(command):
    run = Run(command, queue="closed", layout="allocation", resubmissions=2)
    job = run.submit()
    assert (run.status()["status"], len(run.slurm_jobs())) == ("waiting", 3)
    subprocess.run(["scancel", job], check=True)
    assert run.status()["status"] == "cancelled"
    run.submit()
    assert len(run.slurm_jobs()) == 3  # The earlier successors have gone.
    run.ask("cancel", "ring.nc")
    assert not run.slurm_jobs()


def test_a_failure_is_not_resubmitted(command):
    run = Run(command, queue="first", wait=2, directives=["--hold"], driver_directives=[])
    run.submit()
    run.wait_for_the_end()
    status = run.status()
    assert (status["status"], status["resubmissions"]) == ("failed", 0)
    assert "no workers after 2 seconds" in status["message"]
    assert "ring.run/logs" in status["message"]


def test_a_job_that_overwrites_keeps_its_checkpoint_when_it_is_started_again(command):
    run = Run(command, SHORT, queue="first", layout="allocation", resubmissions=0)
    Path("ring.nc").write_text("earlier work")
    job, manifest = run.submit("--overwrite"), Path("ring.nc.checkpoint/checkpoint.json")
    run.progress()
    subprocess.run(["scancel", "--batch", "--signal=TERM", job], check=True)
    run.wait_for_the_end()
    assert "Stopped at a checkpoint" in run.log()
    assert run.status()["status"] == "stopped"
    # The seconds of the first start show that they were not lost.
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"seconds": 1e6}))
    assert Path("ring.nc").read_text() == "earlier work"
    run.hurry()
    subprocess.run(["sbatch", "driver.sh"], cwd="ring.run", check=True)
    run.wait_for_the_end()
    with assim.open_result("ring.nc") as result:
        assert result.attrs["seconds"] > 1e6


RANKS = """
#include <mpi.h>
#include <stdio.h>
int main(int count, char **words) {
    int size, rank;
    MPI_Init(&count, &words);
    MPI_Comm_size(MPI_COMM_WORLD, &size);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    if (rank == 0) printf("%d", size);
    return MPI_Finalize();
}
"""


@pytest.mark.parametrize("launcher", ["mpirun", "srun"])
def test_a_member_of_several_ranks(command, launcher):
    if launcher == "srun":
        words = ["srun", "--overlap", "--ntasks={cores}", "--cpus-per-task=1", "printenv", "SLURM_NTASKS"]
    elif shutil.which("mpicc"):
        Path("ranks.c").write_text(RANKS)
        output_of("mpicc", "ranks.c", "-o", "ranks")
        words = ["mpirun", "--allow-run-as-root", "--oversubscribe", "--bind-to", "none", "-n", "{cores}", "./ranks"]
    else:
        pytest.skip("Open MPI is absent.")
    run = Run(command, cores=2, queue="first")

    def read(folder):
        return [float((folder / "stdout").read_text().split()[0])]

    model = assim.models.External(command=words, write=lambda folder, state: None, read=read)
    rows = assim.Observations.from_array([0, 1], [1.5, 1.2], std=0.5)
    problem = assim.Problem(model=model, background=[1.0], background_error=assim.Diagonal(std=1), observations=rows)
    assert_allclose(assim.run(problem, assim.ETKF(members=2), cluster="c.yaml")["ensemble"]["x"], 2)
    assert run.slurm_jobs("worker", "%C", "all") == ["2"]
