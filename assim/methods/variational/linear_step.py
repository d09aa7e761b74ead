"""LM steps from a linear model of the whole window: a regressed one, or the model's own tangent and adjoint."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from assim.engine.base import Handle
from assim.engine.held import Held, Pieces
from assim.errors import InputError
from assim.methods.base import Context
from assim.methods.variational.adjoint import own_steps
from assim.methods.variational.ahead import Ahead
from assim.methods.variational.base import NEAR, Solved
from assim.methods.variational.drawn_posterior import Drawn
from assim.methods.variational.exact import exact_step
from assim.methods.variational.plan import Plan, is_small
from assim.methods.variational.point import Subproblem
from assim.methods.variational.reduced import reduced_about
from assim.methods.variational.regression import Pattern, fit_by_interval, fit_to_runs
from assim.methods.variational.tangents import Misfit, Tangents, fresh_run
from assim.methods.variational.trajectory import Step
from assim.support.arrays import Array
from assim.support.random import Stream

_UNCHANGED = 1e-4  # A fit that still predicts as well as this is kept.
_SURE = 0.005  # Where a pattern leaves out a weak but global coupling, a random run shows little of its effect.
_WRONG_TANGENT = 0.2
_FIRST_DRAWS = 12
_CLOSE = 0.1  # the step in each unknown's posterior standard deviations, on average, below which they are drawn
_SLOWEST = 0.98
_USUAL_RATE = 0.8  # Each later step is taken to be at least this part of the one before, as in a nearly flat valley.


class InnerSolve(NamedTuple):
    """As `Tangents.step` gives it."""

    step: Handle
    residual: float
    gain: float


@dataclass(frozen=True)
class Window:
    """A `plan`'s linear model about one point."""

    context: Context
    problem: Subproblem
    precision: Handle
    plan: Plan
    pattern: Handle  # None for the model's own derivatives
    tangents: Handle = None

    @classmethod
    def of(cls, context: Context, problem: Subproblem, precision: Handle, plan: Plan) -> "Window":
        pattern = None if plan.slots is None else context.task(Pattern.of, plan.slots, plan.scale and plan.scale.handle)
        return cls(context, problem, precision, plan, pattern)

    @property
    def space(self) -> Handle:
        return self.problem.space

    @property
    def _scale(self) -> Handle:
        return self.plan.scale and self.plan.scale.handle

    @property
    def covers(self) -> bool:
        """Whether the fit reaches the last time."""
        return self.plan.fit is not None and len(self.plan.fit.parts) >= len(self.context.system.times) - 1

    def with_fit(self, fit: Pieces | None) -> "Window":
        engine = self.context.engine
        if fit is None:
            steps = engine.derive(0, own_steps, self.space, self._scale)
        else:
            steps = engine.derive(0, Pattern.steps, self.pattern, fit.parts)
        tangents = engine.submit(Tangents.of, self.space, self.precision, steps)
        return replace(self, plan=replace(self.plan, fit=fit), tangents=tangents)

    def _fresh_run(self, stream: Stream, begun: Handle = None) -> Handle:
        self.context.count_runs(1)
        return begun or self.context.engine.submit(fresh_run, self.space, stream.at("fresh"), lane=-1)

    def _validated(self, run: Handle) -> "Window":
        engine = self.context.engine
        misfit: Misfit = engine.ask(Tangents.misfit, self.tangents, run, self._scale)
        return replace(self, plan=replace(self.plan, misfit=misfit))

    def linearized(self, stream: Stream) -> "Window":
        """With the derivatives at this point, compared with a fresh run through the whole window."""
        plan = self.plan
        ahead = Ahead.taken(self.problem, stream)
        run = self._fresh_run(stream, ahead.fresh)
        if plan.kind == "adjoint":
            own = self.with_fit(None)._validated(run)
            if own.plan.misfit.typical > _WRONG_TANGENT:
                raise InputError(
                    f"The model's tangent misses a perturbed run of the model by {own.plan.misfit.typical:.0%}. "
                    "Correct it, or leave it out. If the model is rough, choose jacobian='ensemble'."
                )
            return own
        if self.covers and plan.misfit.typical < _UNCHANGED:  # The model may be linear.
            kept = self.with_fit(plan.fit)._validated(run)
            if kept.plan.misfit.typical < _UNCHANGED:
                return kept
        fit = fit_by_interval(self.problem, self.pattern, plan.fit, plan.samples, stream, ahead.steps)
        return self.with_fit(fit)._validated(run)

    def learnt_from(self, runs: list[Handle], members: int, stream: Stream) -> "Window":
        """From an ensemble step's `runs` through the whole window."""
        fit = fit_to_runs(self.context, self.pattern, runs, self.plan.fit, members)
        return self.with_fit(fit)._validated(self._fresh_run(stream))

    def inner_solve(self, gamma: float) -> InnerSolve:
        engine = self.context.engine
        task = engine.submit(Tangents.step, self.tangents, gamma)
        return InnerSolve(engine.item(task, 0), *engine.get(engine.item(task, slice(1, None))))

    def reduced(self) -> Handle:
        """For a small state."""
        steps = self.context.engine.attribute(self.tangents, "steps")
        return reduced_about(self.context, self.problem.about, self.precision, steps)

    def step(self, gamma: float, whole: bool, overshooting: bool) -> Solved:
        """With the distance that it leaves, if the window is `whole`."""
        context, plan = self.context, self.plan
        row = {"tau": self.problem.tau, "members": plan.samples, "jacobian_error": plan.misfit.typical}
        if plan.kind == "regressed" and is_small(context.system):
            step, _, gap, *_ = exact_step(context, self.reduced(), self.problem.about, gamma)
            return Solved(step, row, (math.sqrt(2 * gap) + doubt_of(plan)) ** 2 / 2, plan=plan)
        solved = self.inner_solve(gamma)
        plan, left = self.distance_after(solved, gamma, overshooting) if whole else (plan, math.inf)
        if left <= 0.8 * NEAR and gamma < 1:  # Damping would only keep the last step short.
            solved = self.inner_solve(0.0)
        return Solved(solved.step, row, left**2 / 2, plan=plan, by_variable=True)

    def distance_after(self, solved: InnerSolve, gamma: float, overshooting: bool = False) -> tuple[Plan, float]:
        """How far a variable may still lie from the minimum, after this step.

        Steps that are `overshooting`, as those do that the regression's own error drives, add up to no more than one.
        """
        context, plan, system = self.context, self.plan, self.context.system
        # The Hessian is at least I, so damping hides at most the factor 1 + gamma^2.
        length = math.sqrt(2 * max(solved.gain, 0.0) * (1 + gamma**2))
        close = length < _CLOSE * math.sqrt(min(system.noise_ranks().sum(), system.observation_count))
        if length > 0.1 * NEAR and close and plan.spreads is None:
            drawn = Drawn.of(context, self.tangents, 0, context.stream.at("distance"), _FIRST_DRAWS)
            plan = replace(plan, spreads=Held(context.engine, drawn.spreads))
        if plan.spreads is not None:
            length = min(length, (1 + gamma**2) * context.engine.ask(_largest, solved.step, plan.spreads.handle))
        rate = min(max(length / plan.length if plan.length else 0.0, _USUAL_RATE), _SLOWEST)
        later = 1.0 if overshooting else rate / (1 - rate)
        return replace(plan, length=length), later * length + solved.residual + doubt_of(plan)


class Assistant:
    """Regresses on an ensemble step's runs, and suggests the step that the regression would take."""

    def __init__(self, window: Window, members: int, stream: Stream) -> None:
        self._window, self._members, self._stream = window, members, stream

    def __call__(self, runs: list[Handle]) -> Handle:
        self._window = self._window.learnt_from(runs, self._members, self._stream)
        self._solved = self._window.inner_solve(self._window.problem.gamma)
        return self._window.context.engine.derive(0, _as_direction, self._solved.step)

    def distance(self, whole: bool) -> tuple[Plan, float]:
        """As `Window.distance_after`, where the regression is good enough to tell."""
        window = self._window
        if not whole or window.context.system.bounds or doubt_of(window.plan) > _SURE:
            return window.plan, math.inf
        return window.distance_after(self._solved, window.problem.gamma)


def doubt_of(plan: Plan) -> float:
    """The distance, in posterior standard deviations, that the linear model's own error may hide."""
    return max(2 * plan.misfit.typical, plan.misfit.worst / 4) if plan.kind != "adjoint" else 0.0


def _as_direction(step: Step) -> Array:
    return np.nan_to_num(np.concatenate(step.controls))[None]


def _largest(step: Step, spreads: Array) -> float:
    resolved = spreads > 1e-7 * spreads.max(axis=0)
    return float(np.max(np.abs(step.states[resolved]) / spreads[resolved], initial=0.0))
