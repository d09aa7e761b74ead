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
_MEASURE_EVERY = 16  # calls in blocks, after the first few, which may compile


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
        jobs = [(rows, *(own[lane] for own in blocks)) for lane, rows in enumerate(engine.split(count))]
        if not (engine.can_queue() and steps):
            return [engine.submit(function, *args, *job, lane=lane) for lane, job in enumerate(jobs)]
        self._calls += 1
        if self.is_costly(count, steps) and count > 1:
            tasks = self._one_by_one(function, args, jobs)
        elif self._calls <= 2 or self._calls % _MEASURE_EVERY == 0:
            tasks = [[engine.submit(_timed, function, *args, *job, lane=lane)] for lane, job in enumerate(jobs)]
        else:
            return [engine.submit(function, *args, *job, lane=lane) for lane, job in enumerate(jobs)]
        timed = list(enumerate(zip(tasks, jobs, strict=True)))[:_LANES_A_SCHEDULER]
        self._timings = [engine.submit(_mean, own, len(job[0]) * steps, lane=lane) for lane, (own, job) in timed]
        return [engine.submit(_results, join, own, lane=lane) for lane, own in enumerate(tasks)]

    def _one_by_one(self, function: Callable[..., Any], args: Sequence[Any], jobs: list[Any]) -> list[list[Handle]]:
        """All inputs are cut up first, so that none of that waits behind a member's run."""
        engine = self._engine
        inputs = [
            [
                engine.submit(_row_of, row, *parts, lane=lane) if parts and len(rows) > 1 else parts
                for row in range(len(rows))
            ]
            for lane, (rows, *parts) in enumerate(jobs)
        ]
        # A worker runs its tasks in turn, and others take over those that wait.
        return [
            [
                engine.submit(_alone, function, list(args), number, own, lane=lane if len(rows) == 1 else None)
                for number, own in zip(rows, inputs[lane], strict=True)
            ]
            for lane, (rows, *_) in enumerate(jobs)
        ]


def _row_of(row: int, *parts: Any) -> list[Any]:
    rows = (None if part is None else part[row : row + 1] for part in parts)
    return [own.copy() if isinstance(own, np.ndarray) else own for own in rows]


def _timed(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return function(*args), time.perf_counter() - start


def _alone(function: Callable[..., Any], args: list[Any], number: int, parts: list[Any]) -> tuple[Any, float]:
    return _timed(function, *args, range(number, number + 1), *parts)


def _mean(timed: list[tuple[Any, float]], steps: int) -> float:
    return sum(seconds for _, seconds in timed) / steps


def _results(join: Callable[[list[Any]], Any], timed: list[tuple[Any, float]]) -> Any:
    return timed[0][0] if len(timed) == 1 else join([result for result, _ in timed])
