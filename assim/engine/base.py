"""The few operations that every algorithm is written against."""

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeAlias

# A value wherever the engine keeps it. Handles, and lists of them, may be arguments of tasks.
Handle: TypeAlias = Any


class WorkLost(Exception):
    """Results were lost with a worker. Made again, they need not be those that later steps were built on."""


class Engine(ABC):
    """Runs pure functions on `lanes` parallel lanes. A task must leave its arguments unchanged."""

    lanes: int
    workers: int
    task_memory = math.inf  # the bytes that one task may use

    def refresh(self, ensemble_bytes: int | None = None) -> None:
        """Fit the lanes to the workers that there are now, and to the ensemble. Ensembles must then be cut anew."""
        return

    def outdated(self) -> bool:
        """Whether workers have come or gone."""
        return False

    @contextmanager
    def pinned(self, release: Callable[[], None], loss: str) -> Iterator[None]:
        """Keep each lane on its worker, for tasks that leave something in their process.

        A lost worker is then an error, which says `loss`. Workers call `release` if this process dies.
        """
        yield

    @contextmanager
    def watched(self) -> Iterator[None]:
        """From now on, `fetch` raises `WorkLost` once any result is lost."""
        yield

    def is_costly(self, count: int) -> bool:
        """Call it before each step of `count` members. Whether the last took so long that each should be a task."""
        return False

    def everywhere(self, function: Callable[[], None]) -> None:
        """Call it once in each process that runs tasks, as far as they can be reached."""
        function()

    @abstractmethod
    def each(self, function: Callable[..., Any], jobs: Iterable[tuple[Any, ...]]) -> Iterator[tuple[int, Any] | None]:
        """Independent tasks: each one's number and result as it ends, and None now and then while waiting.

        The result of one that keeps killing its worker is a RunError.
        """

    @abstractmethod
    def share(self, value: Any) -> Handle:
        """Hand over a value that many tasks need."""

    @abstractmethod
    def submit(self, function: Callable[..., Any], *args: Any, lane: int | None = 0) -> Handle:
        """Start a task, and return without waiting for it. With no `lane`, it goes to any worker that is free."""

    @abstractmethod
    def derive(self, values: int, function: Callable[..., Any], *args: Any, lane: int = 0) -> Handle:
        """Like `submit`, for a cheap step on `values` numbers in all. It may run inside the tasks that use it."""

    @abstractmethod
    def fetch(self, handles: Sequence[Handle]) -> list[Any]:
        """Wait for the results of submitted tasks, and bring them here."""

    def items(self, tasks: Sequence[Handle], index: int) -> list[Handle]:
        """One item of each lane's result, as a value of its own, so that its users need not fetch the rest."""
        return [self.submit(operator.getitem, task, index, lane=lane) for lane, task in enumerate(tasks)]

    def split(self, count: int) -> list[range]:
        """Consecutive, nearly equal, non-empty parts of range(count): at most one for each lane."""
        parts = max(1, min(self.lanes, count))
        return [range(count * part // parts, count * (part + 1) // parts) for part in range(parts)]


class InProcess(Engine):
    """Runs each task at once. A handle is the value itself."""

    lanes = 1
    workers = 0

    def share(self, value: Any) -> Handle:
        return value

    def submit(self, function: Callable[..., Any], *args: Any, lane: int | None = 0) -> Handle:
        return function(*args)

    def derive(self, values: int, function: Callable[..., Any], *args: Any, lane: int = 0) -> Handle:
        return function(*args)

    def fetch(self, handles: Sequence[Handle]) -> list[Any]:
        return list(handles)

    def each(self, function: Callable[..., Any], jobs: Iterable[tuple[Any, ...]]) -> Iterator[tuple[int, Any] | None]:
        return enumerate(function(*args) for args in jobs)
