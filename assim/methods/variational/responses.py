"""Finite differences through the whole window, and the damped step within the span of their directions.

They follow every path by which an error reaches an observation, those through a model's restart included.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from assim.engine.base import Handle
from assim.engine.ensemble import Blocks
from assim.errors import RunError
from assim.linalg.gain import Gain
from assim.linalg.least_distance import least_distance
from assim.methods.base import Context
from assim.methods.failures import naming_the_option
from assim.methods.variational.point import Point, Subproblem
from assim.methods.variational.trajectory import Linearized, Step, Trajectory, build, pinned, steered
from assim.problem.system import Failure, System
from assim.problem.whole_runs import by_time, run_through
from assim.support.arrays import Array

_WATCHED_WITHIN = 30.0  # errors, of a bound


@dataclass(frozen=True)
class Room:
    """How far some elements, at some times, may move before they meet a bound."""

    times: Array
    elements: Array
    lower: Array
    upper: Array
    scale: Array  # of their errors

    @classmethod
    def none(cls) -> "Room":
        return cls(np.zeros(0, int), np.zeros(0, int), np.zeros(0), np.zeros(0), np.zeros(0))

    @classmethod
    def of(cls, context: Context, point: Point, most: int) -> "Room":
        """For the `most` that are nearest to one. If more lie on one, only parameters count."""
        return context.call(cls._about, point.handle, most) if context.system.bounds else cls.none()

    @classmethod
    def _about(cls, system: System, point: Trajectory, most: int) -> "Room":
        assert system.bounds
        lower, upper = (ends - point.states for ends in system.bounds.vectors(system.layout.size))
        own = np.array([steered(system, k) for k in range(len(point.states))])
        distance = np.where(own, np.minimum(-lower, upper) / np.where(own, system.error_scale, 1.0), np.inf)
        if np.count_nonzero(distance < 1e-6) > most:
            distance[:, : system.produced] = np.inf
        near = np.flatnonzero(distance < _WATCHED_WITHIN)
        places = np.unravel_index(np.sort(near[np.argsort(distance.flat[near], kind="stable")[:most]]), distance.shape)
        return cls(places[0], places[1], lower[places], upper[places], system.error_scale[places[1]])


class Responses(NamedTuple):
    """For r directions. Those whose run failed have zeros."""

    observed: Array  # J s (r, m)
    watched: Array  # the increments (r, w) of a `Room`'s elements
    failures: list[Failure]

    @classmethod
    def joined(cls, parts: Sequence["Responses"]) -> "Responses":
        observed, watched, failures = zip(*parts, strict=True)
        return cls(np.vstack(observed), np.vstack(watched), [failure for part in failures for failure in part])

    def lost(self) -> list[int]:
        return [failure.member for failure in self.failures]


def off_the_bounds(context: Context, problem: Subproblem, margins: Handle) -> Subproblem:
    """With a `base` that has these `margins` (n,) to move in. A run that is clipped would give no derivative."""
    if not lacks_room(context, problem.about, margins):
        return problem
    context.count_runs(1)
    base = Point.of(context.engine, context.task(build, None, problem.about.part("controls"), margins))
    return replace(problem, base=base.handle)


def lacks_room(context: Context, point: Point, margins: Handle) -> bool:
    return context.system.bounds is not None and bool(context.call(_lacks_room, point.handle, margins))


def _lacks_room(system: System, point: Trajectory, margins: Array) -> bool:
    return not np.array_equal(system.with_room(point.states, margins), point.states)


def respond(problem: Linearized, steps: Array, first: int, room: Room, path: Array | None = None) -> Responses:
    """For rows `steps` of control increments, numbered from `first`. A `path` (K, r, n) gets those of the states."""
    system, about, base = problem.system, problem.about, problem.base or problem.about
    tau, parts = problem.tau * np.sqrt(problem.scale), by_time(system, steps)
    edges = np.cumsum([0, *map(len, about.innovations)])
    observed, watched = np.zeros((len(steps), edges[-1])), np.zeros((len(steps), len(room.times)))

    def visit(states: Array, k: int, rows: slice) -> Array:
        if (root := system.error(k)) and not system.bounds:
            states = states + root.colour(about.controls[k] + tau * parts[k][rows])
        elif system.bounds:  # What clipping did to the base is done to all runs alike.
            change = states - base.forecasts[k] + (root.colour(tau * parts[k][rows]) if root else 0)
            states = base.states[k] + change * ~pinned(system, about, k)
            watched[rows, room.times == k] = (states - base.states[k])[:, room.elements[room.times == k]] / tau
        change = base.innovations[k] - system.innovations(states, k, first + rows.start)
        observed[rows, edges[k] : edges[k + 1]] = change * (about.scales[k] / tau)
        if path is not None:
            path[k, rows] = (states - base.states[k]) / tau
        return states

    starts = np.tile(system.background.astype(float), (len(steps), 1))
    try:
        _, failures = run_through(system, starts, visit, first, system.max_failures > 0)
    except RunError as error:
        raise naming_the_option(error, system) from error.__cause__
    lost = [failure.member - first for failure in failures]
    observed[lost], watched[lost] = 0, 0
    return Responses(observed, watched, failures)


def start_responses(context: Context, space: Handle, steps: Blocks, room: Room, first: int = 0) -> list[Handle]:
    """`respond`, for each block."""
    context.count_runs(steps.members)
    intervals = len(context.system.times) - 1
    return context.pace.map(_respond, steps.members, space, first, room, blocks=[steps.parts], steps=intervals)


def responses_to(context: Context, space: Handle, steps: Handle, count: int, room: Room, first: int = 0) -> Responses:
    """To these `count` rows, which one worker or the driver holds."""
    blocks = Blocks.cut(context.engine, steps, count, int(context.system.noise_ranks().sum()))
    return Responses.joined(context.engine.fetch(start_responses(context, space, blocks, room, first)))


def _respond(problem: Linearized, first: int, room: Room, rows: range, steps: Array) -> Responses:
    return respond(problem, steps, first + rows.start, room)


def unit_steps(system: System, controls: Array) -> Array:
    """A row for each of these `controls`, which moves it alone."""
    return (controls[:, None] == np.arange(system.noise_ranks().sum())).astype(float)


def size_of(rows: Array) -> Array:
    """What to divide each row by to make it as large as a member's perturbation."""
    sizes = np.sqrt(np.mean(rows**2, axis=-1, keepdims=True))
    return np.where(sizes > 0, sizes, 1.0)


def as_step(problem: Linearized, controls: Array, response: Array, states: Array | None = None) -> Step:
    """From all times' increments of the controls, and of the whitened observations, in turn."""
    system, edges = problem.system, np.cumsum([len(part) for part in problem.about.innovations])[:-1]
    states = np.zeros(problem.about.states.shape) if states is None else states
    return Step(states, by_time(system, controls), np.split(response, edges), bounded=system.bounds is not None)


def follow(problem: Linearized, step: Array, expected: Array, size: float) -> Step:
    """With its states and response from a run of its own, along `step` / `size`. If that fails, the `expected` one."""
    path = np.zeros((len(problem.about.states), 1, problem.system.layout.size))
    try:
        found = respond(problem, step[None] / size, 0, Room.none(), path)
    except RunError:
        return as_step(problem, step, expected)
    return (
        as_step(problem, step, expected)
        if found.failures
        else as_step(problem, step, size * found.observed[0], size * path[:, 0])
    )


def damped_minimum(along: Array, responses: Responses, misfits: Array, variance: float, room: Room) -> Array:
    """The coefficients z (r,) on orthonormal directions U, given U v and their `responses`, for

        min over z of |d - J U'z|^2 + |v + U'z|^2 + gamma^2 |z|^2, within the `room`.

    With the `variance` a = 1 / (1 + gamma^2), the last two terms are the prior z ~ N(-a U v, a I), so the free minimum
    is that prior's Kalman update. The one within the room is nearest to it in the posterior's metric.
    """
    prior_mean, spread = -variance * along, np.sqrt(variance)
    gain = Gain.of(spread * responses.observed)
    free = prior_mean + spread * gain.mean(misfits - prior_mean @ responses.observed)
    moves = free @ responses.watched
    if ((room.lower <= moves) & (moves <= room.upper)).all():
        return free
    rows = spread * gain.contract(responses.watched).T
    limits = np.concatenate([room.lower - moves, moves - room.upper])
    finite = np.isfinite(limits)
    return free + spread * gain.contract(least_distance(np.vstack([rows, -rows])[finite], limits[finite]))
