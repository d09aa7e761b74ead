"""Noticing a model whose slope at one state says little of its slope across the errors there."""

from collections.abc import Mapping
from itertools import chain
from typing import Any

import numpy as np

from assim.engine.base import Handle
from assim.engine.exchange import as_slice
from assim.errors import RunError
from assim.linalg.differences import directional_derivatives
from assim.methods.base import Context
from assim.methods.precision import Precision
from assim.problem.system import System
from assim.support.arrays import Array

_WIDER = 0.2  # of the spread
_DISAGREEMENT = 0.25
_MOST_TIMES = 64


def check_slope(context: Context, precision: Handle, state: Handle, spread: Handle, k: int) -> None:
    """Compare two central differences of the step from `state` to time k: the method's, and a wider one."""
    check_steps(context, precision, {k: (state, spread)})


def check_slopes(context: Context, precision: Handle, states: Handle, spreads: Handle) -> None:
    """Along a trajectory (K, n)."""
    count, item = len(context.system.times), context.engine.item
    times = range(1, count, -(-count // _MOST_TIMES))
    check_steps(context, precision, {k: (item(states, k - 1), item(spreads, k - 1)) for k in times})


def check_steps(context: Context, precision: Handle, starts: Mapping[int, tuple[Handle, Handle]]) -> None:
    """For the steps to these times, each from a state with a spread."""
    if context.first_release or context.system.model.has_tangent or not starts:
        return
    steps = [[*start, k] for k, start in starts.items()]
    parts = enumerate(context.engine.split(len(steps)))
    tasks = [context.task(_rough_elements, precision, steps[as_slice(part)], lane=lane) for lane, part in parts]
    for k, element in chain(*context.engine.fetch(tasks)):
        context.tally.steps += 4
        if element is not None:
            context.record.warn(
                "roughness",
                f"From time {context.system.times.label(k - 1)}, the model's slope in "
                f"{context.system.layout.describe(element)} differs between a small step and one of a fifth of the "
                "spread, so the spread is unreliable. If the model has an adaptive solver, tighten its tolerance. If "
                "it has a switch there, use an ensemble filter or enks.",
            )


def _rough_elements(system: System, precision: Precision, steps: list[Any]) -> list[tuple[int, int | None]]:
    return [(k, _rough_element(system, precision, state, spread, k)) for state, spread, k in steps if spread.any()]


def _rough_element(system: System, precision: Precision, state: Array, spread: Array, k: int) -> int | None:
    if system.differencing and system.bounds:
        lower, upper = system.bounds.vectors(len(spread))
        spread = np.minimum(spread, upper - lower)
    direction = (spread * np.where(np.cos(np.arange(len(spread)) ** 2) > -0.5, 1.0, -1.0))[None]
    reach = precision.model_reach(system, state, state, direction)
    centre = system.with_room(state, np.maximum(reach, _WIDER * spread))
    try:
        fine, wide = (
            directional_derivatives(lambda rows: system.advance(rows, k), centre, direction, own)[0]
            for own in (reach, _WIDER * spread)
        )
    except RunError:  # The model need not be defined that far out.
        return None
    sizes = np.max([np.abs(fine), np.abs(wide), spread], axis=0)
    rough = np.abs(fine - wide) > _DISAGREEMENT * sizes + 10 * precision.model_noise(state) / _WIDER
    rough &= spread > 0
    return int(rough.argmax()) if rough.any() else None
