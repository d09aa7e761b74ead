"""Packing a user's model for workers that may not be able to import it."""

import copyreg
import functools
import pickle
import sys
import sysconfig
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cloudpickle

from assim.errors import InputError
from assim.support.output import writing


def _cached_anew(function: Callable[..., Any], settings: dict[str, Any]) -> Callable[..., Any]:
    return functools.lru_cache(**settings)(function)


def _reduce_cached(cached: Any) -> Any:
    """A function under `functools.cache` goes by its name. A user's goes as code, and each worker fills its cache."""
    module = cached.__module__
    listed = any(f"{module}.".startswith(f"{name}.") for name in cloudpickle.list_registry_pickle_by_value())
    if listed or module == "__main__" or module not in sys.modules or "<locals>" in cached.__qualname__:
        return _cached_anew, (cached.__wrapped__, cached.cache_parameters())
    return cached.__reduce__()


# For every pickler, since Dask also passes a problem from worker to worker.
copyreg.pickle(type(functools.cache(print)), _reduce_cached)


def pack(value: Any, by_value: Collection[str]) -> bytes:
    """Pickle `value`, with the code of the modules `by_value` inside instead of their names."""
    with _packing(by_value):
        return bytes(cloudpickle.dumps(value))


def pack_into(path: Path, value: Any, by_value: Collection[str]) -> Path:
    """The same to a file that only its owner can read, with no copy in memory."""
    with writing(path.parent):
        path.touch(0o600)
        with path.open("wb") as file, _packing(by_value):
            cloudpickle.dump(value, file, protocol=5)
    return path


def unpack(payload: bytes | Path) -> Any:
    if isinstance(payload, bytes):
        return pickle.loads(payload)
    with payload.open("rb") as file:
        return pickle.load(file)


@contextmanager
def _packing(by_value: Collection[str]) -> Iterator[None]:
    modules = [sys.modules[name] for name in set(by_value) - cloudpickle.list_registry_pickle_by_value()]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    except OSError:
        raise
    except Exception as error:
        raise InputError(
            f"The model, the observation operator or the method can't be sent to workers: {error}. Open files, "
            "locks and connections inside the function instead, or run with no workers."
        ) from error
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


@dataclass(frozen=True)
class Packed:
    """A function that `pack` made."""

    payload: bytes

    def __call__(self, *args: Any) -> Any:
        return pickle.loads(self.payload)(*args)


def missing_module(payload: bytes | Path) -> str | None:
    """Run on a worker: the module that keeps it from unpacking `payload`, if any."""
    try:
        unpack(payload)
    except ModuleNotFoundError as error:
        return error.name
    return None


def is_users_module(name: str) -> bool:
    """Whether this is loaded Python source that is not an installed package."""
    path = Path(getattr(sys.modules.get(name), "__file__", None) or "")
    installed = (sysconfig.get_path(kind) for kind in ("purelib", "platlib", "stdlib"))
    return name != "assim" and path.suffix == ".py" and not any(map(path.is_relative_to, installed))
