"""Submitting the driver of a run or a sweep as a batch job."""

import os
import shutil
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from assim.cluster import batch
from assim.cluster.config import Cluster, read_cluster
from assim.cluster.launch import worker_script
from assim.cluster.queues import ALIVE, QUEUES, Job
from assim.errors import InputError, RunError
from assim.experiment.document import input_files
from assim.experiment.experiment import Experiment
from assim.experiment.run_folder import RunFolder, Submitted
from assim.experiment.status import standing
from assim.running.checkpoints.fingerprint import require_unchanged
from assim.support.output import MANIFEST, Output, replace_text
from assim.support.shipped import find_file


@dataclass(frozen=True)
class Submission:
    """`command` is "run" or "sweep", and then its options. `marks` are what must not change between submissions."""

    experiment: Experiment
    cluster_file: str
    output: Path
    command: Sequence[str]
    marks: dict[str, object]
    overwrite: bool

    @cached_property
    def run(self) -> RunFolder:
        return RunFolder(self.output)

    @cached_property
    def cluster(self) -> Cluster:
        cluster = read_cluster(self.cluster_file)
        if cluster.scheduler == "local":
            raise InputError(
                f"{self.cluster_file} is a local cluster, which has no queue. Use 'assim {self.command[0]}'."
            )
        return cluster

    def scripts(self) -> dict[str, str]:
        """The driver's script and, as an example, a worker's."""
        cluster, run = self.cluster, self.run
        seconds = cluster.driver_seconds
        line = [sys.executable, "-m", "assim", self.command[0], run.experiment_file, *self.command[1:]]
        line += ["--cluster", run.cluster_file, "--output", self.output, "--json", "--submitted"]
        line += ["--replace" if self.overwrite else "--resume", "--stop-after", seconds - batch.margin(seconds)]
        if cluster.layout == "allocation":
            whole = batch.Resources(
                cluster.job_cores, cluster.driver_memory + cluster.job_memory, seconds, cluster.jobs
            )
            return {"driver": batch.script(cluster.for_driver(), "driver", line, whole, run.log)}
        own, tasks = batch.Resources(1, cluster.driver_memory, seconds), batch.array_tasks(cluster, cluster.jobs)
        return {
            "driver": batch.script(cluster.for_driver(), "driver", line, own, run.log),
            "worker": worker_script(cluster, "SCHEDULER", "worker", run.path / "KEYS", run.path, tasks),
        }

    def check_files(self) -> None:
        """What the job would refuse is refused here, before it waits in the queue."""
        self.experiment.require_separate(self.output)
        if absent := [path for path in input_files(self.experiment.document) if not path.exists()]:
            raise InputError(f"{absent[0]} does not exist.")
        if self.output.is_dir() or not os.access(self.output.parent, os.W_OK):
            raise InputError(f"The output {self.output} must be a file in a folder that exists and can be written.")

    def _check_earlier_work(self) -> None:
        run = self.run
        if not (earlier := run.submitted()):
            if self.output.exists() and not self.overwrite:
                raise InputError(f"{self.output} exists. Choose another name, or pass --overwrite.")
            return
        states = run.queue.states(run.jobs())
        # A first job that still runs has the output's lock. Later ones of a run that has ended would do nothing.
        busy = [job for job in list(states)[:1] if states[job] == "running"]
        if (now := standing(run)).job and now.status in ALIVE:
            busy = [now.job]
        if busy:
            raise InputError(f"Job {busy[0].number} is still working on {self.output}. Wait for it, or cancel it.")
        if not self.overwrite and (self.output.exists() or (run.checkpoints / MANIFEST).exists()):
            require_unchanged(earlier.fingerprint, self.marks, self.output)
        run.queue.cancel([job for job in reversed(states) if states[job] in ALIVE])

    def _write_folder(self, script: str) -> None:
        run = self.run
        try:
            run.path.mkdir(exist_ok=True)
            run.log.parent.mkdir(exist_ok=True)
            run.log.touch()
            with suppress(shutil.SameFileError):
                shutil.copyfile(find_file(self.cluster_file, "cluster file"), run.cluster_file)
            run.forget_jobs()
        except OSError as error:
            raise InputError(f"The run's folder {run.path} can't be written: {error.strerror}.") from None
        replace_text(run.experiment_file, self.experiment.resolved())
        replace_text(run.script, script)

    def _record(self, jobs: list[Job]) -> None:
        first = jobs[0].number if jobs else ""
        self.run.write(Submitted(job=first, fingerprint=self.marks, jobs=jobs, output=self.output.name))

    def send(self) -> Job:
        """Write the run's folder and submit. Returns the first job."""
        cluster, script = self.cluster, self.scripts()["driver"]
        self.check_files()
        self._check_earlier_work()
        if self.overwrite:  # Discarded here, since the job may be started again, and must then keep its own.
            with Output(self.output, overwrite=True):
                pass
        self._write_folder(script)
        if self.run.submitted():  # A job that starts at once must not take the earlier record for its own.
            self._record([])
        queue = QUEUES[cluster.scheduler](self.run.path)
        self._record(jobs := queue.submit(script))
        # A job of this layout may be unable to submit its successor, so all of them are queued from here.
        while cluster.layout == "allocation" and len(jobs) <= cluster.resubmissions:
            try:
                jobs += queue.submit(script, after=jobs[-1])
            except RunError as error:
                print(f"assim: note: Only {len(jobs) - 1} resubmissions could be queued. {error}", file=sys.stderr)
                break
            self._record(jobs)
        return jobs[0]
