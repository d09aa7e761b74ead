"""A window that takes in a few more times at each iteration, so that a chaotic model stays nearly linear in it."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from assim.methods.base import Context
from assim.methods.variational.point import Point
from assim.methods.variational.trajectory import Trajectory, try_build
from assim.problem.system import System
from assim.problem.whole_runs import by_time
from assim.support.arrays import Array
from assim.support.random import Stream

_BENT = 0.2  # the second difference of two runs from the prior, over their first
_FEWEST_STAGES = 4  # if those runs fail


@dataclass(frozen=True)
class Growing:
    path: Point  # through all times. After `last`, the model runs freely.
    last: int
    stride: int

    @classmethod
    def of(cls, context: Context, free_run: Point, iterations: int) -> "Growing | None":
        """None if the whole window is linear enough. It is whole after half of the `iterations`."""
        system, intervals = context.system, free_run.times - 1
        if intervals < 2 or iterations < 2 or not system.observation_count:
            return None
        stride = max(_linear_for(context, free_run), math.ceil(intervals / (iterations // 2 + 1)))
        last = max(stride, int(system.observed_times()[0]))
        return cls(free_run, last, stride) if last < intervals else None

    def part(self, context: Context) -> tuple[Context, Point]:
        """The problem up to `last`, and the path in it."""
        point = Point.of(context.engine, context.engine.submit(_cut_off, self.path.handle, self.last))
        return replace(context, system=_up_to(context.system, self.last), shared=context.task(_up_to, self.last)), point

    def continued(self, context: Context, point: Point) -> Point | None:
        """A `point` of the part, run on through all times. None if the model fails."""
        context.tally.steps += self.path.times - point.times
        (whole,) = Point.among(context.engine, [context.task(_continued, point.handle)])
        return whole if isinstance(whole, Point) else None


def _cut_off(path: Trajectory, last: int) -> Trajectory:
    kept = slice(last + 1)
    return Trajectory(path.states[kept], path.controls[kept], path.forecasts[kept], path.innovations[kept], path.huber)


def _up_to(system: System, last: int) -> System:
    return system.window(0, last, system.background, system.background_error, None)


def _continued(system: System, point: Trajectory) -> Trajectory | None:
    rest = system.window(len(point.states) - 1, len(system.times) - 1, point.states[-1], None, point.memory)
    tail = try_build(rest, None, [np.zeros(rank) for rank in rest.noise_ranks()])
    if not isinstance(tail, Trajectory):
        return None
    return replace(
        tail,
        states=np.vstack([point.states, tail.states[1:]]),
        controls=[*point.controls, *tail.controls[1:]],
        forecasts=np.vstack([point.forecasts, tail.forecasts[1:]]),
        innovations=[*point.innovations, *tail.innovations[1:]],
    )


def _linear_for(context: Context, free_run: Point) -> int:
    """For how many intervals two runs with opposite errors stay opposite."""
    context.tally.steps += 2 * (free_run.times - 1)
    runs = [context.task(_with_errors, context.stream.at("linear"), sign, lane=int(sign > 0)) for sign in (1, -1)]
    return int(context.call(_first_bent, free_run.part("states"), runs))


def _with_errors(system: System, stream: Stream, sign: int) -> Any:
    errors = stream.normal(range(1), int(system.noise_ranks().sum()))[0]
    return try_build(system, None, by_time(system, sign * errors))


def _first_bent(system: System, centre: Array, runs: list[Any]) -> int:
    if not all(isinstance(run, Trajectory) for run in runs):
        return math.ceil((len(centre) - 1) / _FEWEST_STAGES)
    units = np.where(system.error_scale > 0, system.error_scale, np.inf)
    up, down = ((run.states - centre) / units for run in runs)
    bent = np.linalg.norm(up + down, axis=1) > _BENT * np.linalg.norm(up - down, axis=1)
    return max(int(bent.argmax()), 1) if bent.any() else len(centre) - 1
