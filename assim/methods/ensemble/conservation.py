"""Moves each analysed member to the nearest state that keeps the bounds and the forecast's totals.

Distance is in units of each cell's spread. That quadratic program has a diagonal Hessian, so one step of scaled
gradient projection solves it exactly.
"""

import numpy as np

from assim.engine.ensemble import Blocks, Tiles
from assim.errors import RunError
from assim.linalg.box_qp import Box, Infeasible
from assim.methods.base import Context
from assim.problem.system import System
from assim.support.arrays import Array

_LEAST_SPREAD = 1e-6  # of the greatest. Cells on which all members agree move only if nothing else can.


def conserved(context: Context, analysis: Tiles, forecast: Blocks, k: int) -> Tiles:
    engine, system, blocks = context.engine, context.shared, analysis.blocks()
    spreads = [engine.submit(np.std, part, 0, float, lane=lane) for lane, part in enumerate(analysis.parts)]
    sums = [engine.submit(_sums, system, part, lane=lane) for lane, part in enumerate(forecast.parts)]
    spread = engine.submit(np.concatenate, spreads)
    # Drawn members differ in their totals by chance, which no observation could correct. So they share one.
    targets = [engine.submit(_mean_of, sums)] * len(sums) if context.members is None else sums
    parts = [
        engine.submit(_conserve, system, part, own, spread, k, rows.start, lane=lane)
        for lane, (part, own, rows) in enumerate(zip(blocks.parts, targets, blocks.rows, strict=True))
    ]
    return Blocks(engine, blocks.members, blocks.size, parts).tiles()


def _sums(system: System, members: Array) -> Array:
    """(totals, N)."""
    return np.array([members[:, total.elements] @ total.weights for total in system.totals])


def _mean_of(sums: list[Array]) -> Array:
    return np.hstack(sums).mean(axis=1, keepdims=True)


def _conserve(system: System, members: Array, sums: Array, spread: Array, k: int, first: int) -> Array:
    """The `sums` are each member's own, or one for all."""
    moved, sums = members.copy(), np.broadcast_to(sums, (len(sums), len(members)))
    for total, targets in zip(system.totals, sums, strict=True):
        own = total.elements
        unit = np.maximum(spread[own], _LEAST_SPREAD * spread[own].max() or 1.0)
        lower, upper, weights = total.lower / unit, total.upper / unit, total.weights * unit
        for number, (member, wanted) in enumerate(zip(moved, targets, strict=True), first):
            try:
                member[own] = unit * Box(lower, upper, weights, wanted).nearest(member[own] / unit)
            except Infeasible:
                raise RunError(
                    f"At time {system.times.label(k)}, member {number}'s forecast of '{total.name}' has the total "
                    f"{wanted:.6g}, which no values from {total.lower:g} to {total.upper:g} can have."
                ) from None
    return moved
