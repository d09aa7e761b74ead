"""4DVAR: the Levenberg-Marquardt loop on a trajectory, for any solver of the linearized problem."""

import math
from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import NonNegativeFloat

from assim.errors import InputError, RunError
from assim.methods.base import NOT_STORED, Context, Method, Outcome
from assim.methods.plausibility import plausible_cost
from assim.methods.precision import Precision, precision_of
from assim.methods.reweighting import MaybeHuber
from assim.methods.variational.growing import Growing
from assim.methods.variational.loop import Damping, Proposal, Search, iterate
from assim.methods.variational.trajectory import (
    Series,
    Step,
    Trajectory,
    build,
    dot,
    pinned,
    states_are_free,
    try_build,
)
from assim.problem.assembly import Assembled
from assim.problem.system import Failure, System
from assim.support.arrays import Array

_START_PASSES = 3
_LONGEST = 4.0
# In posterior standard deviations.
NEAR = 0.5


@dataclass(frozen=True)
class VariationalState:
    search: Search[Trajectory]
    precision: Precision
    background_cost: float
    first_guess_cost: float
    solver: Any = field(default=None, metadata=NOT_STORED)  # what the solver need not work out again
    gap: float = math.inf  # how far the cost is estimated to lie above its minimum, at most
    plan: Any = None  # what the solver has chosen and learnt
    growing: Growing | None = None  # until the window is whole. `search` then holds the best whole trajectory.
    slowness: float = 1.0  # how many times as far as the last step the minimum may lie
    first_guess: str = ""
    steps: int = 0  # of the model, so far


class Solved(NamedTuple):
    step: Step
    row: dict[str, Any]  # entries for the table of iterations
    gap: float = math.inf  # as in `VariationalState`, for the point that was linearized about
    solver: Any = None
    plan: Any = None
    by_variable: bool = False  # whether `gap` is half the largest squared distance that the step leaves in a variable


class FourDVar(Damping, MaybeHuber, Method):
    """Besides the loop's settings:

    Args:
        tolerance: Stop when an undamped step would lower the cost by less than this part of it. Unless it is
            given, the run also goes on until it is near the minimum.
        first_guess: Start from one pass of the nonlinear "smoother", from the "background"'s free run, or from that
            in a window that is "growing" over the first iterations.
        reintegrate: Also try the trajectory that the model gives from the step's new errors.
        loss, threshold: "huber" limits the pull of an observation that is missed by more than `threshold` errors.
    """

    tolerance: NonNegativeFloat = 1e-4
    first_guess: Literal["smoother", "background", "growing"] = "smoother"
    reintegrate: bool = True

    keeps_bounds: ClassVar[bool] = True
    uses_tangent: ClassVar[bool] = True  # of a model that offers one

    @abstractmethod
    def smoother_guess(self, context: Context, state: VariationalState) -> tuple[Array, Series]:
        """The states and controls from one pass of the nonlinear smoother."""

    @abstractmethod
    def solve(
        self, context: Context, about: Trajectory, gamma: float, state: VariationalState, label: str | int
    ) -> Solved:
        """The linearized problem's solution. The `label` is the iteration's number, or text for another pass."""

    @abstractmethod
    def gradient_probability(self, context: Context, state: VariationalState) -> float:
        """p, that the step's gradient is accurate."""

    @abstractmethod
    def posterior(self, context: Context, state: VariationalState) -> Outcome:
        """Record the analysis with the spread of an undamped pass, and return the final members or factor.

        A solver that knows the distance from the minimum better than the loop gives it as an attribute.
        """

    def planned(self, context: Context, state: VariationalState) -> VariationalState:
        """The `state` at the free run, with the solver's plan and the first guess that suits it."""
        return state

    def patience(self, state: VariationalState) -> int:
        """As in `StepRule`."""
        return 1

    def damping(self, state: VariationalState) -> Damping:
        return self

    def may_go_on(self, context: Context, state: VariationalState) -> bool:
        """Whether the runs that are allowed suffice for another iteration."""
        return True

    def prepare(self, problem: Assembled) -> System:
        return replace(super().prepare(problem), huber=self.huber_threshold(), differencing=True)

    def begin(self, context: Context) -> VariationalState:
        """The first guess for one window. `iterate` goes on from it, and `conclude` records where that ends."""
        system = context.system
        if not self.reintegrate and not states_are_free(system):
            raise InputError(
                "reintegrate can be false only if B and Q are both invertible, and the model has no restart or "
                "outputs. Otherwise only a trajectory of the model has a finite cost."
            )
        context.count_runs(1)
        best = context.call(build, None, [np.zeros(system.noise_rank(k)) for k in range(len(system.times))])
        if not math.isfinite(best.cost):
            raise RunError("The background's free run is so far from the observations that its cost overflows.")
        for k, mean in enumerate(best.states):
            context.record.estimate("forecast", k, mean, None)
        state = VariationalState(
            Search(best, best.cost, self.gamma),
            precision_of(context, uses_tangent=self.uses_tangent).along(context, best.states),
            best.cost,
            0,
        )
        state = self.planned(context, replace(state, first_guess=self.first_guess))
        if state.first_guess == "smoother":
            best = self._first_guess(context, state)
        growing = Growing.of(context, best, self.iterations) if state.first_guess == "growing" else None
        search = Search(best, best.cost, self.gamma)
        return self._counted(context, replace(state, search=search, first_guess_cost=best.cost, growing=growing))

    def _counted(self, context: Context, state: VariationalState) -> VariationalState:
        state = replace(state, steps=context.tally.steps)
        if state.search.stop_reason or self.may_go_on(context, state):
            return state
        return replace(state, search=replace(state.search, stop_reason="max_runs"))

    def _first_guess(self, context: Context, state: VariationalState) -> Trajectory:
        """The smoother's mean is not a trajectory of the model. Linearized passes about it close the gaps."""
        best, system = state.search.point, context.system
        states, controls = self.smoother_guess(context, state)
        for number in range(_START_PASSES):
            trial = self._best_trial(context, states, controls)
            best = trial if trial and trial.cost < best.cost else best
            if best.inlier_cost <= plausible_cost(system) or number == _START_PASSES - 1:
                break
            # Bounds and restarts leave no room for a trajectory with gaps, and a calibration has none.
            if system.bounds or system.memories or system.calibration:
                break
            context.count_runs(1)
            if not isinstance(about := context.call(try_build, states, controls), Trajectory):
                break
            states, controls = _moved(about, self.solve(context, about, 0.0, state, f"start {number}")[0])
        return best

    def _best_trial(self, context: Context, states: Array, controls: Series, both: bool = True) -> Trajectory | None:
        """The trajectory that the model gives from the new controls, or x + dx itself if that is cheaper."""
        engine, tasks = context.engine, []
        if self.reintegrate:
            tasks.append(engine.submit(try_build, context.shared, None, controls))
        if states_are_free(context.system) and (both or not tasks):
            tasks.append(engine.submit(try_build, context.shared, states, None, lane=1))
        context.count_runs(len(tasks))
        trials = engine.fetch(tasks)
        context.record.failed([trial for trial in trials if isinstance(trial, Failure) and not trial.diverged], "trial")
        return min((own for own in trials if isinstance(own, Trajectory)), key=lambda trial: trial.cost, default=None)

    def iterate(self, context: Context, state: VariationalState) -> VariationalState:
        state = self._grow(context, state, state.growing) if state.growing else self._improve(context, state)
        return self._counted(context, state)

    def _improve(self, context: Context, state: VariationalState) -> VariationalState:
        rule = _Rule(self, context, state, self.patience(state))
        search = iterate(state.search, rule, self.damping(state))
        decrease, gap = state.search.cost - search.cost, min(state.gap, rule.gap)
        # A decrease beyond the estimate refutes it. With a fixed gamma the cost may also rise.
        gap = max(rule.gap, decrease) if decrease > gap else gap + max(-decrease, 0.0)
        return replace(rule.state, search=search, gap=rule.gap if rule.by_variable else gap)

    def _grow(self, context: Context, state: VariationalState, growing: Growing) -> VariationalState:
        """One iteration in the part of the window. Its row has the least cost over the whole window so far."""
        inner, point = growing.part(context)
        moved = self._improve(inner, replace(state, search=replace(state.search, point=point, cost=point.cost)))
        found, (*rows, row) = moved.search, moved.search.rows
        path = growing.continued(context, found.point) if row["accepted"] else growing.path
        best = path if path and path.cost < state.search.cost else state.search.point
        end, stages = len(best.states) - 1, self.iterations // 2 - len(rows)
        stride = max(
            growing.stride * (row["accepted"] or found.settled_for > 0), (end - growing.last) // max(stages, 1)
        )
        following = replace(growing, path=path, last=growing.last + stride) if path else None
        search = Search(best, best.cost, min(found.gamma, self.gamma_max), rows=(*rows, row | {"cost": best.cost}))
        grows = following is not None and following.last < end
        return replace(moved, search=search, growing=following if grows else None, gap=math.inf, solver=None)

    def conclude(self, context: Context, state: VariationalState) -> Outcome:
        search, final = state.search, self.posterior(context, state)
        # The cost's excess is half the squared distance in the posterior's metric, which bounds each variable's.
        distance = final.attrs["distance"] * state.slowness if "distance" in final.attrs else math.sqrt(2 * state.gap)
        attrs = {
            "cost": search.cost,
            "stop_reason": search.stop_reason,
            "distance": distance,
            "background_cost": state.background_cost,
            "first_guess_cost": state.first_guess_cost,
            "expected_cost": context.system.observation_count / 2,
        }
        if self.huber_threshold():
            attrs["inlier_cost"] = search.point.inlier_cost
            for k, scales in enumerate(search.point.scales):
                context.record.column("weight", k, scales**2)
        for k in range(len(search.point.states) if context.system.bounds else 0):
            context.record.add_to_score("clipped", k, int(pinned(context.system, search.point, k).sum()))
        ending = self.ending(context.system, search.point.inlier_cost, search.stop_reason, distance)
        ending["note"] = " ".join([ending.get("note", ""), *notes_on(context, search.point)]).strip()
        return replace(final, attrs=final.attrs | attrs, iterations=list(search.rows), **ending)

    def _has_own_tolerance(self) -> bool:
        return "tolerance" in self.model_fields_set

    def ending(self, system: System, cost: float, stop_reason: str, distance: float) -> dict[str, Any]:
        """The status, with any warning or note."""
        count = system.observation_count
        if count and cost > plausible_cost(system):
            warning = (
                f"The final cost, {cost:.6g}, is far above the {count / 2:g} that {count} observations predict. The "
                "run may be in a local minimum or need more members or iterations, or the stated errors may be too "
                "small."
            )
            return {"status": "poor_fit", "warning": warning}
        # One or two iterations give too rough an estimate, and a tolerance of the user's is still to be met.
        cut_short = stop_reason == "max_iterations" and (self.iterations < 3 or self._has_own_tolerance())
        if distance <= NEAR and not cut_short:
            return {"status": "converged"}
        far = f"A variable may lie up to {distance:.2g} posterior standard deviations from the minimum."
        far = far if distance > NEAR else "That was too soon to tell."
        if stop_reason == "small_decrease" and self._has_own_tolerance():
            return {"status": "not_converged", "note": f"The run stopped at the given tolerance. {far}"}
        why = {
            "max_iterations": "it reached its limit of iterations. {} Raise iterations, or members.",
            "max_runs": "it reached its limit of model runs. {} Raise max_runs.",
            "gamma_max": "no step lowered the cost any more. {} The model may be too noisy or too rough.",
            "small_decrease": "its steps became small. {} Raise members.",
        }
        return {"status": "not_converged", "warning": f"4DVAR has not converged: {why[stop_reason].format(far)}"}


def has_stalled(search: Search[Trajectory], iterations: int = 3) -> bool:
    """Whether those last ones together gained next to nothing, and each far less than it predicted."""
    rows = search.rows[-iterations - 1 :]
    if len(rows) <= iterations or rows[0].get("times") != rows[-1].get("times"):
        return False
    return rows[0]["cost"] - rows[-1]["cost"] < NEAR**2 / 2 and all(row["rho"] < 0.5 for row in rows[1:])


def notes_on(context: Context, point: Trajectory) -> list[str]:
    system, notes = context.system, []
    if system.model.traits.draws:
        notes.append("All runs shared one stream of the model's own noise, so the spread leaves that noise out.")
    if system.bounds is None:
        return notes
    near = system.with_room(point.states, 1e-6 * system.error_scale) != point.states
    fields = [f"'{name}'" for name, field in system.layout.fields.items() if near[:, field.span].any()]
    if fields:
        notes.append(f"The estimate of {', '.join(fields)} lies on a bound, near which the spread is only rough.")
    return notes


def _moved(about: Trajectory, step: Step) -> tuple[Array, Series]:
    return about.states + step.states, [v + s for v, s in zip(about.controls, step.controls, strict=True)]


@dataclass(frozen=True)
class _Line:
    """The damped Gauss-Newton model along a step s: m(t s) - m(0) = t slope + t^2 curvature / 2."""

    slope: float  # v's - d'J s
    curvature: float  # (1 + gamma^2) |s|^2 + |J s|^2
    squared_length: float
    bounded: bool

    @classmethod
    def along(cls, step: Step, point: Trajectory, gamma: float) -> "_Line":
        squared_length = dot(step.controls, step.controls)
        slope = dot(point.controls, step.controls) - dot(point.weighted, step.response)
        return cls(
            slope, (1 + gamma**2) * squared_length + dot(step.response, step.response), squared_length, step.bounded
        )

    @property
    def best_factor(self) -> float:
        """A sampled step has the wrong length. The model's minimum along it always predicts a decrease.

        The limit keeps a step that is only rounding error from being blown up.
        """
        limits = (0.0, 1.0) if self.bounded else (-_LONGEST, _LONGEST)
        return float(np.clip(-self.slope / self.curvature, *limits)) if self.curvature > 0 else 0.0

    @property
    def steepness(self) -> float:
        """The gradient's component along the step."""
        return abs(self.slope) / math.sqrt(self.squared_length) if self.squared_length else 0.0

    def decrease(self, factor: float) -> float:
        return -factor * self.slope - factor**2 * self.curvature / 2


@dataclass
class _Rule:
    method: FourDVar
    context: Context
    state: VariationalState
    patience: int
    gap: float = math.inf  # of the last proposal
    by_variable: bool = False  # as in `Solved`

    def propose(self, point: Trajectory, gamma: float, iteration: int) -> Proposal[Trajectory]:
        method = self.method
        step, details, gap, solver, plan, self.by_variable = method.solve(
            self.context, point, gamma, self.state, iteration
        )
        self.state = replace(self.state, solver=solver, plan=plan or self.state.plan)
        details |= {"times": len(point.states)} if self.state.first_guess == "growing" else {}
        line = _Line.along(step, point, gamma)
        factor = 1.0 if method.fixed_gamma else line.best_factor
        # While a linear model predicts its steps well, a second trial would only cost a run.
        rows = self.state.search.rows
        sure = self.by_variable and self.state.growing is None and bool(rows) and rows[-1]["rho"] > 0.5
        trial = method._best_trial(self.context, *_moved(point, step.scaled(factor)), both=not sure)
        # The Hessian is at least I, so damping hides at most this factor of the decrease on offer.
        on_offer = (1 + gamma**2) * line.decrease(line.best_factor)
        self.gap = gap if self.by_variable else max(gap, on_offer / (1 + gamma**2))
        slowness = self._slowness(point, trial, line, factor, gamma)
        self.state = replace(self.state, slowness=slowness)
        self.gap *= (max(slowness / 4, 1.0) if self.by_variable else slowness) ** 2  # That one allows for 4 already.
        return Proposal(
            trial,
            trial.cost if trial else math.inf,
            line.decrease(factor),
            step.gradient_norm or line.steepness,
            method.gradient_probability(self.context, self.state),
            "small_decrease" if self._settled(point, trial, on_offer, details["tau"]) else "",
            details,
        )

    def _slowness(self, point: Trajectory, trial: Trajectory | None, line: _Line, factor: float, gamma: float) -> float:
        """Where the cost bends only 1 - r times as much as the Gauss-Newton model, later steps add up to r / (1 - r).

        From r = 1 on, there is no minimum nearby.
        """
        modelled = factor**2 * (line.curvature - gamma**2 * line.squared_length) / 2
        noise = self.state.precision.cost_noise(self.context.system, point.weighted)
        if trial is None or self.context.first_release or not modelled > max(10 * noise, 1e-6):
            return 1.0
        rate = max(1 - (trial.cost - point.cost - factor * line.slope) / modelled, 0.5)
        # Under heavy damping, the least error in the slope would pass for a bend.
        return rate / max(1 - rate, 1e-3) if gamma <= 1 else 1.0

    def _settled(self, point: Trajectory, trial: Trajectory | None, on_offer: float, tau: float) -> bool:
        method, context = self.method, self.context
        if not method.tolerance:
            return False
        small = on_offer < method.tolerance * max(point.cost, 1.0)
        noise = self.state.precision.cost_noise(context.system, point.weighted)
        if context.first_release:
            return small or on_offer < noise
        # Forward differences magnify the noise in what is on offer, but not in what a step gains.
        gained = point.cost - trial.cost if trial else 0.0
        unresolved = on_offer < noise / (tau or 1.0) and gained < noise / 4
        near = math.sqrt(2 * self.gap) <= 0.8 * NEAR
        if self.by_variable and not method._has_own_tolerance():
            return near or has_stalled(self.state.search, 8)
        return (small and method._has_own_tolerance()) or (near and (small or unresolved))
