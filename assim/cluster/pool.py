"""Keeping the asked number of worker jobs in the queue."""

import itertools
import math
import os
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from assim.cluster import batch
from assim.cluster.config import Cluster
from assim.cluster.holdings import Holdings
from assim.cluster.launch import lifetime, worker_name, worker_script
from assim.cluster.queues import ALIVE, QUEUES, Job, NoAnswer
from assim.errors import RunError

_GRACE_SECONDS = 10.0  # A crashed worker is restarted inside its job in less.
_QUEUE_SECONDS = 60.0  # between queries, and after a command that failed
_FAILED_STARTS = 3  # for each job, before a pause
_PAUSE_SECONDS = 900.0


@dataclass
class _Entry:
    name: str
    submitted: float
    seen: float | None = None  # when it last had a worker
    replace_at: float = math.inf


class Pool:
    """It has no clock or thread of its own: `tend` is called every few seconds.

    Attributes:
        trouble: What went wrong last, for a user who has waited too long.
    """

    def __init__(self, cluster: Cluster, address: str, holdings: Holdings, folder: Path) -> None:
        self._cluster, self._address, self._holdings, self._folder = cluster, address, holdings, folder
        self._queue = QUEUES[cluster.scheduler](folder)
        self._stems = (f"worker{os.getpid()}.{number}" for number in itertools.count())
        self._jobs: dict[Job, _Entry] = {}
        self._ended: list[Job] = []  # until they are cancelled
        self._next_query = self._next_submit = self._next_cancel = -math.inf
        self._failed_starts, self._connected, self.trouble = 0, 0, ""

    def start(self, now: float) -> None:
        """A refusal of the first jobs is an error, since it is most likely the cluster file's."""
        self._next_query = now + _QUEUE_SECONDS
        try:
            self._fill(now)
        except NoAnswer as error:
            self.trouble, self._next_submit = str(error), now + _QUEUE_SECONDS

    def tend(self, workers: Collection[str], now: float) -> None:
        """`workers` are the names of those that are connected. A command that fails holds up no other."""
        self._connected = len(workers)
        self._follow({name.partition("-")[0] for name in workers}, now)  # A suffix tells one job's workers apart.
        if now >= self._next_query:
            self._next_query = now + _QUEUE_SECONDS
            try:
                self._drop_failed_starts(now)
            except RunError as error:
                self.trouble = str(error)
        if self._ended and now >= self._next_cancel:
            try:
                self._queue.cancel(self._ended)
                self._ended = []
            except RunError as error:
                self.trouble, self._next_cancel = str(error), now + _QUEUE_SECONDS
        if now >= self._next_submit:
            try:
                self._fill(now)
            except RunError as error:
                self.trouble, self._next_submit = str(error), now + _QUEUE_SECONDS
        self._note()

    def _note(self) -> None:
        self._holdings.note([*self._jobs, *self._ended], self._connected)

    def _drop(self, job: Job) -> None:
        del self._jobs[job]
        self._ended.append(job)

    def _follow(self, names: set[str], now: float) -> None:
        for job, entry in list(self._jobs.items()):
            if entry.name in names:
                if entry.seen is None:
                    entry.replace_at = now + self._until_replacement(waited=now - entry.submitted)
                    self._failed_starts, self.trouble = 0, ""
                entry.seen = now
            elif entry.seen is not None and now - entry.seen > _GRACE_SECONDS:
                self._drop(job)

    def _until_replacement(self, waited: float) -> float:
        """The next job is taken to wait as long as this one did. At most two are paid for at once."""
        seconds, stagger = lifetime(self._cluster)
        earliest = seconds - stagger
        return max(earliest - waited, earliest / 2)

    def _drop_failed_starts(self, now: float) -> None:
        unseen = [job for job, entry in self._jobs.items() if entry.seen is None]
        for job, state in self._queue.states(unseen).items():
            if state not in ALIVE:
                self._drop(job)
                self._failed_starts += 1
                self.trouble = f"{self._failed_starts} worker jobs ended without connecting."
                if self._failed_starts % (_FAILED_STARTS * self._cluster.jobs) == 0:
                    self._next_submit = now + _PAUSE_SECONDS

    def _fill(self, now: float) -> None:
        while (missing := self._cluster.jobs - sum(now < entry.replace_at for entry in self._jobs.values())) > 0:
            stem, tasks = next(self._stems), batch.array_tasks(self._cluster, missing)
            script = worker_script(self._cluster, self._address, stem, self._holdings.keys, self._folder, tasks)
            self._jobs |= {job: _Entry(worker_name(stem, job), now) for job in self._queue.submit(script, tasks)}
            self._note()
