"""The few operations that every algorithm is written against."""

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from assim.errors import RunError

# A value wherever the engine keeps it. Handles, and lists of them, may be arguments of tasks.
Handle: TypeAlias = Any


class WorkLost(Exception):
    """Results were lost with a worker. Made again, they need not be those that later steps were built on."""

    def __init__(self, fault: RunError) -> None:
        self.fault = fault  # to end the run with, if it goes on like this


class Engine(ABC):
    """Runs pure functions on `lanes` parallel lanes. A task must leave its arguments unchanged."""

    lanes: int
    workers: int
    task_memory = math.inf  # the bytes that one task may use

    def refresh(self, ensemble_bytes: int | None = None, useful_lanes: int | None = None) -> None:
        """Fit the lanes to the workers that there are now, and to the ensemble. Ensembles must then be cut anew.

        There are more than the `useful_lanes` only if the memory needs it. Both arguments hold until given again.
        """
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
    def attended(self) -> Iterator[None]:
        """Follow what happens to the workers, so that a wait that is of no use ends with its cause."""
        yield

    @contextmanager
    def watched(self) -> Iterator[None]:
        """From now on, lanes prefer their workers, and `fetch` raises `WorkLost` once any result is lost."""
        yield

    def can_queue(self) -> bool:
        """Whether tasks may go to whichever worker is free."""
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
    def share(self, value: Any, by_way_of: Path | None = None) -> Handle:
        """Hand over a value that many tasks need. A large one may go `by_way_of` a new file that all workers see."""

    @abstractmethod
    def submit(self, function: Callable[..., Any], *args: Any, lane: int | range | None = 0) -> Handle:
        """Start a task, and return without waiting for it. It goes to one `lane`, to any of several, or to any."""

    @abstractmethod
    def derive(self, values: int, function: Callable[..., Any], *args: Any, lane: int = 0) -> Handle:
        """Like `submit`, for a cheap step on `values` numbers in all. It may run inside the tasks that use it."""

    @abstractmethod
    def fetch(self, handles: Sequence[Handle]) -> list[Any]:
        """Wait for the results of submitted tasks, and bring them here."""

    def ask(self, function: Callable[..., Any], *args: Any) -> Any:
        """The result of one task."""
        return self.fetch([self.submit(function, *args)])[0]

    def get(self, handle: Handle) -> Any:
        """The value of any handle, submitted or derived."""
        return handle

    def item(self, value: Handle, key: Any) -> Handle:
        """`value[key]`, taken inside the tasks that use it."""
        return self.derive(0, operator.getitem, value, key)

    def attribute(self, value: Handle, name: str) -> Handle:
        """The same for an attribute."""
        return self.derive(0, getattr, value, name)

    def rechunk(self, parts: list[Handle], before: list[int], after: list[int], axis: int) -> list[Handle]:
        """A matrix in parts of the lengths `after` along `axis`, from `parts` of those `before` along the other."""
        return np.split(np.concatenate(parts, 1 - axis), np.cumsum(after)[:-1], axis)

    def all_see(self, path: Path) -> bool:
        """Whether it exists for every worker."""
        return all(self.fetch([self.submit(Path.exists, path, lane=lane) for lane in range(max(self.workers, 1))]))

    def items(self, tasks: Sequence[Handle], index: int) -> list[Handle]:
        """One item of each lane's result, as a value of its own, so that its users need not fetch the rest."""
        return [self.submit(operator.getitem, task, index, lane=lane) for lane, task in enumerate(tasks)]

    def split(self, count: int) -> list[range]:
        """Consecutive, nearly equal, non-empty parts of range(count): at most one for each lane."""
        if (parts := min(self.lanes, count)) <= 1:
            return [range(count)]
        return [range(count * part // parts, count * (part + 1) // parts) for part in range(parts)]


class InProcess(Engine):
    """Runs each task at once. A handle is the value itself."""

    workers = 0

    def __init__(self, lanes: int = 1) -> None:
        """With the `lanes` of another engine, it also rounds as that does."""
        self.lanes = lanes

    def share(self, value: Any, by_way_of: Path | None = None) -> Handle:
        return value

    def submit(self, function: Callable[..., Any], *args: Any, lane: int | range | None = 0) -> Handle:
        return function(*args)

    def derive(self, values: int, function: Callable[..., Any], *args: Any, lane: int = 0) -> Handle:
        return function(*args)

    def fetch(self, handles: Sequence[Handle]) -> list[Any]:
        return list(handles)

    def item(self, value: Handle, key: Any) -> Handle:
        return value[key]

    def each(self, function: Callable[..., Any], jobs: Iterable[tuple[Any, ...]]) -> Iterator[tuple[int, Any] | None]:
        return enumerate(function(*args) for args in jobs)
