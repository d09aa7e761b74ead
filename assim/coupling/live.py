"""The live instances of models that this process holds between steps. A member's restart only names its own."""

import atexit
import threading
import uuid
from contextlib import suppress
from typing import Any, Protocol

from assim.errors import RunError
from assim.state.member import Memory, memory_of

_RUN, _NAME = "assim_run", "assim_instance"


class Instance(Protocol):
    def close(self) -> None: ...


_lock = threading.Lock()
_held: dict[str, tuple[str, Instance]] = {}  # by name, each with the run that it belongs to
_ended: set[str] = set()


def new_run() -> tuple[str, Memory]:
    """A name for `release`, and the first memory of the members whose instances that ends."""
    run = uuid.uuid4().hex
    return run, memory_of({_RUN: run}, {})


def is_named(restart: dict[Any, Any]) -> bool:
    return _NAME in restart


def take(restart: dict[Any, Any]) -> Any:
    """The named instance, or None if it isn't here. A name serves once, so a copied or old restart finds nothing."""
    with _lock:
        return _held.pop(restart.pop(_NAME, ""), (None, None))[1]


def keep(restart: dict[Any, Any], instance: Instance) -> None:
    """Hold the `instance` under a new name, which goes into the `restart`."""
    run, restart[_NAME] = restart.get(_RUN, ""), uuid.uuid4().hex
    with _lock:
        if run in _ended:  # A worker may still be at a task of a run that failed elsewhere.
            raise RunError("its run has ended")
        _held[restart[_NAME]] = run, instance


def discard(restart: dict[Any, Any]) -> None:
    """End the instance of a member that has failed."""
    if instance := take(restart):
        close_quietly(instance)


def release(run: str | None = None) -> None:
    """End the instances of this `run`, or all."""
    with _lock:
        _ended.update([run] if run else [])
        instances = [_held.pop(name)[1] for name, (owner, _) in list(_held.items()) if run in (None, owner)]
    for instance in instances:
        close_quietly(instance)


def close_quietly(instance: Instance) -> None:
    """After a failure, which a second error must not hide."""
    with suppress(Exception):
        instance.close()


atexit.register(release)
