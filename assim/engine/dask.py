"""The engine that keeps members on Dask workers."""

import asyncio
import concurrent.futures
import itertools
import math
import pickle
import threading
import time
import uuid
import warnings
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, cast

from dask.base import annotate, get_annotations
from distributed import Client, Future, KilledWorker, Scheduler, span, wait

from assim.engine.allocator import return_freed
from assim.engine.base import Engine, Handle, WorkLost
from assim.engine.losses import watching
from assim.engine.shipping import Packed, is_users_module, missing_module, pack
from assim.engine.tasks import Call, detach, execute
from assim.errors import ClusterError, InputError, RunError

# Below this many numbers, moving all of them costs less than scheduling tasks to cut them up.
INLINE_VALUES = 2**20
WORKER_WAIT_SECONDS = 120.0
_POLL_SECONDS = 1.0
_COSTLY_SECONDS = 0.1  # of one member's step: some tens of times what its own tasks cost
# A task holds several copies of its part, and Dask needs room to spill the others.
_PARTS_IN_MEMORY = 16


class DaskEngine(Engine):
    """At least one lane for each worker thread. A lane prefers its worker, and moves if that worker is gone.

    Args:
        patience: How many seconds the cluster may have no worker.
        advice: What to tell the user if it has none for longer. It may raise, if waiting is of no use.
        expected: How many workers have been asked for.
    """

    def __init__(
        self, client: Client, patience: float | None = None, advice: Callable[[], str] = str, expected: int = 0
    ) -> None:
        self._expected = expected
        self._client, self._patience, self._advice = client, patience or WORKER_WAIT_SECONDS, advice
        self._run = uuid.uuid4().hex[:12]
        self._work_lost: threading.Event | None = None
        self._stepped, self._costly = math.nan, False
        self._counter = itertools.count()
        self._by_value: set[str] = set()
        self._ensemble_bytes, self._looked, self._lost_workers = 0, 0.0, False
        self._addresses: list[str] = []
        self._loss = ""  # what a lost worker means, while the lanes are pinned
        # Otherwise Dask opens a span each time it has been idle, and keeps the metrics of every one.
        with span("assim"):
            self._span = get_annotations()["span"]
        self.refresh()

    def _threads(self) -> dict[str, int]:
        """Each worker's threads, once there is a worker."""
        deadline, demand = time.monotonic() + self._patience, None
        while not (threads := self._client.nthreads()):
            # An adaptive cluster starts no worker until a task waits for one.
            demand = demand or self._client.submit(int, pure=False)
            advice = self._advice()
            if time.monotonic() > deadline:
                raise ClusterError(f"The cluster had no workers after {self._patience:g} seconds. {advice}".strip())
            time.sleep(0.1)
        self._looked = time.monotonic()
        self._lost_workers |= not set(self._addresses) <= set(threads)
        return dict(threads)

    def _task_memory(self) -> float:
        described = self._client.scheduler_info()["workers"].values()
        return min(
            (own["memory_limit"] / own["nthreads"] for own in described if own["memory_limit"]), default=math.inf
        )

    def _enough_threads(self) -> dict[str, int]:
        """Workers that are still in the queue are awaited, if the members don't fit without them."""
        deadline = time.monotonic() + self._patience
        while len(threads := self._threads()) < self._expected and time.monotonic() < deadline:
            held = self._task_memory() * sum(threads.values())
            if not held < self._ensemble_bytes <= held * self._expected / len(threads):
                break
            time.sleep(_POLL_SECONDS)
        return threads

    def refresh(self, ensemble_bytes: int | None = None) -> None:
        if self._loss:
            return
        self._ensemble_bytes = self._ensemble_bytes if ensemble_bytes is None else ensemble_bytes
        threads = self._enough_threads() if ensemble_bytes else self._threads()
        turns = range(max(threads.values()))
        self._addresses = [address for turn in turns for address in sorted(threads) if turn < threads[address]]
        self.task_memory = self._task_memory()
        total = self.task_memory * len(self._addresses)
        if ensemble_bytes and ensemble_bytes > total:
            raise InputError(
                f"The members alone would need about {ensemble_bytes / 1e9:,.1f} GB, but the workers have "
                f"{total / 1e9:,.1f} GB in all. Use more or larger workers, or fewer members."
            )
        share = self._ensemble_bytes / len(self._addresses)
        self.lanes = len(self._addresses) * max(1, math.ceil(_PARTS_IN_MEMORY * share / self.task_memory))
        self.workers = len(threads)
        if self.lanes > len(self._addresses):
            self._client.run(return_freed, on_error="ignore")  # a worker may be gone by now

    @contextmanager
    def pinned(self, release: Callable[[], None], loss: str) -> Iterator[None]:
        # Dask drops an actor when its client is gone, and never spills or moves it.
        leases = [
            self._client.submit(_Lease, release, actor=True, pure=False, workers=[address])
            for address in set(self._addresses)
        ]
        self._loss = loss
        try:
            yield
        finally:
            self._loss = ""
            leases.clear()

    @contextmanager
    def watched(self) -> Iterator[None]:
        with watching(self._client, self._run) as lost:
            self._work_lost = None if self._loss else lost
            try:
                yield
            finally:
                self._work_lost = None

    def _require_no_loss(self) -> None:
        if self._work_lost and self._work_lost.is_set():
            raise WorkLost

    def is_costly(self, count: int) -> bool:
        before, self._stepped = self._stepped, time.monotonic()
        seconds = (self._stepped - before) / math.ceil(count / self.lanes)
        # Steps may be submitted ahead of their results, so a short wait says nothing.
        self._costly |= seconds > _COSTLY_SECONDS and count > self.lanes
        return self._costly and not self._loss

    def everywhere(self, function: Callable[[], None]) -> None:
        with suppress(OSError, RuntimeError):  # The cluster may be why the run ends.
            self._client.run(_in_thread, function, on_error="ignore")

    def outdated(self) -> bool:
        if self._loss:
            return False
        return time.monotonic() - self._looked > _POLL_SECONDS and set(self._threads()) != set(self._addresses)

    def share(self, value: Any) -> Handle:
        # A task, unlike scattered data, can be run again if its worker is lost.
        while True:
            payload = self.submit(bytes, pack(value, self._by_value))
            checks = [self.submit(missing_module, payload, lane=lane) for lane in range(self.workers)]
            absent = next(filter(None, self.fetch(checks)), None)
            if absent is None:
                return self.submit(pickle.loads, payload)
            if absent in self._by_value or not is_users_module(absent):
                raise InputError(f"A worker can't import '{absent}', which the problem needs. Install it there.")
            self._by_value.add(absent)

    def _submit(self, function: Callable[..., Any], args: tuple[Any, ...], **placement: Any) -> Future:
        # Dask would send a function of the user's by its name, which the workers don't know.
        by_value = getattr(function, "__module__", None) in self._by_value
        call, futures = detach(Call(Packed(pack(function, self._by_value)) if by_value else function, args))
        name = getattr(function, "__name__", "task").strip("_")
        key = f"{name}-{self._run}{next(self._counter):020x}"
        with annotate(span=self._span), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(execute, call, *futures, key=key, **placement)

    def submit(self, function: Callable[..., Any], *args: Any, lane: int | None = 0) -> Handle:
        if lane is None:
            return self._submit(function, args)
        address = self._addresses[lane % len(self._addresses)]
        return self._submit(function, args, workers=[address], allow_other_workers=not self._loss)

    def derive(self, values: int, function: Callable[..., Any], *args: Any, lane: int = 0) -> Handle:
        return Call(function, args) if values < INLINE_VALUES else self.submit(function, *args, lane=lane)

    def _look_after_workers(self) -> None:
        """Dask itself would wait for ever on a cluster that has, or for a moment had, no workers."""
        if self._loss:
            if lost := set(self._addresses) - set(self._client.nthreads()):
                raise ClusterError(f"The worker {min(lost)} is gone. {self._loss}")
            return
        self._threads()
        if self._lost_workers:
            self._client.run_on_scheduler(_unpin, self._run)

    def fetch(self, handles: Sequence[Handle]) -> list[Any]:
        gathering = self._client.gather(list(handles), asynchronous=True)
        pending = asyncio.run_coroutine_threadsafe(gathering, cast(Any, self._client.loop).asyncio_loop)
        try:
            while not concurrent.futures.wait([pending], _POLL_SECONDS).done:
                self._require_no_loss()
                self._look_after_workers()
            self._require_no_loss()
            return list(pending.result())
        except KilledWorker as error:
            raise _killed(error) from error
        finally:
            pending.cancel()

    def each(self, function: Callable[..., Any], jobs: Iterable[tuple[Any, ...]]) -> Iterator[tuple[int, Any] | None]:
        # Dask blames a worker's death on every task that was sent to it. Only one that ran alone is to blame.
        suspects = []
        for done in self._side_by_side(function, enumerate(jobs)):
            if done and isinstance(done[2], RunError):
                suspects.append(done[:2])
            else:
                yield done and (done[0], done[2])
        for suspect in suspects:
            for done in self._side_by_side(function, iter([suspect])):
                yield done and (done[0], done[2])

    def _side_by_side(
        self, function: Callable[..., Any], waiting: Iterator[tuple[int, tuple[Any, ...]]]
    ) -> Iterator[tuple[int, tuple[Any, ...], Any] | None]:
        """Each job's number, arguments and result."""
        running = dict[Future, tuple[int, tuple[Any, ...]]]()
        while True:
            if self.outdated():
                self.refresh()
            for index, args in itertools.islice(waiting, max(0, 2 * self.lanes - len(running))):
                running[self._submit(function, args)] = index, args
            if not running:
                return
            try:
                with self._client.as_current():
                    wait(list(running), _POLL_SECONDS, "FIRST_COMPLETED")
            except TimeoutError:
                self._look_after_workers()
            yield None
            for future in [future for future in running if future.done()]:
                try:
                    result = self.fetch([future])[0]
                except ClusterError:
                    raise
                except RunError as error:
                    result = error
                yield *running.pop(future), result


class _Lease:
    """Calls `release` once it is dropped, and not in the worker's event loop."""

    def __init__(self, release: Callable[[], None]) -> None:
        weakref.finalize(self, threading.Thread(target=release).start).atexit = False


async def _in_thread(function: Callable[[], None]) -> None:
    await asyncio.to_thread(function)


def _unpin(run: str, dask_scheduler: Scheduler) -> None:
    """After a moment with no workers, Dask leaves a task waiting for its lost worker, although others are allowed."""
    stuck = [task for task in dask_scheduler.unrunnable if run in str(task.key)]
    for task in stuck:
        task.worker_restrictions = None
    dask_scheduler.transitions({task.key: "processing" for task in stuck}, f"assim-unpin-{time.time()}")


def _killed(error: KilledWorker) -> RunError:
    return RunError(
        f"Workers died again and again in the task {error.task}. The model may crash its process, or "
        "need more memory than a worker has."
    )
