"""The classes in which a user's method may keep its state.

They are looked up from the method that is being run. A checkpoint only chooses among them, and can import nothing.
"""

import dataclasses
import inspect
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from assim.methods.base import Method


def is_record(kind: Any) -> bool:
    """A dataclass or a named tuple."""
    return isinstance(kind, type) and (dataclasses.is_dataclass(kind) or hasattr(kind, "_make"))


def own_types(method: Method) -> dict[str, type]:
    """The records of the method's own module that its class or its functions can see, by their stored names."""
    return {
        f"own {value.__name__}": value
        for kind in reversed(method.own_classes())
        for value in _seen_from(kind)
        if is_record(value) and value.__module__ == kind.__module__
    }


def _seen_from(kind: type) -> Iterator[Any]:
    for member in vars(kind).values():
        yield member
        if inspect.isfunction(member):
            yield from list(member.__globals__.values())
            for cell in member.__closure__ or ():
                with suppress(ValueError):  # It is empty.
                    yield cell.cell_contents
