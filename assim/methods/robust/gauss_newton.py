"""The line search on a convex-composite objective (Aravkin, Burke and Pillonetto, 3.3 and 4.4)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from assim.errors import RunError
from assim.methods.base import Context
from assim.methods.robust.linearized import inequalities
from assim.methods.variational.trajectory import build, states_are_free
from assim.problem.system import System
from assim.support.arrays import Array

_SUFFICIENT = 1e-3
_HALVINGS = 30


class Point(NamedTuple):
    states: Array  # (K, n)
    residuals: Array  # in the order of a `Convex` problem's values


def control_count(system: System) -> int:
    return int(system.noise_ranks().sum())


def evaluate(system: System, states: Array | None, controls: Array | None, penalized: Array) -> Point:
    """The true residuals of these states, or of the trajectory that these controls give."""
    edges = np.cumsum(system.noise_ranks()[:-1])
    path = build(system, states, None if controls is None else np.split(controls, edges))
    excess = [limits.excess(path.states) for limits in inequalities(system)]
    misfits = -np.concatenate(path.innovations)
    return Point(path.states, np.concatenate([*path.controls, misfits, path.states[:, penalized].ravel(), *excess]))


def _try_evaluate(system: System, *args: Array) -> Point | None:
    try:
        return evaluate(system, *args)
    except RunError:
        return None


def line_search(
    context: Context, start: Point, goal: Point, merit: Callable[[Array], float], slack: float, penalized: Array
) -> tuple[float, Point] | None:
    """A part of the way to the linearized problem's minimum, `goal`, that lowers the `merit` by enough, less `slack`.

    The part t is halved until merit(trial) <= merit(start) + slack - c t (merit(start) - merit(goal)): Armijo's rule.
    Moving the states suits unstable models, and moving the controls suits small model errors. Both are tried.
    """
    before = merit(start.residuals)
    promised = before - merit(goal.residuals)
    free = states_are_free(context.system)
    for halvings in range(_HALVINGS):
        length = 0.5**halvings
        states, residuals = (here + length * (there - here) for here, there in zip(start, goal, strict=True))
        moves: list[tuple[Array | None, Array | None]] = []
        if free:
            moves.append((states, None))
        if not free or halvings in (0, *range(4, _HALVINGS)):  # A run of the model, time after time, is the dearer.
            moves.append((None, residuals[: control_count(context.system)]))
        for move in moves:
            trial = context.call(_try_evaluate, *move, penalized)
            with np.errstate(over="ignore", invalid="ignore"):
                if trial and merit(trial.residuals) <= before + slack - _SUFFICIENT * length * promised:
                    return length, trial
    return None
