"""Beginning the next iteration's runs while the trial point is still being run, on the chance that it is accepted.

A trial is one run, which would leave all other workers idle. The perturbed steps of an interval need only the trial's
state at its start. They are the runs that would be made anyway, so no result depends on this.
"""

from dataclasses import dataclass, field

import numpy as np

from assim.engine.base import Handle
from assim.errors import RunError
from assim.methods.base import Context
from assim.methods.variational.plan import Plan
from assim.methods.variational.point import Subproblem
from assim.methods.variational.regression import Pattern, start_steps
from assim.methods.variational.tangents import fresh_controls
from assim.methods.variational.trajectory import Linearized, Series, Trajectory, if_finite, try_build
from assim.problem.system import Failure, System
from assim.problem.whole_runs import by_time
from assim.support.arrays import Array
from assim.support.random import Stream

LEAST_LANES = 6  # Up to three are kept for single runs.

_Time = tuple[Array, Array] | Failure  # the state and the forecast


@dataclass(frozen=True)
class Ahead:
    stream: Stream | None = None  # of the iteration that it is for
    trial: Handle = None
    steps: dict[int, list[Handle]] = field(default_factory=dict)  # to each time
    fresh: Handle = None  # as from `fresh_run`

    @classmethod
    def begin(cls, context: Context, plan: Plan, controls: Handle, tau: float, stream: Stream, others: int) -> "Ahead":
        """The `others` are the lanes after the first that are taken."""
        assert plan.scale
        engine, pattern = context.engine, context.task(Pattern.of, plan.slots, plan.scale.handle)
        times, steps, lanes = [context.task(_time_after, controls, 0, None)], {}, range(others + 2, engine.lanes)
        fresh = context.task(_perturbed_run, controls, tau, stream.at("fresh"), lane=others + 1)
        for k in range(1, len(context.system.times)):
            start = engine.item(times[-1], 0)
            times.append(context.task(_time_after, controls, k, times[-1]))
            steps[k] = start_steps(context, pattern, start, tau, stream, k, plan.samples, lanes)
        return cls(stream, context.task(_trajectory, controls, times), steps, fresh)

    @classmethod
    def taken(cls, problem: Subproblem, stream: Stream) -> "Ahead":
        """What of the work that was begun serves this iteration. The rest is dropped."""
        context, engine = problem.context, problem.context.engine
        ahead: Ahead = context.ahead.pop() if context.ahead else cls()
        if ahead.stream != stream or not engine.ask(_goes_on_from, problem.about.handle, ahead.trial):
            return cls()
        usable = len(ahead.steps) == problem.about.times - 1 and engine.ask(isinstance, ahead.fresh, Trajectory)
        fresh = engine.submit(_as_fresh_run, problem.space, ahead.fresh, stream.at("fresh")) if usable else None
        return cls(stream, ahead.trial, ahead.steps, fresh)


def _time_after(system: System, controls: Series, k: int, before: _Time | None) -> _Time:
    """One time of `build`, for a model with no bounds and no restart."""
    if isinstance(before, Failure):
        return before
    try:
        forecast = (system.advance(before[0][None], k)[0] if before else system.background).astype(float)
    except RunError as error:
        return Failure.of(error)
    return forecast + (root.colour(controls[k]) if (root := system.error(k)) else 0), forecast


def _trajectory(system: System, controls: Series, times: list[_Time]) -> Trajectory | Failure | None:
    """As `try_build`."""
    if isinstance(times[-1], Failure):
        return times[-1]
    states, forecasts = map(np.array, zip(*times, strict=True))
    try:
        return if_finite(Trajectory(states, list(controls), forecasts, system.path_innovations(states), system.huber))
    except RunError as error:
        return Failure.of(error)


def _perturbed_run(system: System, controls: Series, tau: float, stream: Stream) -> Trajectory | Failure | None:
    increments = by_time(system, fresh_controls(system, stream)[0])
    return try_build(system, None, [own + tau * more for own, more in zip(controls, increments, strict=True)])


def _as_fresh_run(problem: Linearized, run: Trajectory, stream: Stream) -> tuple[Array, Array]:
    return fresh_controls(problem.system, stream), (run.states - problem.about.states)[:, None] / problem.tau


def _goes_on_from(point: Trajectory, trial: Trajectory | Failure | None) -> bool:
    """A growing window has more times than its last trial."""
    return isinstance(trial, Trajectory) and np.array_equal(point.states[: len(trial.states)], trial.states)
