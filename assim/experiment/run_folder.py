"""What the folder of a submitted run says of it."""

import json
import re
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

from assim.cluster.config import Cluster, read_cluster
from assim.cluster.holdings import Holdings
from assim.cluster.placement import run_folder
from assim.cluster.queues import QUEUES, Job, Queue, State
from assim.cluster.records import Record
from assim.errors import InputError
from assim.support.output import MANIFEST, Output, checkpoint_folder
from assim.support.text import read_json


class Submitted(Record):
    """Only `assim submit` writes it."""

    kind = "submission"
    format = 2

    job: str
    fingerprint: dict[str, Any]
    # Format 1 has neither of these.
    jobs: list[Job] | None = None  # Each waits for the one before it.
    output: str | None = None  # its name, since outputs with one stem share a folder


class Driver(Record):
    """The latest job that has begun work. Only that job writes it."""

    kind = "driver"

    job: Job
    resubmissions: int  # before this job
    idle: int  # how many jobs in a row saved nothing, before this one
    saved: str  # what the checkpoint held at the start
    log_start: int
    deadline: float
    successor: Job | None = None
    # The next job goes on after "paused", and after "running", which a job that was killed leaves.
    state: Literal["running", "paused", "signalled", "stopped", "failed", "finished"] = "running"
    message: str = ""

    def was_stopped(self, ending: State) -> bool:
        """Whether someone has ended the job on purpose. `ending` is what the queue says of it."""
        return self.state != "paused" and (ending == "cancelled" or (self.state == "signalled" and ending != "lost"))


class _Cancelled(Record):
    kind = "cancellation"


class RunFolder:
    def __init__(self, output: Path) -> None:
        self.output, self.path = output, run_folder(output)
        self.checkpoints = checkpoint_folder(output.resolve())
        self.log, self.script = self.path / "logs" / "driver.log", self.path / "driver.sh"
        self.cluster_file, self.experiment_file = self.path / "cluster.yaml", self.path / "experiment.toml"
        self._submission, self._driver = self.path / "submission.json", self.path / "driver.json"
        self._cancelled = self.path / "cancelled.json"

    @cached_property
    def cluster(self) -> Cluster:
        return read_cluster(self.cluster_file)

    @cached_property
    def queue(self) -> Queue:
        return QUEUES[self.cluster.scheduler](self.path)

    def submitted(self) -> Submitted | None:
        return Submitted.read(self._submission)

    def driver(self) -> Driver | None:
        return Driver.read(self._driver)

    def write(self, record: Submitted | Driver) -> None:
        record.write(self._driver if isinstance(record, Driver) else self._submission)

    def require_submitted(self) -> None:
        if not (submitted := self.submitted()):
            raise InputError(f"{self.output} was not started by 'assim submit': there is no {self._submission}.")
        if submitted.output not in (None, self.output.name):
            raise InputError(f"{self.output} was not started by 'assim submit'. Did you mean {submitted.output}?")

    def job_numbered(self, number: str) -> Job:
        """A driver's job, on the cluster that its directives name."""
        directives = " ".join(self.cluster.for_driver().directives) if self.cluster.scheduler == "slurm" else ""
        site = re.search(r"(?:^| )(?:-M ?|--clusters?[= ])[\"']?([^\s\"']+)", directives)
        return Job(number, site=site[1] if site else "")

    def first_jobs(self) -> list[Job]:
        """Those that `assim submit` itself has queued."""
        if not (submitted := self.submitted()):
            return []
        return [self.job_numbered(submitted.job)] if submitted.jobs is None else submitted.jobs

    def jobs(self) -> list[Job]:
        """The drivers' jobs that may be in the queue, in the order in which they run."""
        jobs, driver = self.first_jobs(), self.driver()
        if not driver:
            return jobs
        later = jobs[jobs.index(driver.job) + 1 :] if driver.job in jobs else []
        return [driver.job, *later, *([driver.successor] if driver.successor else [])]

    def holdings(self) -> list[Holdings]:
        # A driver that is given a link keeps them by the file that it leads to.
        output = self.output.resolve()
        return Holdings.of(run_folder(output), output.name)

    def release_holdings(self) -> bool:
        """Cancel the worker jobs and remove the keys, unless a live driver has the output, such as one run by hand."""
        if not (left := self.holdings()):
            return True
        try:
            claim = Output(self.output, overwrite=False, resume=True)
        except InputError:
            return False
        with claim:
            for holdings in left:
                holdings.release()
        return True

    @property
    def cancelled(self) -> bool:
        return self._cancelled.exists()

    def mark_cancelled(self) -> None:
        _Cancelled().write(self._cancelled)

    def forget_jobs(self) -> None:
        self._cancelled.unlink(missing_ok=True)
        self._driver.unlink(missing_ok=True)

    def has_new_result(self) -> bool:
        """Whether the output was written since the submission, by its jobs or by hand."""
        if (self.checkpoints / MANIFEST).exists() or not (self.output.exists() and self._submission.exists()):
            return False
        return self.output.stat().st_mtime > self._submission.stat().st_mtime

    def finished_cases(self) -> int:
        return len(list(self.checkpoints.glob("case-*.json")))

    def saved(self) -> str:
        """Text that changes whenever work is saved: by a run, by a sweep, or by a sweep's large case."""
        marks: list[object] = [self.finished_cases()]
        for manifest in [self.checkpoints / MANIFEST, *sorted(self.checkpoints.glob(f"case-*/*/{MANIFEST}"))]:
            with suppress(OSError, ValueError, KeyError, TypeError):
                marks.append(read_json(manifest)["seconds"])
        return json.dumps(marks)
