"""What runs on a Dask worker: a call whose arguments may be other calls."""

import multiprocessing
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from distributed import Future

from assim.support.cores import allotted, blas_threads, stated_cores


@dataclass(frozen=True, eq=False)
class Call:
    """A function with its arguments. Dask can't see inside, so it never takes an argument for a key."""

    function: Callable[..., Any]
    args: tuple[Any, ...]


@dataclass(frozen=True)
class _Slot:
    index: int


def detach(call: Call) -> tuple[Call, list[Future]]:
    """The call with a numbered slot in place of each future, and the futures."""
    slots: dict[Future, _Slot] = {}
    return _detach(call, slots, {}), list(slots)


def _detach(item: Any, slots: dict[Future, _Slot], seen: dict[Call, Call]) -> Any:
    # Not a closure: its reference cycle would keep the futures, and so the workers' memory, alive.
    if isinstance(item, Future):
        return slots.setdefault(item, _Slot(len(slots)))
    if isinstance(item, Call):
        if item not in seen:
            seen[item] = Call(item.function, tuple(_detach(arg, slots, seen) for arg in item.args))
        return seen[item]
    return [_detach(entry, slots, seen) for entry in item] if isinstance(item, list) else item


def execute(call: Call, *inputs: Any) -> Any:
    """Evaluate a detached call, each nested call once, on the worker's own cores."""
    if (process := multiprocessing.current_process()).daemon:  # As such, it could not start a model's own pool.
        process.daemon = False
    with allotted(count := stated_cores() or 1), blas_threads(count):
        return _evaluate(call, inputs, {})


def _evaluate(item: Any, inputs: tuple[Any, ...], known: dict[Call, Any]) -> Any:
    if isinstance(item, _Slot):
        return inputs[item.index]
    if isinstance(item, Call):
        if item not in known:
            known[item] = item.function(*(_evaluate(arg, inputs, known) for arg in item.args))
        return known[item]
    return [_evaluate(entry, inputs, known) for entry in item] if isinstance(item, list) else item
