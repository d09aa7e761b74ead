"""A few steps of a model, each set to show one way in which a coupling goes wrong."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from assim.coupling.function import Function
from assim.coupling.model import Model
from assim.errors import InputError, RunError
from assim.linalg.differences import DOUBLE_EPSILON, SINGLE_EPSILON
from assim.problem.assembly import Assembled
from assim.problem.augmented import Augmented
from assim.problem.system import System
from assim.state.member import Memory
from assim.state.times import Times
from assim.support.arrays import Array

STEPS = 3  # What a model forgets may take a step to show.
_MATTERS = 0.1  # of the members' spread


class Finding(NamedTuple):
    text: str
    warning: str = ""


class Point(NamedTuple):
    """A member at one time."""

    state: Array
    memory: Memory
    number: int = 0


@dataclass
class Bench:
    """Takes the steps, within the bounds, and counts them."""

    system: System
    scale: Array  # (n,), the size of the prior's errors
    seconds: list[tuple[int, float]] = field(default_factory=list)  # each step's time number and duration
    steps: int = 0

    @property
    def depth(self) -> int:
        return min(STEPS, len(self.system.times) - 1)

    def clipped(self, states: Array) -> Array:
        return self.system.bounds.clip(states, range(states.shape[-1])) if self.system.bounds else states

    def start(self, state: Array, number: int = 0) -> Point:
        return Point(state, next(iter(self.system.first_memories(range(number, number + 1))), b""), number)

    def step(self, point: Point, k: int, last: bool = False) -> Point:
        system, started = self.system, time.perf_counter()
        self.steps += 1
        moved = system.move(
            self.clipped(point.state[None]), [point.memory] if system.memories else [], k, point.number, last=last
        )
        self.seconds.append((k, time.perf_counter() - started))
        return Point(moved.states[0], next(iter(moved.memories), b""), point.number)

    def once(self, state: Array, number: int = 0) -> Array:
        return self.step(self.start(state, number), 1, last=True).state

    def path(self, point: Point, depth: int) -> list[Point]:
        """At the times from 0 to `depth`."""
        points = [point]
        for k in range(1, depth + 1):
            points.append(self.step(points[-1], k, last=k == depth))
        return points

    def difference(self, first: Array, second: Array) -> str:
        """Where two results differ by more than rounding, if they do."""
        single = np.array_equal(first, first.astype(np.float32))
        rounding = 4 * (SINGLE_EPSILON if single else DOUBLE_EPSILON) * np.abs(first) + 1e-9 * self.scale
        gaps = np.abs(first.astype(float) - second)
        element = int(np.argmax(gaps * (gaps > rounding)))
        return f"{gaps[element]:.2g} in {self.system.layout.describe(element)}" if (gaps > rounding).any() else ""

    def field_sizes(self, values: Array) -> Array:
        """For each element (n,), the root mean square of `values` (..., n) over its field."""
        sizes = np.zeros(len(self.scale))
        for own in self.system.layout.fields.values():
            sizes[own.span] = np.sqrt(np.mean(np.square(values[..., own.span], dtype=float)))
        return sizes


def repeating(bench: Bench, start: Point, first: Array) -> Finding:
    if not (gap := bench.difference(first, bench.once(start.state))):
        return Finding("one state gives one result")
    return Finding(
        f"no: two results differ by {gap}",
        "The model gives two results for one state. Runs won't repeat, and 4DVAR will fail. Draw any noise from an "
        "argument rng, and keep what it remembers in an argument restart.",
    )


def randomness(bench: Bench, start: Point, first: Array) -> Finding:
    """For a model that gets `member` or `rng`, and is known to repeat."""
    other = bench.step(start._replace(number=1), 1, last=True).state
    if gap := bench.difference(first, other):
        return Finding(f"a member repeats its result, and another differs by {gap}")
    if not bench.system.model.traits.draws:
        return Finding("the member's number does not change the first step")
    return Finding("it takes rng, but two members get the same first step, so that adds no spread there")


def restarts(bench: Bench, alone: Sequence[Point], other: Point) -> Finding:
    """A member must get what it got `alone`, with an `other` one's steps in between, and from a copy of its restart."""
    traits, depth = bench.system.model.traits, bench.depth
    if depth < 2:
        return Finding("not tried: the problem has one step")
    if traits.live:
        remedy = "Its instances share something: leave out process=False, and give it a folder."
    else:
        remedy = f"Keep all that it remembers in {'its' if traits.remembers else 'an argument'} restart."

    def fault(how: str, what: str) -> Finding:
        return Finding(
            f"{how}, a member {what}",
            f"The model remembers something outside the member: {how}, a member {what}. Members would get each "
            f"other's history. {remedy}",
        )

    own, how = alone[0], "with another's steps in between"
    for k in range(1, depth + 1):
        try:
            own = bench.step(own, k, last=k == depth)
            other = bench.step(other, k, last=k == depth - 1) if k < depth else other
        except (RunError, InputError) as error:
            return fault(how, f"fails ({str(error).rstrip('.')})")
        if gap := bench.difference(alone[k].state, own.state):
            return fault(how, f"differs by {gap}")
    if traits.live:
        return Finding("instances are independent; they can't be copied or saved")
    for k in range(depth, 1, -1):
        how = "when a step is taken again from a copy"
        try:
            if gap := bench.difference(alone[k].state, bench.step(alone[k - 1], k, last=True).state):
                return fault(how, f"differs by {gap}")
        except RunError as error:
            return fault(how, f"fails ({str(error).rstrip('.')})")
    return Finding("members can be interleaved, copied and stepped again")


def _with_one_long_step(problem: Assembled, system: System) -> System:
    times = Times(system.times.values[[0, 2]])
    stated = problem.stated.model
    model = (stated if isinstance(stated, Model) else Function(stated)).bind(problem.fields, times, problem.roles)
    model = replace(system.model, model=model) if isinstance(system.model, Augmented) else model
    return replace(system, times=times, model=model)


def splitting(bench: Bench, problem: Assembled, alone: Sequence[Point], spread: Array) -> Finding:
    """The first two intervals as one. Only the fields are compared, since an output may be an interval's total."""
    system, size = bench.system, problem.fields.size
    if bench.depth < 2:
        return Finding("not tried: the problem has one step")
    if system.model.ignores_length or system.model.traits.draws:
        return Finding(f"not tried: the model {'takes no dt' if system.model.ignores_length else 'draws noise'}")
    bench.steps += 1
    try:
        long = Bench(_with_one_long_step(problem, system), bench.scale).step(alone[0], 1, last=True).state
    except (InputError, RunError) as error:
        return Finding(f"not compared, since the long one fails: {error}")
    short = alone[2].state
    long[size:] = short[size:]
    if not (gap := bench.difference(short, long)):
        return Finding("two short ones give what one long one gives")
    once = np.concatenate([alone[1].state[:size], short[size:]])
    if system.times.is_regular() and not bench.difference(once, long):
        return Finding("the model ignores dt, which is right only if its own step is the problem's")
    units = np.where(spread > 0, spread, bench.field_sizes(short - alone[0].state))
    part = float(np.max(bench.field_sizes(long - short) / np.where(units > 0, units, np.inf)))
    text = f"two short ones and one long one differ by {gap}, up to {part:.2g} of the spread"
    warning = (
        f"Two short steps and one long one differ by {part:.2g} of the members' spread. The model may lose something "
        "between calls that belongs in restart, misread t or dt, or take too long a step of its own."
    )
    return Finding(text, warning if part > _MATTERS else "")


def prior_members(bench: Bench, members: Sequence[Point]) -> tuple[Finding, list[list[Point]]]:
    """Also returns the paths of those that get through."""
    paths, reasons = [], []
    for member in members:
        try:
            paths.append(bench.path(member, min(bench.depth, 2)))
        except RunError as error:
            reasons.append(str(error))
    if not reasons:
        return Finding(f"all {len(members)} that were tried ran"), paths
    text, allowed = f"{len(reasons)} of {len(members)} failed", bench.system.max_failures
    warning = (
        f"{len(reasons)} of {len(members)} members of the prior failed, but max_failures is {allowed:g}. Narrow the "
        f"prior, give it bounds or a transform, or raise max_failures. The first: {reasons[0]}"
    )
    return Finding(text, warning if len(reasons) > allowed * len(members) else ""), paths


def seconds_together(bench: Bench, states: Array, first: Array) -> float:
    """For each of the `states`, in a model that takes them at once. The first one alone gave `first`."""
    system, started = bench.system, time.perf_counter()
    bench.steps += len(states)
    together = system.advance(bench.clipped(states), 1, 0)
    if not np.allclose(together[0], first, rtol=1e-5, atol=1e-6 * np.abs(first).max()):
        raise InputError("The model's result for one member depends on the others. Members lie along the first axis.")
    return (time.perf_counter() - started) / len(states)
