"""Each queue's words, and the upkeep of worker jobs, against stand-ins for the queue's programs."""

import pytest

import assim
from assim.cluster.config import Cluster
from assim.cluster.holdings import Holdings
from assim.cluster.pool import Pool
from assim.cluster.queues import QUEUES, Job

JOBS = [Job("7", 1), Job("7", 2), Job("7", 3), Job("8"), Job("9")]
PBS = """Job id            Name             User              Time Use S Queue
----------------  ---------------- ----------------  -------- - -----
7[].head          assim-worker     me                       0 B workq
7[1].head         assim-worker     me                00:00:01 R workq
7[2].head         assim-worker     me                       0 Q workq
7[3].head         assim-worker     me                00:00:01 X workq
8.head            assim-driver     me                       0 H workq"""


@pytest.mark.parametrize(
    ("scheduler", "listing", "complaint", "names"),
    [
        ("slurm", "7_1 R\n7_2 PD\n7_3 F\n8 PD", "", "7_1 7_2 7_3 8 9"),
        ("pbs", PBS, "qstat: Unknown Job Id 9.head", "7[1] 7[2] 7[3] 8 9"),
        ("lsf", "7 1 RUN\n7 2 PEND\n7 3 EXIT\n8 0 PEND", "Job <9> is not found", "7[1] 7[2] 7[3] 8 9"),
    ],
    ids=["slurm", "pbs", "lsf"],
)
def test_one_query_tells_of_all_jobs(fake, tmp_path, scheduler, listing, complaint, names):
    queue = QUEUES[scheduler](tmp_path)
    fake.set(queue.status_command, f"echo '{listing}'; echo '{complaint}' >&2; exit {int(bool(complaint))}")
    fake.set(queue.cancel_command)
    assert list(queue.states(JOBS).values()) == ["running", "waiting", "ended", "waiting", "ended"]
    assert len(fake.calls(queue.status_command)) == 1
    queue.cancel(JOBS)
    assert fake.calls(queue.cancel_command) == [names]


@pytest.mark.parametrize("scheduler", QUEUES)
def test_a_queue_that_does_not_answer_is_not_taken_to_be_empty(fake, tmp_path, scheduler):
    queue = QUEUES[scheduler](tmp_path)
    fake.fail(queue.status_command, "the server is down")
    with pytest.raises(assim.RunError, match="the server is down"):
        queue.states(JOBS)


def test_a_job_that_slurm_has_forgotten(fake, tmp_path):
    fake.fail("squeue", "slurm_load_jobs error: Invalid job id specified")
    assert QUEUES["slurm"](tmp_path).states([Job("7")]) == {Job("7"): "ended"}


def test_jobs_are_asked_for_on_the_cluster_that_took_them(fake, tmp_path):
    fake.number_jobs(" on cluster far")
    fake.set("squeue", "echo 'CLUSTER: far'; echo '1 R'")
    queue = QUEUES["slurm"](tmp_path)
    (job,) = queue.submit("")
    assert queue.states([job]) == {job: "running"}
    queue.submit("", after=job)
    queue.cancel([job])
    assert all("--clusters=far" in fake.calls(name)[-1].split() for name in ("sbatch", "squeue", "scancel"))


def started(folder, **settings):
    cluster = Cluster(scheduler="slurm", workers=2, memory="1GB", walltime="01:00:00", **settings)
    pool = Pool(cluster, "tls://head:1", Holdings.begin(folder, "out.nc", "slurm"), folder)
    pool.start(0)
    return pool


def workers_of(fake, number):
    stem = fake.script(number).partition("--name ")[2].partition('"')[0]
    return [f"{stem}1-0", f"{stem}2"]


def test_a_failing_queue_loses_no_job_and_holds_up_no_replacement(fake, tmp_path):
    pool = started(tmp_path)
    fake.fail("squeue")
    pool.tend(workers_of(fake, 1)[:1], 100)
    assert (len(fake.calls("sbatch")), fake.calls("scancel")) == (1, [])
    assert "timed out" in pool.trouble
    fake.fail("scancel")
    pool.tend([], 200)
    assert len(fake.calls("sbatch")) == 2
    fake.set("scancel")
    Holdings.of(tmp_path, "out.nc")[0].release()
    assert set(fake.calls("scancel")[-1].split()) == {"1_1", "1_2", "2"}
    assert not list(tmp_path.iterdir())


def test_replacements_are_queued_as_early_as_the_last_jobs_had_to_wait(fake, tmp_path):
    pool = started(tmp_path)
    for now in (1000, 2870):  # The first of them may retire 2880 s after it has started.
        pool.tend(workers_of(fake, 1), now)
    assert len(fake.calls("sbatch")) == 1
    pool.tend(workers_of(fake, 1), 2890)
    assert "--array=1-2" in fake.script(2)
    assert fake.calls("scancel") == []


def test_failed_starts_are_paused_and_forgotten(fake, tmp_path):
    pool = started(tmp_path)
    for now in range(60, 600, 60):
        pool.tend([], now)
    assert len(fake.calls("sbatch")) == 3
    assert "6 worker jobs ended without connecting" in pool.trouble
    pool.tend([], 2000)
    pool.tend(workers_of(fake, 4)[:1], 2060)
    assert pool.trouble == "1 worker jobs ended without connecting."


def test_a_site_with_no_arrays(fake, tmp_path):
    started(tmp_path, skip_directives=["--array"])
    assert len(fake.calls("sbatch")) == 2
    assert "--array" not in fake.script(1)


def test_only_a_refusal_of_the_first_jobs_is_an_error(fake, tmp_path):
    fake.fail("sbatch", "invalid partition specified")
    with pytest.raises(assim.RunError, match="invalid partition"):
        started(tmp_path)
    fake.fail("sbatch")
    pool = started(tmp_path)
    fake.number_jobs()
    pool.tend([], 60)
    assert "--array=1-2" in fake.script(3)
