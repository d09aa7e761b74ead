"""The cores that this thread may use, and work that is shared among them."""

import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

from assim.errors import InputError

Result = TypeVar("Result")
_own = threading.local()


def stated_cores() -> int | None:
    """The number in ASSIM_CORES, if that is set."""
    if not (text := os.environ.get("ASSIM_CORES", "").strip()):
        return None
    if not text.isdecimal() or int(text) < 1:
        raise InputError(f"ASSIM_CORES must be a whole number from 1 on, not {text!r}.")
    return int(text)


def cores() -> int:
    """Those that it was allotted or that the environment names, or else all that the process may run on."""
    if count := getattr(_own, "cores", None) or stated_cores():
        return int(count)
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    usual = os.environ.get("OMP_NUM_THREADS", "")
    return min(int(usual), usable) if usual.isdecimal() and int(usual) else usable


@contextmanager
def allotted(count: int | None) -> Iterator[None]:
    before = getattr(_own, "cores", None)
    _own.cores = count or before
    try:
        yield
    finally:
        _own.cores = before


@functools.cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  Compiled loops call its BLAS, which must be loaded to be found.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def blas_threads(count: int) -> Any:
    """A context in which BLAS takes at most this many."""
    return _libraries().limit(limits=count)


def in_threads(function: Callable[[Any], Result], jobs: Sequence[Any], most: int | None = None) -> list[Result]:
    """`function(job)` for each job, on one core each, so that the number of threads changes no digit."""
    count = min(cores(), len(jobs), most or len(jobs))
    if getattr(_own, "inside", False):
        return [function(job) for job in jobs]

    def alone(job: Any) -> Result:
        _own.inside = True
        try:
            return function(job)
        finally:
            _own.inside = False

    with blas_threads(1):
        if count <= 1:
            return [alone(job) for job in jobs]
        pool = ThreadPoolExecutor(count, "assim")
        try:
            return list(pool.map(alone, jobs))
        finally:
            pool.shutdown(cancel_futures=True)
