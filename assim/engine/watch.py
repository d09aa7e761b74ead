"""What happens to a run's workers: losses, retirements, silence and pauses, and what to tell the user of them."""

import inspect
import sys
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from distributed import Client

from assim.errors import ClusterError, RunError

PAUSED_SECONDS = 20.0
_LOOK_SECONDS = 4.0
_MOST_RETIREMENTS = 4  # that one task may meet
_TOPICS = ("all", "scheduler")

_DIED = (
    "Workers died again and again before the next step was done. The model may crash its process, or need more "
    "memory than a worker has, or the queue may be ending the workers' jobs."
)
_RETIRED = (
    "Workers retired again and again before the next step was done, so the step outlasts their lifetime. Give them a "
    "longer walltime (Dask's --lifetime), and go on with --resume."
)
_SILENT = (
    "Dask has dropped workers that sent no heartbeat for {ttl:.0f} s. They can't send one during a call that holds "
    "Python's lock, as f2py's do. Start the scheduler with DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL=24h, or let assim "
    "start the cluster."
)

# A client has one handler for a topic, so all of its runs share it.
_WATCHES: dict[str, list["Watch"]] = {}
_LOCK = threading.Lock()


def described_workers(client: Client) -> dict[str, dict[str, Any]]:
    """Some versions of distributed list only five, unless they are asked for all."""
    asks = "n_workers" in inspect.signature(client.scheduler_info).parameters
    return dict((client.scheduler_info(n_workers=-1) if asks else client.scheduler_info())["workers"])


class Watch:
    """Follows the scheduler's events for the tasks whose keys hold `run`.

    Attributes:
        lost: Set once a worker has gone with the only copy of a result. The scheduler says so before it recomputes
            anything, on the stream on which it later reports the new results.
    """

    def __init__(self, client: Client, run: str) -> None:
        self._client, self._run, self.lost = client, run, threading.Event()
        self._present: set[str] = set()
        self._last: dict[str, Any] = {}  # the event of the last worker to go with some of the work
        self._retired: set[str] = set()
        self._interrupted = Counter[str]()  # how many retirements each task has met
        self._silences: list[float] = []
        self._silent: set[str] = set()
        self._looked = self._moving = time.monotonic()
        self._memory = 0

    @contextmanager
    def listening(self) -> Iterator[None]:
        client = self._client
        with _LOCK:
            if not (watches := _WATCHES.setdefault(client.id, [])):
                for topic in _TOPICS:
                    client.subscribe_topic(topic, partial(_tell, watches))
            watches.append(self)
        try:
            self._present = set(client.nthreads())
            yield
        finally:
            with _LOCK:
                watches.remove(self)
                if not watches:  # The scheduler would log an error on telling a client of its own closing.
                    del _WATCHES[client.id]
                    with suppress(Exception):  # Dask raises a bare one if the client is closed.
                        for topic in _TOPICS:
                            client.unsubscribe_topic(topic)

    def note(self, event: dict[str, Any]) -> None:
        match event.get("action"):
            case "add-worker":
                self._present.add(event["worker"])
            case "retire-workers":  # A worker that has no other to hand its data to leaves as if it had died.
                self._retired.update(event["could-not-retire"])
            case "worker-ttl-timed-out":
                self._silences.append(event["ttl"])
                self._silent.update(event["workers"])
                print(f"assim: note: {_SILENT.format(ttl=event['ttl'])}", file=sys.stderr)
            case "remove-worker":
                self._note_removal(event)

    def _note_removal(self, event: dict[str, Any]) -> None:
        self._present.discard(event["worker"])
        lost, interrupted = (self._own(event[name]) for name in ("lost-computed-tasks", "processing-tasks"))
        if lost or interrupted:
            self._last = event
        if self._was_retired(event):
            self._interrupted.update(interrupted)
        # After a moment with no workers, Dask leaves a task waiting for its own worker, although others are allowed.
        if lost or not self._present:
            self.lost.set()

    def _own(self, keys: Any) -> list[str]:
        """Dask names the tasks of a rechunking itself."""
        return [key for key in map(str, keys) if self._run in key or "rechunk" in key]

    def _was_retired(self, event: dict[str, Any]) -> bool:
        return bool(event.get("expected")) or event.get("worker") in self._retired

    def fault(self) -> RunError:
        """Why the work was lost again and again."""
        if self._last.get("worker") in self._silent:
            return ClusterError(_SILENT.format(ttl=self._silences[-1]))
        return ClusterError(_RETIRED) if self._was_retired(self._last) else RunError(_DIED)

    def progressed(self) -> None:
        self._moving, self._silences = time.monotonic(), []
        self._interrupted.clear()

    def require_hope(self) -> None:
        """Raise if waiting longer is of no use."""
        if len(self._silences) > 1:
            raise ClusterError(_SILENT.format(ttl=self._silences[-1]))
        if max(list(self._interrupted.values()), default=0) >= _MOST_RETIREMENTS:
            raise ClusterError(_RETIRED)
        if time.monotonic() - self._looked > min(_LOOK_SECONDS, PAUSED_SECONDS):
            self._look_for_pauses()

    def _look_for_pauses(self) -> None:
        workers, self._looked = described_workers(self._client), time.monotonic()
        paused = {address: own for address, own in workers.items() if own["status"] == "paused"}
        busy = any(own["metrics"].get("task_counts", {}).get("executing") for own in workers.values())
        before, self._memory = self._memory, sum(own["metrics"]["memory"] for own in paused.values())
        if not paused or busy or self._memory < 0.98 * before:  # Spilling may yet make room.
            self._moving = self._looked
        elif self._looked - self._moving > PAUSED_SECONDS:
            address, own = min(paused.items())
            raise ClusterError(
                f"Dask has paused the worker {address}, which uses {own['metrics']['memory'] / 1e9:.2g} of its "
                f"{own['memory_limit'] / 1e9:.2g} GB of memory and has nothing left to spill. Give the workers more "
                "memory, so that what the process itself keeps stays below 80% of it."
            )


def _tell(watches: list[Watch], event: tuple[float, Any]) -> None:
    if isinstance(event[1], dict):
        for watch in list(watches):
            watch.note(event[1])
