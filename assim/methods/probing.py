"""Measuring a `Precision` on the workers, where it then stays."""

import numpy as np

from assim.engine.base import Handle
from assim.methods.base import Context
from assim.methods.precision import PROBED_TIMES, Assumed, Measured, Precision
from assim.methods.relay import MapRows, relayed
from assim.problem.system import System
from assim.support.arrays import Array


def precision_of(context: Context, linear: bool = False, uses_tangent: bool = True) -> Handle:
    """`linear` says that the method refuses any other problem. One that `uses_tangent` may need no differences."""
    if context.first_release:
        return context.task(Assumed.of)
    model = context.system.model
    exact = model.affine() is not None or (model.has_tangent and uses_tangent and not linear)
    return _told(context, relayed(context, Measured.of, linear, not exact))


def probed_at(context: Context, precision: Handle, state: Handle, k: int) -> Handle:
    """As `Precision.also_at`."""
    return _told(context, relayed(context, _also_at, precision, state, k))


def probed_along(context: Context, precision: Handle, states: Handle) -> Handle:
    """With probes at a few later times of a trajectory (K, n)."""
    for k in np.unique(np.linspace(0, len(context.system.times) - 1, PROBED_TIMES + 1).astype(int))[1:-1].tolist():
        precision = probed_at(context, precision, context.engine.item(states, k), k) if k else precision
    return precision


def _told(context: Context, precision: Handle) -> Handle:
    if warning := context.call(_warning, precision):
        context.record.warn("noise", warning)
    return precision


# Tasks are plain functions, and these leave the choice to the kind of precision.


def _also_at(system: System, map_rows: MapRows, precision: Precision, state: Array, k: int) -> Precision:
    return precision.also_at(system, map_rows, state, k)


def _warning(system: System, precision: Precision) -> str:
    return precision.warning(system)


def taus(system: System, precision: Precision) -> tuple[float, float, float]:
    return precision.taus(system)


def moves(system: System, precision: Precision, factor: float = 1.0) -> Array:
    return factor * precision.moves(system)


def member_reach(system: System, precision: Precision) -> Array | None:
    return precision.member_reach(system)
