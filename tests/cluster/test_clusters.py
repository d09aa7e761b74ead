import json
import os
import shlex
import subprocess
import time
from contextlib import nullcontext
from pathlib import Path

import pytest
import xarray as xr
from numpy.testing import assert_allclose

import assim
from assim.cluster.batch import is_queued
from assim.cluster.config import read_cluster

SLURM = """scheduler: slurm
workers: 2
workers_per_job: 2
memory: 1GB
walltime: 00:10:00
driver_memory: 1GB
host: 127.0.0.1
wait: 200
"""
AWKWARD = 'it\'s a "$(touch owned)" `touch owned`; 100%j'
needs_slurm = pytest.mark.skipif(
    not os.environ.get("ASSIM_TEST_SLURM"), reason="Set ASSIM_TEST_SLURM=1 where jobs may go to a one-node Slurm."
)


@pytest.mark.parametrize(
    ("name", "directives"),
    [
        ("slurm", ["#SBATCH -t 02:00:00", "#SBATCH --cpus-per-task=4", "#SBATCH --mem=15259M"]),
        ("pbs", ["#PBS -l walltime=02:00:00", "#PBS -l select=1:ncpus=4:mem=15259mb"]),
        ("lsf", ["#BSUB -W 02:00", "#BSUB -n 4"]),
        ("sge", ["#$ -l h_rt=02:00:00", "#$ -pe smp 4"]),
    ],
)
def test_scripts_ask_for_the_resources_and_keep_text_as_text(command, name, directives):
    command("init", name)
    with Path(f"{name}.yaml").open("a") as file:
        file.write(f"name: {json.dumps(AWKWARD + chr(10) + 'touch owned')}\n")
    line = ["submit", "lorenz63_4dvar", "--cluster", f"{name}.yaml", "-o", f"{AWKWARD}.nc", "--dry-run", "--json"]
    scripts = json.loads(command(*line)[1])
    assert set(directives) <= set(scripts["worker"].splitlines())
    words = shlex.split(scripts["worker"].splitlines()[-1])
    lifetime, stagger = (int(words[words.index(flag) + 1][:-1]) for flag in ("--lifetime", "--lifetime-stagger"))
    assert lifetime + stagger <= 7200 - 300
    assert "--tls-key" in words
    assert str(Path(f"{AWKWARD}.nc").absolute()) in shlex.split(scripts["driver"].splitlines()[-1])
    for script in scripts.values():  # Running it with `exec` disarmed shows that nothing else runs.
        subprocess.run(["bash"], input=f"exec() {{ :; }}\n{script}", text=True, check=True)
    assert [path.name for path in Path().iterdir()] == [f"{name}.yaml"]


def test_an_allocation_of_several_nodes_and_a_sites_own_directives(command):
    extra = 'layout: allocation\nskip_directives: ["--mem"]\ndirectives: ["--qos=long"]\n'
    extra += "setup: [module load x]\naccount: 0123\n"
    Path("c.yaml").write_text(SLURM.replace("workers: 2", "workers: 6") + extra)
    lines = command("submit", "lorenz63_4dvar", "--cluster", "c.yaml", "--dry-run")[1].splitlines()
    assert {"#SBATCH --nodes=3", "#SBATCH --qos=long", "#SBATCH -A 0123", "module load x"} <= set(lines)
    assert not [line for line in lines if "--mem" in line or line == "#SBATCH -n 1"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SLURM + "worker: 3", "Did you mean 'workers'"),
        (SLURM + "workers: 4", "'workers' is given twice"),
        (SLURM + "queue: a; rm x", "'queue' is 'a; rm x'"),
        (SLURM.replace("00:10:00", "2:30"), "hours:minutes:seconds"),
        (SLURM.replace("memory: 1GB", "memory: 4"), "with its unit"),
        (SLURM.replace("workers: 2", "workers: 3"), "multiple of workers_per_job"),
        ("scheduler: local\nworkers: 2\nqueue: x", "does not apply"),
        ("scheduler: pbs\nworkers: 2", "needs 'memory'"),
        (SLURM + "scratch: /scratch/$USER", "not filled in"),
        (SLURM + 'directives: ["#SBATCH --qos=long"]', "no #SBATCH"),
        (SLURM + "partition: debug", "Did you mean 'queue'"),
        ("[unclosed", "not valid YAML"),
        ("", "key: value"),
    ],
)
def test_a_bad_cluster_file(tmp_path, text, message):
    (tmp_path / "c.yaml").write_text(text)
    with pytest.raises(assim.InputError, match=message):
        read_cluster(tmp_path / "c.yaml")


def test_a_local_cluster_file(command):
    assert command("run", "lorenz63_4dvar", "--set=time.cycles=3", "--cluster", "local")[0] == 0
    assert xr.load_dataset("lorenz63_4dvar.nc").attrs["workers"] == 2


def test_a_machine_with_no_queue_says_so(command, monkeypatch):
    monkeypatch.setenv("PATH", "")
    status, _, err = command("submit", "lorenz63_4dvar", "--cluster", "slurm")
    assert status == 1
    assert "'sbatch' was not found" in err


@pytest.mark.parametrize(("reply", "known"), [("Invalid job id specified", True), ("Socket timed out", False)])
def test_a_queue_that_does_not_answer_is_not_taken_to_be_empty(reply, known, tmp_path, monkeypatch):
    (tmp_path / "squeue").write_text(f"#!/bin/sh\necho 'slurm_load_jobs error: {reply}' >&2\nexit 1\n")
    (tmp_path / "squeue").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    with nullcontext() if known else pytest.raises(assim.RunError, match=reply):
        assert not is_queued(read_cluster("slurm"), "7", tmp_path)


def test_a_launcher_that_fails_ends_the_wait(command):
    Path("c.yaml").write_text(f"{SLURM}layout: allocation\nlauncher: ['false']\n")
    status, _, err = command("run", "lorenz63_4dvar", "--cluster", "c.yaml")
    assert status == 1
    assert "launcher ended with status 1" in err


def queue():
    return subprocess.check_output(["squeue", "--noheader", "--format=%i"], text=True).split()


def submit(command, *arguments):
    status, out, err = command("submit", *arguments, "--cluster", "c.yaml", "--json")
    assert status == 0, err
    return json.loads(out)


def wait_for(job):
    deadline = time.monotonic() + 400
    while queue() and time.monotonic() < deadline:
        time.sleep(0.3)
    assert not queue()  # The worker jobs have gone too.
    return (Path(job["folder"]) / "logs/driver.log").read_text()


@needs_slurm
@pytest.mark.parametrize("layout", ["queue", "allocation"])
def test_slurm_finishes_a_run_and_a_sweep(command, layout):
    Path("c.yaml").write_text(f"{SLURM}layout: {layout}\n")
    Path(AWKWARD).mkdir()
    short = ["lorenz63_4dvar", "--set=time.cycles=8"]
    run = submit(command, *short, "-o", f"{AWKWARD}/run.nc")
    assert "still working" in command("submit", *short, "-o", f"{AWKWARD}/run.nc", "--cluster", "c.yaml")[2]
    sweep = submit(command, *short, "--over=method.members=5,10", "--repeats=2")
    assert '"status": "converged"' in wait_for(run)
    assert '"status": "completed"' in wait_for(sweep)
    experiment = assim.Experiment("lorenz63_4dvar", {"time.cycles": 8})
    with assim.open_result(run["output"]) as result:
        assert_allclose(result["analysis"]["x"], experiment.run()["analysis"]["x"], atol=1e-8, rtol=0)
    local = assim.sweep(experiment, over={"method.members": [5, 10]}, repeats=2)
    assert_allclose(xr.load_dataset(sweep["output"])["rmse"], local["rmse"], atol=1e-8, rtol=0)
    assert "tls://127.0.0.1" in next(Path(run["folder"]).glob("logs/worker*")).read_text()
    assert not list(Path().rglob("owned")) + list(Path().rglob("*.pem"))


@needs_slurm
def test_submitting_again_resumes_and_a_lost_job_is_replaced(command):
    Path("c.yaml").write_text(SLURM.replace(": 2\n", ": 1\n"))
    settings = {"time.cycles": 300, "time.burn_in": 0}
    line = ["lorenz96_enkf", *(f"--set={key}={value}" for key, value in settings.items()), "--checkpoint-every=0.2"]
    job, manifest = submit(command, *line), Path("lorenz96_enkf.nc.checkpoint/checkpoint.json")

    def progress():
        before = manifest.exists() and manifest.read_text()
        while (manifest.exists() and manifest.read_text()) == before:
            assert job["job"] in queue()
            time.sleep(0.05)

    progress()
    subprocess.run(["scancel", "--batch", "--signal=TERM", job["job"]], check=True)
    assert "Stopped at a checkpoint" in wait_for(job)
    assert "method.members (was 40, now 9)" in command("submit", *line, "--set=method.members=9", "--cluster=c.yaml")[2]
    job = submit(command, *line)
    progress()
    subprocess.run(["scancel", *set(queue()) - {job["job"]}], check=True)
    assert '"status": "completed"' in wait_for(job)
    assert len(list(Path(job["folder"]).glob("logs/worker*"))) == 3
    with assim.open_result(job["output"]) as result:
        expected = assim.Experiment("lorenz96_enkf", settings).run()
        assert_allclose(result["analysis"]["x"], expected["analysis"]["x"], atol=1e-8, rtol=0)


@needs_slurm
def test_waiting_for_workers_has_a_limit(command):
    Path("c.yaml").write_text(SLURM.replace("wait: 200", "wait: 2") + "setup: [exit 1]\n")
    status, _, err = command("run", "lorenz63_4dvar", "--cluster", "c.yaml")
    assert status == 1
    assert "no workers after 2 seconds" in err
    assert "lorenz63_4dvar.run/logs" in err


@needs_slurm
def test_a_job_that_overwrites_keeps_its_checkpoint_when_it_is_started_again(command):
    Path("c.yaml").write_text(SLURM.replace(": 2\n", ": 1\n") + "layout: allocation\n")
    Path("lorenz96_enkf.nc").write_text("earlier work")
    settings = ["--set=time.cycles=200", "--set=time.burn_in=0", "--checkpoint-every=0.2"]
    job, manifest = (
        submit(command, "lorenz96_enkf", *settings, "--overwrite"),
        Path("lorenz96_enkf.nc.checkpoint/checkpoint.json"),
    )
    while not manifest.exists() or json.loads(manifest.read_text())["done"] < 20:
        assert queue()
        time.sleep(0.05)
    subprocess.run(["scancel", "--batch", "--signal=TERM", job["job"]], check=True)
    wait_for(job)
    # A requeue runs the same script. The seconds of the first start show that they were not lost.
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"seconds": 1e6}))
    assert Path("lorenz96_enkf.nc").read_text() == "earlier work"
    subprocess.run(["sbatch", "driver.sh"], cwd=job["folder"], check=True)
    assert '"status": "completed"' in wait_for(job)
    with assim.open_result(job["output"]) as result:
        assert result.attrs["seconds"] > 1e6
