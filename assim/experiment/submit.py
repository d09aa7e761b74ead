"""Submitting the driver of a run or a sweep as a batch job."""

import json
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
from assim.cluster.placement import run_folder
from assim.cluster.workers import worker_script
from assim.errors import InputError
from assim.experiment.document import input_files
from assim.experiment.experiment import Experiment
from assim.running.checkpoints.fingerprint import require_unchanged
from assim.support.output import MANIFEST, Output, checkpoint_folder, replace_text
from assim.support.shipped import find_file
from assim.support.text import read_json

_RECORD = "submission.json"
SUBMISSION_FORMAT = 1


@dataclass(frozen=True)
class Submission:
    """`command` is "run" or "sweep", and then its options. `marks` are what must not change between submissions."""

    experiment: Experiment
    cluster_file: str
    output: Path
    command: Sequence[str]
    marks: dict[str, object]
    overwrite: bool

    @property
    def folder(self) -> Path:
        return run_folder(self.output)

    @property
    def log(self) -> Path:
        return self.folder / "logs" / "driver.log"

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
        cluster, folder = self.cluster, self.folder
        shared = cluster.workers_per_job if cluster.layout == "allocation" else 0
        line = [sys.executable, "-m", "assim", self.command[0], folder / "experiment.toml", *self.command[1:]]
        line += ["--cluster", folder / "cluster.yaml", "--output", self.output, "--json"]
        line += ["--replace" if self.overwrite else "--resume"]
        line += ["--stop-after", cluster.driver_seconds - batch.margin(cluster.driver_seconds)]
        driver = batch.script(
            cluster,
            "driver",
            line,
            start_in=Path.cwd(),
            log=self.log,
            cores=shared or 1,
            memory=cluster.driver_memory + shared * (cluster.memory or 0),
            seconds=cluster.driver_seconds,
            nodes=cluster.jobs if shared else 1,
        )
        if shared:
            return {"driver": driver}
        return {"driver": driver, "worker": worker_script(cluster, "SCHEDULER", "worker", folder / "KEYS", folder)}

    def check_files(self) -> None:
        """What the job would refuse is refused here, before it waits in the queue."""
        self.experiment.require_separate(self.output)
        if absent := [path for path in input_files(self.experiment.document) if not path.exists()]:
            raise InputError(f"{absent[0]} does not exist.")
        if self.output.is_dir() or not os.access(self.output.parent, os.W_OK):
            raise InputError(f"The output {self.output} must be a file in a folder that exists and can be written.")

    def _check_earlier_work(self) -> None:
        if not (self.folder / _RECORD).exists():
            if self.output.exists() and not self.overwrite:
                raise InputError(f"{self.output} exists. Choose another name, or pass --overwrite.")
            return
        try:
            earlier = read_json(self.folder / _RECORD)
            job, marks = earlier["job"], earlier["fingerprint"]
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(f"{self.folder / _RECORD} is damaged. Remove it, and submit again.") from None
        if batch.is_queued(self.cluster, job, self.folder):
            raise InputError(f"Job {job} is still working on {self.output}. Wait for it, or cancel it.")
        if not self.overwrite and (self.output.exists() or (checkpoint_folder(self.output) / MANIFEST).exists()):
            require_unchanged(marks, self.marks, self.output)

    def send(self) -> str:
        """Write the run's folder and submit. Returns the job's id."""
        cluster, script = self.cluster, self.scripts()["driver"]
        self.check_files()
        self._check_earlier_work()
        if self.overwrite:  # Discarded here, since the job may be started again, and must then keep its own.
            with Output(self.output, overwrite=True):
                pass
        try:
            self.folder.mkdir(exist_ok=True)
            self.log.parent.mkdir(exist_ok=True)
            self.log.touch()
            with suppress(shutil.SameFileError):
                shutil.copyfile(find_file(self.cluster_file, "cluster file"), self.folder / "cluster.yaml")
        except OSError as error:
            raise InputError(f"The run's folder {self.folder} can't be written: {error.strerror}.") from None
        replace_text(self.folder / "experiment.toml", self.experiment.resolved())
        replace_text(self.folder / "driver.sh", script)
        job = batch.submit(cluster, script, self.folder)
        record = {"assim_submission_format": SUBMISSION_FORMAT, "job": job, "fingerprint": self.marks}
        replace_text(self.folder / _RECORD, json.dumps(record))
        return job
