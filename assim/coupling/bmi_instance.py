"""One initialized model with the Basic Model Interface: its variables and its clock."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from assim.errors import InputError, suggest
from assim.support.arrays import Array

# What a call that a model does not offer raises. A compiled library lacks the symbol.
_NOT_OFFERED = (NotImplementedError, AttributeError)


class Variable(NamedTuple):
    size: int
    dtype: str
    units: str
    shape: tuple[int, ...]  # of its grid, or () if it has none


class Description(NamedTuple):
    start: float
    end: float
    time_units: str
    variables: dict[str, Variable]


class Instance:
    def __init__(self, factory: Callable[[], Any], config_file: str) -> None:
        self._model = factory()
        for call in ("initialize", "update", "get_current_time", "finalize"):
            if not hasattr(self._model, call):
                raise InputError(f"{type(self._model).__name__} has no '{call}', so it is no BMI model.")
        self._variables: dict[str, Variable] = {}
        try:
            self._model.initialize(config_file)
        except BaseException:
            with suppress(Exception):
                self._model.finalize()
            raise

    def close(self) -> None:
        model, self._model = self._model, None
        if model is not None:
            model.finalize()

    def _optional(self, call: str, default: Any, *arguments: Any) -> Any:
        try:
            answer = getattr(self._model, call)(*arguments)
        except Exception:  # Models refuse what does not apply to them in many ways.
            return default
        return default if answer is None else answer

    def describe(self, names: list[str]) -> Description:
        self._variables = {name: self._variable(name) for name in names}
        end, units = self._optional("get_end_time", math.inf), self._optional("get_time_units", "")
        return Description(float(self._model.get_current_time()), float(end), str(units), self._variables)

    def _variable(self, name: str) -> Variable:
        try:
            try:
                dtype = np.dtype(
                    _numpy_name(self._model.get_var_type(name), self._optional("get_var_itemsize", 0, name))
                )
                size = self._model.get_var_nbytes(name) // dtype.itemsize
            except (*_NOT_OFFERED, TypeError):
                values = self._model.get_value_ptr(name)
                dtype, size = values.dtype, values.size
        except Exception as error:
            known = dict.fromkeys(
                [*self._optional("get_input_var_names", ()), *self._optional("get_output_var_names", ())]
            )
            choice = suggest(name, known) if 0 < len(known) <= 100 else ""
            raise InputError(
                f"The BMI model can't give its variable '{name}' ({type(error).__name__}: {error}). Name the model's "
                f"own in variables. {choice}".strip()
            ) from None
        return Variable(int(size), dtype.str, str(self._optional("get_var_units", "", name)), self._shape(name))

    def _shape(self, name: str) -> tuple[int, ...]:
        if (grid := self._optional("get_var_grid", None, name)) is None:
            return ()
        shape = np.zeros(self._optional("get_grid_rank", 0, grid), np.int32)
        return tuple(map(int, self._optional("get_grid_shape", shape, grid, shape))) if len(shape) > 1 else ()

    def get(self, name: str) -> Array:
        """A flat copy."""
        variable = self._variables[name]
        buffer = np.zeros(variable.size, variable.dtype)
        try:
            returned = self._model.get_value(name, buffer)
        except _NOT_OFFERED:
            returned = self._model.get_value_ptr(name)
        return np.array(returned if isinstance(returned, np.ndarray) else buffer).ravel()

    def set(self, name: str, cells: Array | None, values: Array) -> None:
        """Cells other than the flat `cells` keep the model's values."""
        whole = self.get(name)
        whole[slice(None) if cells is None else cells] = values
        try:
            self._model.set_value(name, whole.copy())
        except _NOT_OFFERED:
            with suppress(*_NOT_OFFERED):
                self._model.get_value_ptr(name).flat = whole
        stored, size = self.get(name), np.abs(values).max()
        if not np.allclose(stored, whole, rtol=1e-6, atol=1e-6 * size, equal_nan=True):
            raise InputError(
                f"The BMI model's '{name}' did not take the values that it was given. If it can't be set, list it in "
                "the problem's outputs. If the model limits it, state those limits as bounds."
            )

    def step(
        self, given: Mapping[str, tuple[Array | None, Array]], until: float, slack: float, wanted: list[str]
    ) -> dict[str, Array]:
        """Set the `given` variables, run `until` that time of the model's, and read the `wanted` ones."""
        for name, (cells, values) in given.items():
            self.set(name, cells, values)
        self._run(until, slack)
        return {name: self.get(name) for name in wanted}

    def _run(self, until: float, slack: float) -> None:
        model, before = self._model, self._model.get_current_time()
        try:
            model.update_until(until)
        except _NOT_OFFERED:
            if model.get_current_time() != before:  # It is offered, and broke on the way.
                raise
        # An update_until that takes whole steps may stop one short, by rounding.
        while (now := model.get_current_time()) < until - slack:
            model.update()
            if not model.get_current_time() > now:
                raise RuntimeError(f"its clock stays at {now:g}, short of {until:g}")
        if not abs(now - until) <= slack:
            raise InputError(
                f"The BMI model was to stop at its time {until:.10g}, but stepped on to {now:.10g}. Give the problem "
                "times on which the model's steps end, or give the model shorter steps."
            )


def _numpy_name(kind: str, itemsize: int) -> str:
    """From a type as NumPy, C or Fortran names it, such as "DOUBLE (400)"."""
    word = str(kind).lower().split()[0]
    if itemsize and word in ("float", "real", "double", "int", "integer", "long"):
        return f"{'f' if word in ('float', 'real', 'double') else 'i'}{itemsize}"
    if word in ("float", "real", "int", "integer"):
        raise TypeError(f"the size of '{kind}' is not known")
    return word
