"""Noticing a model that gives two answers to one input."""

import numpy as np

from assim.errors import RunError
from assim.linalg.differences import DOUBLE_EPSILON, SINGLE_EPSILON
from assim.methods.base import Context
from assim.problem.system import System
from assim.support.arrays import Array

_WARNING = (
    "The model gave two answers to one input: they differ by {size:.2g} in {place}. If it remembers earlier calls "
    "(a day counter, a cached state), members get each other's history and the result is wrong: take the time as an "
    "argument t, and keep all else in the state or in an argument restart. If it draws noise of its own, an ensemble "
    "filter is right, but finite differences are not, and runs won't repeat: draw it from an argument rng, or state "
    "it as model_error."
)


def disagreement(system: System, first: Array, second: Array, spread: Array) -> str:
    """A warning if two results (n,) differ by more than rounding, and by a part of the `spread` that matters."""
    single = np.array_equal(first, first.astype(np.float32))
    rounding = 4 * (SINGLE_EPSILON if single else DOUBLE_EPSILON) * np.abs(first)
    difference = np.abs(first.astype(float) - second)
    if not (excess := difference > rounding + 1e-6 * spread).any():
        return ""
    element = int(np.argmax(difference * excess))
    return _WARNING.format(size=difference[element], place=system.layout.describe(element))


def _twice(system: System) -> str:
    state = system.background[None].astype(float)
    state = system.bounds.clip(state, range(state.shape[1])) if system.bounds else state
    try:
        first, second = (system.advance(state, 1, 0 if system.bounds else None)[0] for _ in range(2))
    except RunError:  # The run itself will say so, if it meets that.
        return ""
    return disagreement(system, first, second, system.error_scale)


def check_from_background(context: Context) -> None:
    """For the methods that have no members."""
    system = context.system
    if len(system.times) == 1 or system.model.affine() is not None:
        return
    context.tally.steps += 2
    if warning := context.call(_twice):
        context.record.warn("repeating", warning)


def repeat_first_member(system: System, before: Array, noise: Array | None, after: Array, spread: Array) -> str:
    """Take the first of the members from time 0 to time 1 again, and compare."""

    def alone() -> Array:
        return system.forecast(before[:1], None if noise is None else noise[:1], 1, 0)[0]

    try:
        again = alone()
        # A model that takes all members at once may round one differently alone, so a difference is confirmed.
        return disagreement(system, after[0], again, spread) and disagreement(system, again, alone(), spread)
    except RunError:
        if system.max_failures:  # It fails now and then, as its user expects.
            return ""
        raise
