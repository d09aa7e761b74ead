"""The LM step for few unknowns: one run for each gives the whole Jacobian, and so the exact step within the bounds."""

from dataclasses import dataclass, replace

import numpy as np

from assim.engine.base import Handle
from assim.linalg.gain import Gain
from assim.methods.base import Context
from assim.methods.failures import tolerate
from assim.methods.variational.point import Point, Subproblem
from assim.methods.variational.responses import (
    Responses,
    Room,
    as_step,
    damped_minimum,
    follow,
    off_the_bounds,
    responses_to,
)
from assim.methods.variational.trajectory import Linearized, Step, Trajectory, states_are_free
from assim.problem.system import System
from assim.support.arrays import Array

_MOST_WATCHED = 5000


def _lengths(system: System) -> Array:
    """For each control, the step at which some element moves by its scale. It is 0 for one that moves none."""
    scale, lengths = np.where(system.move_scale > 0, system.move_scale, np.inf), [np.zeros(0)]
    for root in filter(None, map(system.error, range(len(system.times)))):
        moves = np.abs(root.rows() / scale).max(axis=1, initial=0.0)
        lengths.append(1 / np.where(moves > 0, moves, np.inf))
    return np.concatenate(lengths)


def _without_states(point: Trajectory) -> Trajectory:
    return replace(point, states=point.states[:, :0].copy(), forecasts=point.forecasts[:, :0].copy(), memory=None)


def outline_of(context: Context, point: Point) -> Trajectory:
    """With few unknowns, the driver takes the controls and the innovations, but no state."""
    outline: Trajectory = context.engine.ask(_without_states, point.handle)
    return outline


@dataclass(frozen=True)
class Secant:
    """A Jacobian that is carried on to later points, and corrected along each step (Broyden's update)."""

    observed: Array  # J' (controls, m), of the plain whitened rows
    controls: Array
    innovations: Array
    measured: bool  # at this very point

    @classmethod
    def of(cls, jacobian: "Jacobian") -> "Secant":
        about = jacobian.about
        observed = np.zeros((len(jacobian.lengths), jacobian.responses.observed.shape[1]))
        observed[jacobian.used] = jacobian.responses.observed / _row_scales(about)
        return cls(observed, np.concatenate(about.controls), np.concatenate(about.innovations), True)

    def moved_to(self, point: Trajectory) -> "Secant":
        controls, innovations = np.concatenate(point.controls), np.concatenate(point.innovations)
        if not (step := controls - self.controls).any():
            return self
        missed = self.innovations - innovations - step @ self.observed
        return Secant(self.observed + np.outer(step / (step @ step), missed), controls, innovations, False)

    def jacobian(self, problem: Subproblem, about: Trajectory) -> "Jacobian":
        """For a point with no bound nearby."""
        lengths = problem.context.call(_lengths)
        used = np.flatnonzero(lengths)
        responses = Responses(self.observed[used] * _row_scales(about), np.zeros((len(used), 0)), [])
        return Jacobian(problem, about, Room.none(), used, responses, lengths)


def _row_scales(point: Trajectory) -> Array:
    return np.concatenate(
        [np.broadcast_to(own, len(rows)) for own, rows in zip(point.scales, point.innovations, strict=True)]
    )


@dataclass(frozen=True)
class Jacobian:
    """About one point. A rejected step needs no new one."""

    problem: Subproblem
    about: Trajectory  # as from `outline_of`
    room: Room
    used: Array  # the controls that it covers
    responses: Responses  # to a unit of each
    lengths: Array  # of all controls

    @classmethod
    def of(cls, context: Context, problem: Subproblem, margins: Handle, members: int, during: str) -> "Jacobian":
        """The runs need these `margins` (n,) to move in."""
        problem, lengths = off_the_bounds(context, problem, margins), context.call(_lengths)
        space, used = problem.space, np.flatnonzero(lengths)
        steps, room = np.diag(lengths)[used], Room.of(context, problem.about, _MOST_WATCHED)
        found, signs = responses_to(context, space, steps, len(steps), room), np.ones(len(used))
        if lost := found.lost():  # The point may lie at the edge of where the model works, so try the other side.
            context.record.failed(found.failures, during)
            again, signs[lost] = responses_to(context, space, -steps[lost], len(lost), room), -1
            found.observed[lost], found.watched[lost] = again.observed, again.watched
            found = found._replace(failures=[own._replace(member=lost[own.member]) for own in again.failures])
            tolerate(context, found.failures, max(members, len(used)), during)
        kept, unit = np.delete(np.arange(len(used)), found.lost()), (signs * lengths[used])[:, None]
        responses = Responses((found.observed / unit)[kept], (found.watched / unit)[kept], found.failures)
        return cls(problem, outline_of(context, problem.about), room, used[kept], responses, lengths)

    def step(self, context: Context, gamma: float) -> tuple[Handle, float]:
        """The damped step, and how far the cost lies above its minimum."""
        problem, about = self.problem, self.about
        controls, misfits = np.concatenate(about.controls), np.concatenate(about.weighted)
        along, observed = controls[self.used], self.responses.observed
        damped, full = (
            damped_minimum(along, self.responses, misfits, variance, self.room)
            for variance in (1 / (1 + gamma**2), 1.0)
        )
        gap = misfits @ (full @ observed) - along @ full - (full @ full + np.sum((full @ observed) ** 2)) / 2
        increments = np.zeros(len(controls))
        increments[self.used] = damped
        size = None
        if states_are_free(context.system) and damped.any():  # Only then are the states' increments of any use.
            size = float(np.linalg.norm(damped / self.lengths[self.used]))
            context.count_runs(1)
        gradient = float(np.linalg.norm(along - observed @ misfits))
        step = context.engine.submit(_step, problem.space, increments, damped @ observed, size, gradient)
        return step, np.inf if self.responses.failures else max(float(gap), 0.0)

    def posterior(self, white: Array) -> Array:
        """Draws (N, controls) of the linearized posterior about the point, from standard normal ones."""
        draws = white.copy()
        if self.responses.observed.size:
            draws[:, self.used] = Gain.of(self.responses.observed).contract(white[:, self.used].T).T
        return draws


def _step(problem: Linearized, controls: Array, response: Array, size: float | None, gradient: float) -> Step:
    """With a `size`, its states come from a run."""
    states = None if size is None else follow(problem, controls, response, size).states
    return replace(as_step(problem, controls, response, states), gradient_norm=gradient)
