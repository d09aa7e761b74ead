"""Running the model for many members: in blocks while it is cheap, and else one by one."""

import time
from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any

import numpy as np

from assim.engine.base import Engine, Handle

COSTLY_SECONDS = 0.1  # of one member's task: some tens of times what scheduling it costs
CHEAP_SECONDS = 0.01  # of all members' steps: what waiting for a worker costs
_LANES_A_SCHEDULER = 16  # With more, it is the scheduler that tasks must outlast.
_UNMEASURED_ROUNDS = 8  # With at most this many members for each lane, a model is costly until it has been timed.
_MEASURE_EVERY, _TIMED_LANES = 16, 8  # The first two calls are timed too, since the first may compile.


def joined(parts: Sequence[Any]) -> Any:
    """A block's result from its members': arrays and lists end to end, and named tuples field by field."""
    if isinstance(parts[0], tuple):
        return type(parts[0])(*map(joined, zip(*parts, strict=True)))
    return np.concatenate(parts) if isinstance(parts[0], np.ndarray) else list(chain(*parts))


class Pace:
    """Times the model on the workers. One that is not `divisible` takes a block at once."""

    def __init__(self, engine: Engine, divisible: bool) -> None:
        self._engine, self._divisible = engine, divisible
        self._seconds: float | None = None  # of one member's step
        self._timings: list[Handle] = []
        self._calls = 0

    def forget(self) -> None:
        """After a loss, when nothing that was submitted may be waited for."""
        self._timings = []

    def _measured(self) -> float | None:
        if self._timings:
            self._seconds, self._timings = float(np.mean(self._engine.fetch(self._timings))), []
        return self._seconds

    def is_cheap(self, count: int) -> bool:
        """Whether one worker takes `count` steps in less time than sharing them out would take."""
        return (seconds := self._measured()) is not None and seconds * count < CHEAP_SECONDS

    def is_costly(self, count: int, steps: int = 1) -> bool:
        """Whether `count` members that each take this many `steps` should each be a task."""
        engine = self._engine
        if not (self._divisible and engine.can_queue()):
            return False
        if (seconds := self._measured()) is None:
            return count <= _UNMEASURED_ROUNDS * engine.lanes
        return seconds * steps >= COSTLY_SECONDS * max(1, engine.lanes / _LANES_A_SCHEDULER)

    def map(
        self,
        function: Callable[..., Any],
        count: int,
        *args: Any,
        blocks: Sequence[Sequence[Handle]] = (),
        steps: int = 1,
        join: Callable[[list[Any]], Any] = joined,
    ) -> list[Handle]:
        """`function(*args, rows, *parts)` for each block of `count` members, with its part of each of `blocks`."""
        engine = self._engine
        if engine.lanes == 1 and not engine.workers:  # A small problem comes here thousands of times a second.
            return [function(*args, range(count), *[own[0] for own in blocks])]
        jobs = [(rows, *(own[lane] for own in blocks)) for lane, rows in enumerate(engine.split(count))]
        queued = engine.can_queue() and steps > 0
        self._calls += queued
        timed = queued and (self._calls <= 2 or self._calls % _MEASURE_EVERY == 0)
        call: list[Any] = [_timed, function] if timed else [function]
        if queued and self.is_costly(count, steps) and count > engine.lanes:
            tasks = self._one_by_one([*call, *args], jobs)
        elif timed:
            tasks = [[engine.submit(*call, *args, *job, lane=lane)] for lane, job in enumerate(jobs)]
        else:
            return [engine.submit(function, *args, *job, lane=lane) for lane, job in enumerate(jobs)]
        if timed:
            sample = enumerate(zip(tasks[:_TIMED_LANES], jobs, strict=False))
            self._timings = [engine.submit(_mean, own, len(job[0]) * steps, lane=lane) for lane, (own, job) in sample]
            tasks = [[engine.item(task, 0) for task in own] for own in tasks]
        return [engine.submit(_block, join, own, lane=lane) for lane, own in enumerate(tasks)]

    def _one_by_one(self, call: list[Any], jobs: list[Any]) -> list[list[Handle]]:
        """All inputs are cut up first, so that none of that waits behind a member's run."""
        engine = self._engine
        inputs = [
            [engine.submit(_row_of, row, *parts, lane=lane) if parts else () for row in range(len(rows))]
            for lane, (rows, *parts) in enumerate(jobs)
        ]
        # A worker runs its tasks in turn, and others take over those that wait.
        return [
            [engine.submit(_alone, call, number, own, lane=None) for number, own in zip(rows, block, strict=True)]
            for (rows, *_), block in zip(jobs, inputs, strict=True)
        ]


def _row_of(row: int, *parts: Any) -> list[Any]:
    rows = (None if part is None else part[row : row + 1] for part in parts)
    return [own.copy() if isinstance(own, np.ndarray) else own for own in rows]


def _timed(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return function(*args), time.perf_counter() - start


def _alone(call: list[Any], number: int, parts: Sequence[Any]) -> Any:
    function, *args = call
    return function(*args, range(number, number + 1), *parts)


def _mean(timed: list[tuple[Any, float]], steps: int) -> float:
    return sum(seconds for _, seconds in timed) / steps


def _block(join: Callable[[list[Any]], Any], results: list[Any]) -> Any:
    return results[0] if len(results) == 1 else join(results)
