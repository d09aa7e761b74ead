"""The engine that keeps members on Dask workers."""

import itertools
import pickle
import uuid
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from distributed import Client, KilledWorker

from assim.engine.base import Engine, Handle
from assim.engine.shipping import is_users_module, missing_module, pack
from assim.engine.tasks import Call, detach, execute
from assim.errors import InputError, RunError

# Below this many numbers, moving all of them costs less than scheduling tasks to cut them up.
INLINE_VALUES = 2**20
WORKER_WAIT_SECONDS = 120.0


class DaskEngine(Engine):
    """One lane for each worker thread. A lane prefers its worker, and moves if that worker is gone."""

    def __init__(self, client: Client) -> None:
        self._client = client
        try:
            client.wait_for_workers(1, timeout=WORKER_WAIT_SECONDS)
        except TimeoutError:
            raise RunError(f"The Dask cluster had no workers after {WORKER_WAIT_SECONDS:g} seconds.") from None
        threads: dict[str, int] = client.nthreads()
        self._addresses = [
            address for turn in range(max(threads.values())) for address in sorted(threads) if turn < threads[address]
        ]
        self.lanes = len(self._addresses)
        self.workers = len(threads)
        self._run = uuid.uuid4().hex[:12]
        self._counter = itertools.count()
        self._by_value: set[str] = set()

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

    def submit(self, function: Callable[..., Any], *args: Any, lane: int = 0) -> Handle:
        call, futures = detach(Call(function, args))
        name = getattr(function, "__name__", "task").strip("_")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(
                execute,
                call,
                *futures,
                key=f"{name}-{self._run}{next(self._counter):020x}",
                workers=[self._addresses[lane % self.lanes]],
                allow_other_workers=True,
            )

    def derive(self, values: int, function: Callable[..., Any], *args: Any, lane: int = 0) -> Handle:
        return Call(function, args) if values < INLINE_VALUES else self.submit(function, *args, lane=lane)

    def fetch(self, handles: Sequence[Handle]) -> list[Any]:
        try:
            return list(self._client.gather(list(handles)))
        except KilledWorker as error:
            raise RunError(
                f"Workers died again and again in the task {error.task}. The model may crash its process, or "
                "need more memory than a worker has."
            ) from error
