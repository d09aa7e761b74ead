"""The linearized window as an operator with a transpose, and the solves that need no run of the model.

With J the map from all whitened errors to all whitened rows, a damped step s and a posterior draw u solve

    ((1 + gamma^2) I + J'J) s = J'd - v        (I + J'J) u = a + J'b, for standard normal a and b.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from assim.coupling.model import LinearStep
from assim.errors import InputError
from assim.linalg.cg import conjugate_gradients
from assim.linalg.preconditioned import Deflation, solve_rows
from assim.methods.precision import Precision
from assim.methods.variational.responses import Room, as_step, respond
from assim.methods.variational.trajectory import Linearized, Step
from assim.problem.system import System
from assim.problem.whole_runs import by_time
from assim.support.arrays import Array
from assim.support.random import Stream

_LANCZOS_VALUES, _LANCZOS_VECTORS = 2**25, 60
_MOST_ITERATIONS = 2000
# The Hessian is at least I, so a residual bounds the error in posterior standard deviations.
_STEP_RESIDUAL = 0.02
_DRAW_RESIDUAL = 0.08  # for each unknown
_COSTLY = 100_000  # unknowns, from which a further iteration costs less than a closer solve
_DIFFERENCED = 20_000  # the most elements for which an operator's Jacobian is taken by differences


class Misfit(NamedTuple):
    """By how much a linear model misses a run's increments, as a part of their size."""

    typical: float
    worst: float  # in any one element


class Draws(NamedTuple):
    squares: Array  # (K, n), summed over them
    kept: Array  # (times, r, n): the increments of those that become members, at the last time or at all
    prior_squares: Array  # (n,), at the last time, had there been no rows
    solved: bool


def has_transpose(system: System) -> bool:
    """Whether the operator's comes at a cost that is linear in the state, or small."""
    batches = filter(None, (system.batches[k] for k in system.observed_times().tolist()))
    return system.layout.size <= _DIFFERENCED or all(
        own.operator.linear or own.operator.has_jacobian for own in batches
    )


@dataclass(frozen=True)
class Tangents:
    problem: Linearized
    steps: list[LinearStep]  # of each interval
    seen: list[Any]  # each time's H' as a sparse matrix, or None

    @classmethod
    def of(cls, problem: Linearized, precision: Precision, steps: list[LinearStep]) -> "Tangents":
        system, moves = problem.system, precision.moves(problem.system)[None]
        seen = [
            batch and system.jacobian(state, k, partial(precision.operator_reach, system, state, k, moves))
            for k, (batch, state) in enumerate(zip(system.batches, problem.about.states, strict=True))
        ]
        return cls(problem, steps[: len(seen) - 1], seen)

    def path(self, controls: Array) -> Iterator[Array]:
        """Each time's increments (r, n), for those of the `controls` (r, unknowns)."""
        system = self.problem.system
        states = np.zeros((len(controls), system.layout.size))
        for k, part in enumerate(by_time(system, controls)):
            states = self.steps[k - 1].forward(states) if k else states
            states = states + root.colour(part) if (root := system.error(k)) else states
            yield states

    def forward(self, controls: Array) -> Array:
        """J s (r, m)."""
        problem, parts = self.problem, [np.zeros((len(controls), 0))]
        for k, states in enumerate(self.path(controls)):
            if batch := problem.system.batches[k]:
                parts.append(batch.error.whiten((self.seen[k] @ states.T).T) * problem.about.scales[k])
        return np.hstack(parts)

    def backward(self, rows: Array) -> Array:
        """J'd (r, unknowns)."""
        system, about, parts = self.problem.system, self.problem.about, []
        pull = np.zeros((len(rows), system.layout.size))
        own = np.split(rows, np.cumsum([len(part) for part in about.innovations])[:-1], axis=1)
        for k in reversed(range(len(own))):
            if batch := system.batches[k]:
                pull = pull + (self.seen[k].T @ batch.error.whiten_transpose(own[k] * about.scales[k]).T).T
            parts += [root.transpose(pull)] if (root := system.error(k)) else []
            pull = self.steps[k - 1].backward(pull) if k else pull
        return np.hstack(parts[::-1])

    def _hessian(self, gamma: float, rows: Array) -> Array:
        product = self.backward(self.forward(rows))
        product += (1 + gamma**2) * rows
        return product

    def _explored(self, gamma: float, rhs: Array, tolerance: float) -> tuple[Array, Deflation]:
        """A first solution, and the preconditioner, from as many Lanczos vectors as may be kept."""
        apply, count = partial(self._hessian, gamma), min(_LANCZOS_VECTORS, _LANCZOS_VALUES // len(rhs))
        try:
            krylov = conjugate_gradients(lambda row: apply(row[None])[0], rhs, iterations=count, tolerance=tolerance)
            return krylov.solution, Deflation.of(apply, krylov)
        except InputError:  # Errors grow so much in the window that the Hessian is singular to rounding.
            return np.zeros(len(rhs)), Deflation(np.zeros((0, len(rhs))), np.zeros(0))

    def step(self, gamma: float) -> tuple[Step, float, float]:
        """With the residual that is left, and the decrease that it predicts."""
        about = self.problem.about
        pull = self.backward(np.concatenate(about.weighted)[None])[0] - np.concatenate(about.controls)
        norm = float(np.linalg.norm(pull))
        goal = 0.01 * norm if len(pull) > _COSTLY else min(1e-3 * norm, _STEP_RESIDUAL * max(1, len(pull) ** 0.5 / 30))
        start, deflation = self._explored(gamma, pull, goal / (norm or 1.0) or 1.0)
        found, left = solve_rows(
            partial(self._hessian, gamma), pull[None], start[None], deflation, goal, _MOST_ITERATIONS
        )
        step = as_step(self.problem, found[0], self.forward(found)[0], np.vstack(list(self.path(found))))
        whole = Step(step.states, step.controls, step.response, norm)
        return whole, 0.0 if left[0] <= goal else float(left[0]), float(pull @ found[0]) / 2

    def deflation(self, stream: Stream) -> Deflation:
        """For the draws."""
        return self._explored(
            0.0, self.backward(stream.normal(range(1), self.problem.system.observation_count))[0], 1e-8
        )[1]

    def draws(self, deflation: Deflation, stream: Stream, rows: range, members: int, all_times: bool) -> Draws:
        """Posterior increments, from the problem solved again with perturbed errors and rows."""
        system = self.problem.system
        prior = stream.at("errors").normal(rows, int(system.noise_ranks().sum()))
        # Solving for the change from the prior's draw leaves what no row sees exactly as it is.
        rhs = self.backward(stream.at("rows").normal(rows, system.observation_count) - self.forward(prior))
        goal = _DRAW_RESIDUAL * min(prior.shape[1], system.observation_count) ** 0.5
        change, left = solve_rows(partial(self._hessian, 0.0), rhs, 0 * rhs, deflation, goal, _MOST_ITERATIONS)
        squares, kept, count = np.empty(self.problem.about.states.shape), [], max(members - rows.start, 0)
        for k, states in enumerate(self.path(prior + change)):
            squares[k] = np.einsum("ij,ij->j", states, states)
            kept += [states[:count]] if all_times or k == len(squares) - 1 else []
        for unobserved in self.path(prior):
            free = np.einsum("ij,ij->j", unobserved, unobserved)
        return Draws(squares, np.array(kept), free, bool((left <= goal).all()))

    def misfit(self, run: tuple[Array, Array], scale: Array) -> Misfit:
        """Against a `fresh_run`."""
        controls, path = run
        units, typical, worst = np.where(scale > 0, scale, np.inf), 0.0, 0.0
        for predicted, actual in zip(self.path(controls), path, strict=True):
            missed, actual = np.abs(predicted - actual) / units, np.abs(actual) / units
            if size := float(np.sqrt(np.mean(actual**2))):
                typical = max(typical, float(np.sqrt(np.mean(missed**2))) / size)
                worst = max(worst, float(np.max(missed / (actual + size))))
        return Misfit(typical, worst) if path.any() and np.isfinite(typical) else Misfit(np.inf, np.inf)


def fresh_controls(system: System, stream: Stream) -> Array:
    return stream.normal(range(1), int(system.noise_ranks().sum()))


def fresh_run(problem: Linearized, stream: Stream) -> tuple[Array, Array]:
    """Random increments (1, unknowns) of the controls, and those of the states (K, 1, n), by the model itself."""
    system = problem.system
    controls = fresh_controls(system, stream)
    path = np.zeros((len(system.times), 1, system.layout.size))
    found = respond(problem, controls, 0, Room.none(), path)
    return controls, 0 * path if found.failures else path
