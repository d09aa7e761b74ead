"""The engine that keeps members on Dask workers."""

import asyncio
import concurrent.futures
import itertools
import math
import threading
import time
import uuid
import warnings
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, cast

import numpy as np
from dask.base import annotate, get_annotations
from distributed import Client, Future, KilledWorker, futures_of, span, wait

from assim.engine.allocator import return_freed
from assim.engine.base import Engine, Handle, WorkLost
from assim.engine.shipping import Packed, is_users_module, missing_module, pack, pack_into, unpack
from assim.engine.tasks import Call, detach, execute
from assim.engine.watch import Watch, described_workers
from assim.errors import ClusterError, InputError, RunError

# Below this many numbers, moving all of them costs less than scheduling tasks to cut them up.
INLINE_VALUES = 2**20
WORKER_WAIT_SECONDS = 120.0
_POLL_SECONDS = 1.0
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
        self._watch, self._watching = Watch(client, self._run), False
        self._counter = itertools.count()
        self._by_value: set[str] = set()
        self._ensemble_bytes, self._looked, self._reassigned = 0, 0.0, False
        self._addresses: list[str] = []
        self._useful_lanes: int | None = None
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
        return dict(threads)

    def _task_memory(self) -> float:
        described = described_workers(self._client).values()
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
            self._advice()
            time.sleep(_POLL_SECONDS)
        return threads

    def refresh(self, ensemble_bytes: int | None = None, useful_lanes: int | None = None) -> None:
        if self._loss:
            return
        if ensemble_bytes is not None:
            self._ensemble_bytes, self._useful_lanes = ensemble_bytes, useful_lanes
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
        parts, threads_in_all = (
            math.ceil(_PARTS_IN_MEMORY * self._ensemble_bytes / self.task_memory),
            len(self._addresses),
        )
        if parts > threads_in_all:
            self.lanes = threads_in_all * math.ceil(parts / threads_in_all)
        else:
            self.lanes = max(parts, min(threads_in_all, self._useful_lanes or threads_in_all))
        self.workers, self._reassigned = len(threads), False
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
    def attended(self) -> Iterator[None]:
        with self._watch.listening():
            yield

    @contextmanager
    def watched(self) -> Iterator[None]:
        self._watch.lost.clear()
        self._watching = True
        try:
            self._look_after_workers()
            yield
        finally:
            self._watching = False

    def _require_no_loss(self) -> None:
        if self._watching and self._watch.lost.is_set() and not self._loss:
            raise WorkLost(self._watch.fault())

    def can_queue(self) -> bool:
        return not self._loss

    def everywhere(self, function: Callable[[], None]) -> None:
        with suppress(OSError, RuntimeError):  # The cluster may be why the run ends.
            self._client.run(_in_thread, function, on_error="ignore")

    def outdated(self) -> bool:
        if self._loss:
            return False
        due = time.monotonic() - self._looked > _POLL_SECONDS
        return self._reassigned or (due and set(self._threads()) != set(self._addresses))

    def share(self, value: Any, by_way_of: Path | None = None) -> Handle:
        # A task, unlike scattered data, can be run again if its worker is lost.
        while True:
            if by_way_of:
                payload: Handle = pack_into(by_way_of, value, self._by_value)
            else:
                payload = self.submit(bytes, pack(value, self._by_value))
            absent = self._missing_module(payload)
            if absent is None:
                return self.submit(unpack, payload)
            if absent in self._by_value or not is_users_module(absent):
                raise InputError(f"A worker can't import '{absent}', which the problem needs. Install it there.")
            self._by_value.add(absent)

    def _missing_module(self, payload: Handle) -> str | None:
        """A check whose worker goes is left out. One that joins later has none either."""
        checks = {own: self._submit(missing_module, (payload,), workers=[own]) for own in self._threads()}
        while not self._ended(list(checks.values())):
            present = self._threads()
            checks = {address: check for address, check in checks.items() if address in present}
            checks = checks or {own: self._submit(missing_module, (payload,), workers=[own]) for own in present}
        return next(filter(None, self.fetch(list(checks.values()))), None)

    def _submit(self, function: Callable[..., Any], args: tuple[Any, ...], **placement: Any) -> Future:
        # Dask would send a function of the user's by its name, which the workers don't know.
        by_value = getattr(function, "__module__", None) in self._by_value
        call, futures = detach(Call(Packed(pack(function, self._by_value)) if by_value else function, args))
        name = getattr(function, "__name__", "task").strip("_")
        key = f"{name}-{self._run}{next(self._counter):020x}"
        with annotate(span=self._span), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(execute, call, *futures, key=key, **placement)

    def submit(self, function: Callable[..., Any], *args: Any, lane: int | range | None = 0) -> Handle:
        # What is made before the steps begin outlives any loss, and so must be able to run again anywhere.
        if lane is None or not (self._watching or self._loss):
            return self._submit(function, args)
        lanes = lane if isinstance(lane, range) else [lane]
        addresses = list({self._addresses[own % len(self._addresses)] for own in lanes})
        return self._submit(function, args, workers=addresses, allow_other_workers=not self._loss)

    def derive(self, values: int, function: Callable[..., Any], *args: Any, lane: int = 0) -> Handle:
        return Call(function, args) if values < INLINE_VALUES else self.submit(function, *args, lane=lane)

    def get(self, handle: Handle) -> Any:
        if isinstance(handle, Call):
            return self.ask(handle.function, *handle.args)
        return self.fetch([handle])[0] if isinstance(handle, Future) else handle

    def rechunk(self, parts: list[Handle], before: list[int], after: list[int], axis: int) -> list[Handle]:
        """By Dask's own all-to-all, which needs a task for each part and none for each piece."""
        import dask.array

        name, whole = f"parts-{self._run}{next(self._counter):020x}", (sum(after),)
        sources = [
            part if isinstance(part, Future) else self.submit(np.asarray, part, lane=lane)
            for lane, part in enumerate(parts)
        ]
        graph = {(name, *((n, 0) if axis else (0, n))): source for n, source in enumerate(sources)}
        matrix = dask.array.Array(graph, name, (tuple(before), whole) if axis else (whole, tuple(before)), float)
        with annotate(span=self._span):
            cut = matrix.rechunk({axis: tuple(after), 1 - axis: -1}, block_size_limit=1, method="p2p")
            outputs = sorted(futures_of(self._client.persist(cut)), key=lambda future: future.key[1:])
        # It starts again if a worker leaves. With the `sources` gone by then, the model would run again unnoticed.
        while not self._ended(outputs):
            pass
        return outputs

    def _ended(self, futures: list[Future], when: str = "ALL_COMPLETED") -> bool:
        """After a short wait at most."""
        try:
            with self._client.as_current():
                wait(futures, _POLL_SECONDS, when)
        except TimeoutError:
            self._look_after_workers()
            return False
        return True

    def _look_after_workers(self) -> None:
        """Dask itself would wait for ever on a cluster that has no workers, or none that can work."""
        self._watch.require_hope()
        self._require_no_loss()
        present = self._client.nthreads() if self._loss else self._threads()
        for lane, address in enumerate(self._addresses):
            if address not in present:
                if self._loss:
                    raise ClusterError(f"The worker {address} is gone. {self._loss}")
                self._addresses[lane] = min(present, key=lambda own: self._addresses.count(own) / present[own])
                self._reassigned = True

    def fetch(self, handles: Sequence[Handle]) -> list[Any]:
        gathering = self._client.gather(list(handles), asynchronous=True)
        pending = asyncio.run_coroutine_threadsafe(gathering, cast(Any, self._client.loop).asyncio_loop)
        try:
            while not concurrent.futures.wait([pending], _POLL_SECONDS).done:
                self._look_after_workers()
            self._require_no_loss()
            results = list(pending.result())
        except KilledWorker as error:
            raise self._watch.fault() from error
        finally:
            if not pending.done():  # Cancelling the wait alone would leave Dask to print its parts' errors.
                with suppress(Exception):
                    self._client.cancel(list(handles))
        self._watch.progressed()
        return results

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
            self._ended(list(running), "FIRST_COMPLETED")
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
