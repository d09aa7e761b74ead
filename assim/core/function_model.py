"""A user's function as a model."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from datetime import timedelta
from typing import Any

import numpy as np

from assim.arrays import Array
from assim.core.layout import Layout
from assim.core.model import Model, Propagator
from assim.core.times import Interval, Times
from assim.core.user_function import Takes, UserFunction
from assim.errors import InputError


@dataclass(frozen=True)
class Function(Model):
    """A model from `function(state)`, which returns the next state and may change its input.

    The function also gets `t` (the step's start) and `dt` (its length; seconds, if times are dates) if it
    has arguments of those names.

    Args:
        takes: "member" for one state as an array, "ensemble" for several along a first axis, or "dataset"
            for one as a Dataset. An array has the field's shape; several fields come as one flat vector.
        step: The time that one call covers. By default, one call leads from each time to the next.
    """

    function: Callable[..., Any]
    _: KW_ONLY
    takes: Takes = "member"
    step: Any = None

    def bind(self, layout: Layout, times: Times) -> Propagator:
        function = UserFunction(self.function, self.takes, ("t", "dt"), "model")
        if self.step is not None:
            return _Calls(function, layout, times.step_counts(self.step))
        if "dt" not in function.wanted and not times.is_regular():
            raise InputError(
                f"The times are unevenly spaced, but the {function.name} has no 'dt' argument. Add one, wrap "
                "it in assim.models.Function(..., step=...), or give the Problem evenly spaced times."
            )
        return _Calls(function, layout, np.ones(len(times) - 1, int))


@dataclass(frozen=True)
class _Calls(Propagator):
    function: UserFunction
    layout: Layout
    counts: Array

    def advance(self, states: Array, interval: Interval) -> Array:
        count, members = int(self.counts[interval.index - 1]), len(states)
        dt = interval.length / count
        what = f"The result of the {self.function.name}"

        def read(output: Any, many: bool) -> Array:
            flat = self.layout.flatten(output, what, ("member",) if many else ())
            if many and len(flat) != members:
                raise InputError(f"{what} has {len(flat)} members, but it was given {members}.")
            return flat

        for call in range(count):
            offers = {"t": _later(interval.start, call * dt), "dt": dt}
            states = self.function(states, self.layout, offers, read).astype(states.dtype)
        return states


def _later(time: Any, elapsed: float) -> Any:
    if isinstance(time, np.datetime64):
        return time + np.timedelta64(round(elapsed * 1e6), "us")
    return float(time) + elapsed if isinstance(time, float) else time + timedelta(seconds=elapsed)
