"""Compiled loops. Modules that use this are imported when first needed, since numba is slow to import."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Loop = TypeVar("Loop", bound=Callable[..., Any])


def compiled(function: Loop, **options: Any) -> Loop:
    """Compiled on first use, and kept on disk if there is a writable place. Indices are not checked."""
    options = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy", **options}
    try:
        return cast(Loop, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        return cast(Loop, numba.njit(**options)(function))


def inlined(function: Loop) -> Loop:
    """A part of compiled loops."""
    return compiled(function, inline="always")


def summing(function: Loop) -> Loop:
    """A loop whose sums may be taken in another order, which lets them use vector instructions."""
    return compiled(function, fastmath={"contract", "reassoc"})
