"""A model's own tangent and adjoint, as the linear steps of a window."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from assim.coupling.checked import checked
from assim.coupling.model import LinearStep
from assim.errors import InputError
from assim.methods.variational.trajectory import Linearized
from assim.problem.system import System
from assim.support.arrays import Array
from assim.support.random import Stream

_MISMATCH = 1e-3  # Single precision stays below it.


@dataclass(frozen=True)
class _Checked:
    step: LinearStep
    system: System
    k: int

    def _call(self, function: Callable[[Array], Array], rows: Array, what: str) -> Array:
        system = self.system
        return checked(
            function, rows, None, what, lambda: f"at time {system.times.label(self.k - 1)}", system.layout.describe
        )

    def forward(self, rows: Array) -> Array:
        return self._call(self.step.forward, rows, "The tangent")

    def backward(self, rows: Array) -> Array:
        return self._call(self.step.backward, rows, "The adjoint")


def own_steps(problem: Linearized, scale: Array) -> list[LinearStep]:
    """Each is checked by <M'a, b> = <a, M'^T b>, for a random a of this `scale` (n,), and b along M'a."""
    system, units, steps = problem.system, np.where(scale > 0, scale, 1.0), list[LinearStep]()
    for k, state in enumerate(problem.about.states[:-1], 1):
        steps.append(step := _Checked(system.model.linearized(state, system.times.interval(k)), system, k))
        first, weights = Stream(0).at(k).normal(range(2), len(state))[:, None]
        moved = step.forward(first * units) / units
        second = moved * (1 + weights)
        ahead, back = float(np.vdot(moved, second)), float(np.vdot(first * units, step.backward(second / units)))
        if abs(ahead - back) > _MISMATCH * np.linalg.norm(moved) * np.linalg.norm(second):
            raise InputError(
                f"The model's adjoint is not the transpose of its tangent at time {system.times.label(k - 1)}: two "
                f"inner products that should be equal are {ahead:.6g} and {back:.6g}. Correct it, or leave it out."
            )
    return steps
