"""A user's function as a model."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from datetime import timedelta
from typing import Any

import numpy as np

from assim.coupling.model import Model, NoSuchParameter, Propagator
from assim.coupling.user_function import Takes, UserFunction
from assim.errors import InputError
from assim.state.layout import Layout
from assim.state.times import Interval, Times
from assim.support.arrays import Array


@dataclass(frozen=True)
class Function(Model):
    """A model from `function(state)`, which returns the next state and may change its input.

    The function also gets `t` (the step's start) and `dt` (its length; seconds, if times are dates) if it
    has arguments of those names.

    Args:
        takes: "member" for one state as an array, "ensemble" for several along a first axis, or "dataset"
            for one as a Dataset. An array has the field's shape; several fields come as one flat vector.
        step: The time that one call covers. By default, one call leads from each time to the next.
        tangent: `tangent(direction, state)`, the derivative of one call at `state`, applied to `direction`,
            which comes as `takes` says. Without it, methods that need one use finite differences.
    """

    function: Callable[..., Any]
    _: KW_ONLY
    takes: Takes = "member"
    step: Any = None
    tangent: Callable[..., Any] | None = None

    def bind(self, layout: Layout, times: Times, parameters: Sequence[str] = ()) -> Propagator:
        function = UserFunction(self.function, self.takes, ("t", "dt", *parameters), "model")
        for name in parameters:
            if name not in function.wanted or name in ("t", "dt"):
                raise NoSuchParameter(f"The {function.name} has no argument '{name}' that could be estimated.", name)
        tangent = None
        if self.tangent is not None:
            if parameters:
                raise InputError("A tangent says nothing about parameters. Leave it out to estimate them.")
            tangent = UserFunction(self.tangent, self.takes, ("state", "t", "dt"), "tangent")
        if self.step is not None:
            return _Calls(function, tangent, layout, times.step_counts(self.step))
        own = function.defaults.get("dt")
        if isinstance(own, int | float) and not np.allclose(times.lengths, own, rtol=1e-6, atol=times.rounding):
            raise InputError(
                f"The {function.name} has dt={own:g}, but would be called with dt={times.lengths[0]:g} and the like. "
                f"To have it take steps of {own:g}, give the model step={own:g}. Otherwise remove that default."
            )
        if "dt" not in function.wanted and not times.is_regular():
            raise InputError(
                f"The times are unevenly spaced, but the {function.name} has no 'dt' argument. Add one, wrap "
                "it in assim.models.Function(..., step=...), or give the Problem evenly spaced times."
            )
        return _Calls(function, tangent, layout, np.ones(len(times) - 1, int), "dt" not in function.wanted)


@dataclass(frozen=True)
class _Calls(Propagator):
    function: UserFunction
    derivative: UserFunction | None
    layout: Layout
    counts: Array
    ignores_length: bool = False

    @property
    def timeless(self) -> bool:
        return self.function.takes == "ensemble" and "t" not in self.function.wanted

    @property
    def has_tangent(self) -> bool:
        return self.derivative is not None

    def _steps(self, interval: Interval) -> Iterator[dict[str, Any]]:
        count = int(self.counts[interval.index - 1])
        dt = interval.length / count
        return ({"t": _later(interval.start, call * dt), "dt": dt} for call in range(count))

    def _apply(
        self, function: UserFunction, states: Array, offers: dict[str, Any], parameters: dict[str, Array]
    ) -> Array:
        what = f"The result of the {function.name}"

        def read(output: Any, many: bool) -> Array:
            flat = self.layout.flatten(output, what, ("member",) if many else ())
            if many and len(flat) != len(states):
                raise InputError(f"{what} has {len(flat)} members, but it was given {len(states)}.")
            return flat

        return function(states, self.layout, offers, read, parameters).astype(states.dtype)

    def advance(self, states: Array, interval: Interval, /, **parameters: Array) -> Array:
        for call, offers in enumerate(self._steps(interval)):
            states = interval.confine(states) if call and interval.confine else states
            states = self._apply(self.function, states, offers, parameters)
        return states

    def tangent(self, state: Array, directions: Array, interval: Interval) -> Array | None:
        if self.derivative is None:
            return None
        for offers in self._steps(interval):
            fixed = state.view()
            fixed.flags.writeable = False  # All directions share it.
            shown = self.derivative.show(fixed, self.layout)
            directions = self._apply(self.derivative, directions, offers | {"state": shown}, {})
            state = self._apply(self.function, state[None], offers, {})[0]
        return directions


def _later(time: Any, elapsed: float) -> Any:
    if isinstance(time, np.datetime64):
        return time + np.timedelta64(round(elapsed * 1e6), "us")
    return float(time) + elapsed if isinstance(time, float) else time + timedelta(seconds=elapsed)
