"""Calling a user's function on state vectors."""

import inspect
import pickle
import threading
from collections.abc import Callable, Collection, Mapping
from typing import Any, Literal, get_args

import cloudpickle
import numpy as np

from assim.errors import InputError, suggest
from assim.state.layout import Layout
from assim.support.arrays import Array

Takes = Literal["member", "ensemble", "dataset"]


class RowFailure(Exception):
    """The function raised its `__cause__` on one row of the states."""

    def __init__(self, row: int) -> None:
        super().__init__(row)
        self.row = row


def one_members(values: Array, row: int) -> float | Array:
    """A parameter as a user's code gets it: a number, or an array of its own."""
    return values[row].copy() if values.ndim > 1 else float(values[row])


def _needs(parameter: inspect.Parameter, names: Collection[str]) -> bool:
    variadic = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    return parameter.name in names and parameter.default is parameter.empty and not variadic


class _Copies:
    """One object for each thread, since a model may keep work arrays."""

    def __init__(self, payload: bytes) -> None:
        self.payload, self.first = payload, pickle.loads(payload)
        self._spare, self._threads = [self.first], threading.local()

    def mine(self) -> Any:
        if not hasattr(self._threads, "function"):
            try:
                self._threads.function = self._spare.pop()
            except IndexError:
                self._threads.function = pickle.loads(self.payload)
        return self._threads.function


class UserFunction:
    """A function of the state, which also gets those of the `offered` arguments that it names."""

    def __init__(
        self,
        function: Callable[..., Any],
        takes: Takes,
        offered: Collection[str],
        role: str,
        needed: Collection[str] = (),
    ) -> None:
        """It gets those of `needed` too, if it names them without a default."""
        if not callable(function):
            raise InputError(f"The {role} must be a function, not {type(function).__name__}.")
        if takes not in get_args(Takes):
            raise InputError(f"takes={takes!r} is unknown. {suggest(str(takes), get_args(Takes))}")
        self.function = function
        self._copies: _Copies | None = None
        self.takes = takes
        self.name = f"{role} '{getattr(getattr(function, 'func', function), '__name__', type(function).__name__)}'"
        self.defaults: dict[str, Any] = {}
        self.wanted = self._wanted(offered, needed)

    def __getstate__(self) -> dict[str, Any]:
        """The function travels as bytes, from which each of a worker's threads gets an object of its own."""
        own = self._copies.payload if self._copies else cloudpickle.dumps(self.function)
        return vars(self) | {"function": own, "_copies": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._copies = _Copies(state["function"])
        self.function = self._copies.first

    def _wanted(self, offered: Collection[str], needed: Collection[str]) -> set[str]:
        try:
            parameters = list(inspect.signature(self.function).parameters.values())
        except ValueError:  # Compiled functions may have no signature.
            return set()
        if not parameters or parameters[0].name in offered:
            first = "direction" if "state" in offered else "state"
            raise InputError(f"The {self.name} must take the {first} as its first argument.")
        choices, offered = [*offered, *needed], [*offered, *(p.name for p in parameters[1:] if _needs(p, needed))]
        for parameter in parameters[1:]:
            variadic = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
            if parameter.name not in offered and parameter.default is parameter.empty and not variadic:
                raise InputError(
                    f"The {self.name} needs an argument '{parameter.name}'. After the state it can be "
                    f"given only {', '.join(choices)}; fix others with a default or functools.partial."
                )
        self.defaults = {p.name: p.default for p in parameters if p.name in offered and p.default is not p.empty}
        return {parameter.name for parameter in parameters[1:] if parameter.name in offered}

    def __call__(
        self,
        states: Array,
        layout: Layout,
        offers: Mapping[str, Any],
        read: Callable[[Any, bool], Array],
        by_member: Mapping[str, Array] | None = None,
    ) -> Array:
        """Apply it to rows (N, n). `read(output, many)` checks an output and flattens it.

        `by_member` has further arguments, with a number or a field (N, *shape) for each row.
        """
        arguments, by_member = {name: offers[name] for name in self.wanted if name in offers}, by_member or {}
        states = states.copy()  # The function may work in place, and Dask's arrays may be read-only.
        if self.takes == "ensemble":
            shown = self.show(states, layout)
            # Shaped to broadcast against the members, so that x * rate means what it says.
            shaped = {
                name: (values if values.ndim > 1 else values.reshape(-1, *[1] * (shown.ndim - 1))).copy()
                for name, values in by_member.items()
            }
            return read(self.call(shown, arguments | shaped), True)
        outputs = []
        for row, state in enumerate(states):
            own = {name: one_members(values, row) for name, values in by_member.items()}
            try:
                output = self.call(self.show(state, layout), arguments | own)
            except InputError:
                raise
            except Exception as error:
                raise RowFailure(row) from error
            # Copied at once, since a function may return the same buffer at each call.
            outputs.append(np.array(read(output, False)))
        return np.stack(outputs)

    def show(self, states: Array, layout: Layout) -> Any:
        """State vectors in the form that the function takes."""
        if self.takes == "dataset":
            return layout.to_dataset(states)
        return layout.only_field.unpack(states) if layout.only_field else states

    def call(self, state: Any, arguments: Mapping[str, Any]) -> Any:
        try:
            output = (self._copies.mine() if self._copies else self.function)(state, **arguments)
        except SystemExit as error:
            raise RuntimeError(f"it called exit({error.code!r})") from error
        if output is None:
            raise InputError(f"The {self.name} returned None. It must return its result, even if it works in place.")
        return output
