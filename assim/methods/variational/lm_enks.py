"""4DVAR with no tangent or adjoint code: LM-EnKS (Bergou 2014, chapter 5)."""

import math
from dataclasses import replace
from typing import Any, ClassVar, Literal, Self, cast

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveFloat, model_validator

from assim.covariance.roots import NOWHERE, FactorRoot, Root
from assim.errors import InputError
from assim.localization.localized_root import LocalizedRoot
from assim.methods.base import Context, Outcome, Progress
from assim.methods.ensemble.base import DEFAULT_MEMBERS, MemberCount, require_positions
from assim.methods.ensemble.local import MaybeLocalized, taper_for
from assim.methods.variational.base import NEAR, Solved, VariationalState, has_stalled
from assim.methods.variational.cycling import Cycling, CyclingState
from assim.methods.variational.direct_step import Jacobian, Secant
from assim.methods.variational.drawn_posterior import drawn_posterior
from assim.methods.variational.exact import exact_posterior, exact_step, extended_guess, with_members
from assim.methods.variational.linear_step import Assistant, Window, doubt_of
from assim.methods.variational.localized_step import Geometry, localized_step
from assim.methods.variational.loop import CLASSIC_PROBABILITY, Damping, chi_squared_probability
from assim.methods.variational.plan import Plan, Wishes, choose, fallback, is_small, rank_of, with_slots
from assim.methods.variational.reach import unplaced_count
from assim.methods.variational.reduced import Reduced
from assim.methods.variational.responses import off_the_bounds
from assim.methods.variational.smoothed_posterior import smoothed_posterior
from assim.methods.variational.smoother_pass import combined_step, in_span, run_pass
from assim.methods.variational.trajectory import Linearized, Series, Trajectory, build
from assim.methods.variational.whole_posterior import run_posterior, sampled_unknowns, unknowns_from
from assim.problem.assembly import Assembled
from assim.problem.system import System
from assim.support.arrays import Array
from assim.support.random import Stream

_REFUSED_TAU = 1e-5  # A larger one that is lost in the noise only brings a warning.
_DIRECT = 12  # Up to this many unknowns a member, a run for each takes fewer runs in all than sampled steps do.
_ROOM = 6.0  # errors, that a perturbation may come to
_SLOPE_RUNS = 4
_OVERSHOT = 0.6  # a step's actual over its predicted decrease
_WORTH_KEEPING = 4  # unknowns
_GOOD_RATIO, _GOOD_PART = 0.25, 0.01  # of the last step's actual to its predicted decrease; of the cost
_TRUSTED = 0.1  # posterior standard deviations, that a regression may be off by
# By how much it may miss a fresh run, to give steps by itself, and to give the spread.
_USABLE, _FOR_SPREAD = 0.1, 0.5


class LMEnKS(MaybeLocalized, Cycling):
    """Levenberg-Marquardt 4DVAR from runs of the model alone. See `LM` for the loop's settings.

    Args:
        members: N: the posterior's members, and the perturbed runs of the first iteration. Unless it is given, an
            iteration makes only as many as it needs.
        jacobian: Where derivatives come from: "regressed" from the members, the model's own "adjoint", or the
            "ensemble" smoother alone. "auto" chooses, and the result's attribute of this name says what.
        max_runs: The most runs of the model through all times, those for the spread included.
        growth, max_members: N is multiplied by `growth` in each iteration, up to `max_members`.
        tau: The finite-difference step. None suits the measured noise; "adaptive" follows (5.41).
        covariance_scale: t, the factor on B, Q and R inside the smoother.
        spread_lag: How many later times narrow a time's reported spread. None is the whole window.
        radius, vertical_radius: Localize, as `LETKF` does. The radius must cover how far errors travel in a window.
    """

    name: ClassVar[str] = "lm_enks"
    moves_restarts: ClassVar[bool] = True
    has_members: ClassVar[bool] = True
    uses_tangent: ClassVar[bool] = False

    members: MemberCount = DEFAULT_MEMBERS
    jacobian: Literal["auto", "regressed", "adjoint", "ensemble"] = "auto"
    max_runs: PositiveFloat | None = None
    growth: float = Field(default=1.0, ge=1)
    max_members: MemberCount | None = None
    tau: PositiveFloat | Literal["adaptive"] | None = None
    covariance_scale: PositiveFloat = 1.0
    spread_lag: NonNegativeInt | None = None

    @model_validator(mode="after")
    def _growth_has_a_limit(self) -> Self:
        if self.growth > 1 and self.max_members is None:
            raise ValueError("growth needs max_members.")
        if self.max_members is not None and self.max_members < self.members:
            raise ValueError(f"max_members ({self.max_members}) is below members ({self.members}).")
        if self.jacobian in ("regressed", "adjoint") and (self._follows_the_thesis() or self.radius is not None):
            raise ValueError(
                f"jacobian='{self.jacobian}' takes no radius, growth, covariance_scale, spread_lag, fixed_gamma or "
                "adaptive tau, which are the ensemble smoother's."
            )
        return self

    def _count(self, iteration: int) -> int:
        limit = self.max_members or self.members
        growth = min(iteration * math.log(self.growth), math.log(limit))
        return min(limit, round(self.members * math.exp(growth)))

    def prepare(self, problem: Assembled) -> System:
        system = super().prepare(problem)
        if not (radii := self.radii()):
            return system
        require_positions(system, *radii)
        first, later = (
            system.background_error and system.background_error.local(),
            system.model_error and system.model_error.local(),
        )
        if problem.members is not None and first:
            return replace(system, background_error=self.sampled_root(system, first.rows()), model_error=later)
        if all(
            (root.cells(system.layout.cells) == NOWHERE).all()
            for root in (first, *(later.roots if later else ()))
            if root
        ):
            raise InputError(
                "radius can't localize errors that are only of low rank, since their modes have no position. "
                "Leave it out, or use a Spatial, Dense or Diagonal covariance, or a background ensemble."
            )
        return replace(system, background_error=first, model_error=later)

    def start(self, context: Context) -> VariationalState | CyclingState:
        system = context.system
        if system.memories and (system.differing_memories or self.window_length(system) < len(system.times)):
            context.record.warn(
                "restart",
                "4DVAR takes the restart and the carried fields at a window's start as known, though "
                + ("the given members differ in them" if system.differing_memories else "the window before made them")
                + ". Errors in them are put down to the state instead, so the estimate may be biased and the spread "
                "wrong. Use one window from the model's start, or make what matters in them a field of the state.",
            )
        return super().start(context)

    def draws(self, system: System) -> bool:
        return True

    def sampled_root(self, system: System, factor: Array) -> Root:
        radii = self.radii()
        return LocalizedRoot(factor, system.layout, taper_for(system, *radii)) if radii else FactorRoot(factor)

    def ensemble_bytes(self, problem: Assembled) -> int:
        return 8 * self._count(self.iterations) * problem.system.layout.size

    def memory(self, problem: Assembled) -> int:
        system = problem.system
        members = self._count(self.iterations)
        return 8 * members * (system.layout.size * (3 * self.window_length(system) + 2) + 4 * members)

    def _plan(self, state: VariationalState) -> Plan:
        """A checkpoint of format 1 has none."""
        return cast(Plan, state.plan) or Plan("ensemble")

    def _wishes(self) -> Wishes:
        return Wishes(self.jacobian, self.members, "members" in self.model_fields_set, self.radius is not None)

    def _follows_the_thesis(self) -> bool:
        """Whether a setting is given that only the ensemble smoother has."""
        of_smoother = self.growth > 1 or self.covariance_scale != 1 or self.spread_lag is not None
        return of_smoother or self.fixed_gamma or self.tau == "adaptive" or self.jacobian == "ensemble"

    def planned(self, context: Context, state: VariationalState) -> VariationalState:
        system = context.system
        if self.is_direct(system):
            plan = Plan("direct")
        elif context.first_release or self._follows_the_thesis() or not system.observation_count:
            plan = Plan("ensemble")
        else:
            plan = choose(
                context, self._differenced(context, state.search.point, state), state.precision, self._wishes()
            )
        few = plan.kind == "direct" and 2 * system.noise_ranks().sum() < self.members
        if "first_guess" not in self.model_fields_set and (few or plan.kind in ("regressed", "adjoint", "assisted")):
            state = replace(state, first_guess="growing")
        state = replace(state, plan=plan)
        if not self.may_go_on(context, state):
            raise InputError(
                f"max_runs is {self.max_runs:g}, but the start, one iteration and the spread may take "
                f"{math.ceil(self._runs_after_next(context, state))} runs. Raise it, or give fewer members."
            )
        return state

    def _runs_after_next(self, context: Context, state: VariationalState) -> float:
        """The most runs that will have been made after one more iteration and the posterior."""
        system, plan, members = context.system, self._plan(state), self._count(len(state.search.rows))
        exact, measured = 2 * rank_of(system), int(system.noise_ranks().sum()) * (2 if system.max_failures else 1)
        unplaced = unplaced_count(system) if self.radii() or plan.radii else 0
        sampled = members + 4 + unplaced + (2 + unplaced) * max(len(plan.radii), 1)
        step, spread = {
            "exact": (exact, exact),
            "direct": (measured + 2, measured + 1 + members + exact * is_small(system)),
            "regressed": (plan.samples + 1, plan.samples + 1),
            "adjoint": (1, 1),
        }.get(
            plan.kind,
            (sampled, (2 if system.memories or system.calibration else 1) * members + 1 + exact * is_small(system)),
        )
        start = 0 if state.search.rows else {"smoother": 3 * (step + 4), "growing": 2}.get(state.first_guess, 0)
        return self.runs(context) + start * (not state.first_guess_cost) + step + 3 + spread + _SLOPE_RUNS

    @staticmethod
    def runs(context: Context) -> float:
        """Through all of the context's times, so far."""
        return context.tally.steps / max(len(context.system.times) - 1, 1)

    def may_go_on(self, context: Context, state: VariationalState) -> bool:
        return self.max_runs is None or self._runs_after_next(context, state) <= self.max_runs

    def patience(self, state: VariationalState) -> int:
        return 2 if self._plan(state).kind in ("ensemble", "assisted") else 1

    def damping(self, state: VariationalState) -> Damping:
        """From far below the prior's own curvature of 1, gamma would need many rejected steps to have any effect."""
        if self._plan(state).kind not in ("regressed", "adjoint", "assisted") or "gamma_min" in self.model_fields_set:
            return self
        return self.model_copy(update={"gamma_min": min(self.gamma, 0.1)})

    def gradient_probability(self, context: Context, state: VariationalState) -> float:
        """(5.42), with kappa = 1, for a sampled gradient."""
        if self._plan(state).kind not in ("ensemble", "assisted"):
            return CLASSIC_PROBABILITY
        iteration = len(state.search.rows)
        accuracy = math.sqrt(self._count(iteration))
        return chi_squared_probability(self, iteration, accuracy, context.system.observation_count)

    def is_direct(self, system: System) -> bool:
        """Whether its steps come from the whole Jacobian."""
        whole_runs = bool(system.memories or system.bounds or system.calibration)
        return (
            whole_runs
            and self.jacobian == "auto"
            and not self.radii()
            and 0 < system.noise_ranks().sum() <= _DIRECT * self.members
        )

    def _differenced(self, context: Context, about: Trajectory, state: VariationalState) -> Linearized:
        """For differences that stand by themselves, outside any smoother."""
        tau = self._tau(context, 0.0, state) if isinstance(self.tau, float) else state.precision.taus(context.system)[0]
        return Linearized(context.system, about, 0.0, tau)

    def _jacobian(self, context: Context, about: Trajectory, state: VariationalState, during: str) -> Jacobian:
        if state.solver and state.solver.problem.about is about and not state.solver.responses.failures:
            return cast(Jacobian, state.solver)
        problem = self._differenced(context, about, state)
        return Jacobian.of(context, problem, state.precision.moves(context.system), self.members, during)

    def _tau(self, context: Context, gamma: float, state: VariationalState) -> float:
        best, least, all_noise = state.precision.taus(context.system)
        if isinstance(self.tau, float):
            noise = f"tau is {self.tau:g}, but the model or the operator is noisy to {all_noise:.1g} of the errors"
            if self.tau < min(all_noise, _REFUSED_TAU):
                raise InputError(f"{noise}, so the differences would be noise. Raise tau, or leave it out.")
            if self.tau < 10 * all_noise and not context.first_release:
                context.record.warn("tau", f"{noise}, so the differences are unreliable. Raise tau, or leave it out.")
            return self.tau
        # Damping and t shrink the increments, which must stay clear of the model's rounding.
        shrinkage = math.sqrt((1 + gamma**2) / self.covariance_scale)
        # A rejected step may be the fault of the differences, so each one makes them finer.
        rows = state.search.rows
        tau = best * 0.1 ** sum(not row["accepted"] for row in rows) * shrinkage
        if self.tau == "adaptive" and rows:
            # The bound (5.41) in whitened variables, where B and R are I, with the last gradient for this one.
            accuracy = min(max(gamma, self.gamma_min) ** -0.5, math.sqrt(0.5 * gamma**2 / (1 + gamma**2)))
            tau = min(tau, accuracy * rows[-1]["gradient_norm"] / (2 + gamma**2))
        return min(1.0, max(tau, least * shrinkage))

    def smoother_guess(self, context: Context, state: VariationalState) -> tuple[Array, Series]:
        free_run = state.search.point
        if self._plan(state).kind == "exact":
            return extended_guess(context, free_run, state.precision)
        problem = Linearized(context.system, replace(free_run, huber=None), 0.0)
        stages = run_pass(
            context, problem, self.members, context.stream.at("first guess"), "first guess", self.huber_threshold()
        )
        step = combined_step(context, problem, stages)
        return free_run.states + step.states, step.controls

    def solve(
        self, context: Context, about: Trajectory, gamma: float, state: VariationalState, label: str | int
    ) -> Solved:
        during = f"iteration {label + 1}" if isinstance(label, int) else "first guess"
        plan, stream = self._plan(state), context.stream.at("step", label)
        if plan.kind == "exact":
            solved = exact_step(context, Reduced.about(context, about, state.precision), about, gamma)
            return solved._replace(row=solved.row | {"members": 2 * rank_of(context.system)})
        if plan.kind == "direct":
            return self._direct_step(context, about, gamma, state, during)
        # Only about an iterate, which has no gaps, is any combination of members a step.
        if not isinstance(label, int):
            problem, row = self._sampled(context, about, gamma, state)
            return Solved(
                combined_step(context, problem, run_pass(context, problem, row["members"], stream, during)), row
            )
        if plan.kind in ("regressed", "adjoint"):
            return self._linear_step(context, about, gamma, state, stream)
        return self._ensemble_step(context, about, gamma, state, stream, during)

    def _direct_step(
        self, context: Context, about: Trajectory, gamma: float, state: VariationalState, during: str
    ) -> Solved:
        """The last Jacobian serves again while its steps gain much. Only a measured one can end the run."""
        plan, rows, system = self._plan(state), state.search.rows, context.system
        keeps = not system.bounds and state.growing is None and system.noise_ranks().sum() >= _WORTH_KEEPING
        if keeps and plan.secant and rows:
            secant, problem = plan.secant.moved_to(about), self._differenced(context, about, state)
            if secant.measured or rows[-1]["rho"] > _GOOD_RATIO:
                step, gap = secant.jacobian(problem).step(context, gamma)
                if secant.measured or gap > max(NEAR**2, _GOOD_PART * about.cost):
                    gap = gap if secant.measured else math.inf
                    return Solved(step, {"tau": problem.tau, "members": 0}, gap, plan=replace(plan, secant=secant))
        jacobian = self._jacobian(context, about, state, during)
        step, gap = jacobian.step(context, gamma)
        plan = replace(plan, secant=Secant.of(jacobian) if keeps and not jacobian.responses.failures else None)
        return Solved(step, {"tau": jacobian.problem.tau, "members": len(jacobian.used)}, gap, jacobian, plan)

    def _sampled(
        self, context: Context, about: Trajectory, gamma: float, state: VariationalState
    ) -> tuple[Linearized, dict[str, Any]]:
        reach = state.precision.member_reach(context.system) if self.tau is None else None
        tau = self._tau(context, gamma, state)
        problem = Linearized(context.system, about, gamma, tau, self.covariance_scale, reach)
        return problem, {"tau": tau, "members": self._count(len(state.search.rows))}

    def _linear_step(
        self, context: Context, about: Trajectory, gamma: float, state: VariationalState, stream: Stream
    ) -> Solved:
        plan, rows, problem = self._plan(state), state.search.rows, self._differenced(context, about, state)
        window = Window.of(context, problem, state.precision, plan)
        same_point = bool(rows) and not rows[-1]["accepted"] and window.covers
        window = window.with_fit(plan.fit) if same_point else window.linearized(stream)
        solved = window.step(gamma, state.growing is None, overshooting=bool(rows) and rows[-1]["rho"] < _OVERSHOT)
        stalled = has_stalled(state.search) and solved.gap > NEAR**2 / 2
        if plan.kind == "adjoint" or (doubt_of(solved.plan) <= _TRUSTED and not stalled) or self.max_runs:
            return solved
        # The step is still worth a trial. The next one comes from a wider pattern, or from the ensemble.
        if not plan.widened:
            return solved._replace(plan=with_slots(context, problem, state.precision, self._wishes(), plan))
        if self.jacobian == "auto" and solved.plan.misfit.typical > _USABLE:
            return solved._replace(plan=fallback(context, problem, state.precision, self._wishes(), plan))
        return solved

    def _ensemble_step(
        self, context: Context, about: Trajectory, gamma: float, state: VariationalState, stream: Stream, during: str
    ) -> Solved:
        system, plan = context.system, self._plan(state)
        problem, row = self._sampled(context, about, gamma, state)
        if plan.kind == "ensemble" and not (self.radii() or system.memories or system.bounds):
            stages = run_pass(context, problem, row["members"], stream, during)
            weights, gap = in_span(context, problem, stages)
            return Solved(combined_step(context, problem, stages, None if self.fixed_gamma else weights), row, gap)
        radii: list[Any] = [(radius, None) for radius in plan.radii] or [self.radii()]
        geometries = state.solver or [Geometry.of(context, own) for own in radii]
        problem = off_the_bounds(context, problem, _ROOM * problem.tau * state.precision.moves(system))
        assistant = Assistant(Window.of(context, problem, state.precision, plan), row["members"], stream)
        step, gap = localized_step(
            context, problem, geometries, row["members"], stream, during, assistant if plan.slots else None
        )
        if not plan.slots:
            return Solved(step, row, gap, geometries)
        plan, left = assistant.distance(whole=state.growing is None)
        row["jacobian_error"] = plan.misfit.typical
        return Solved(step, row, min(gap, left**2 / 2), geometries, plan, by_variable=left**2 / 2 < gap)

    def posterior(self, context: Context, state: VariationalState) -> Outcome:
        members, plan = self._count(max(len(state.search.rows) - 1, 0)), self._plan(state)
        if self.window and context.keep_members:  # All windows must give equally many.
            members = self._count(self.iterations)
        outcome = self._linear_posterior(context, state, members) or self._sampled_posterior(context, state, members)
        chosen: dict[str, Any] = {"jacobian": plan.kind} | ({"radius": plan.radii[1]} if plan.radii else {})
        return replace(outcome, attrs=outcome.attrs | chosen)

    def _linear_posterior(self, context: Context, state: VariationalState, members: int) -> Outcome | None:
        """From a linear model of the window, if there is one that can be trusted."""
        system, plan, best = context.system, self._plan(state), state.search.point
        if context.first_release or self._follows_the_thesis() or system.memories or system.calibration:
            return None
        window = Window.of(context, self._differenced(context, best, state), state.precision, plan)
        if plan.kind == "adjoint" or (window.covers and plan.misfit.typical <= _FOR_SPREAD):
            window = window.with_fit(plan.fit)
        elif plan.kind == "regressed" and not window.covers:
            window = window.linearized(context.stream.at("posterior"))
        if is_small(system) and plan.kind != "adjoint":
            regressed = window.tangents is not None and plan.kind == "regressed"
            reduced = window.reduced() if regressed else Reduced.about(context, best, state.precision)
            outcome = exact_posterior(context, reduced, state, self.inflation != 1)
            outcome = replace(outcome, attrs={}) if regressed else outcome
            return with_members(context, reduced, best, outcome, members)
        return None if window.tangents is None else drawn_posterior(context, window.tangents, state, members)

    def _sampled_posterior(self, context: Context, state: VariationalState, members: int) -> Outcome:
        system, precision, plan, best = context.system, state.precision, self._plan(state), state.search.point
        problem = Linearized(system, best, 0.0, precision.taus(system)[0], reach=precision.member_reach(system))
        stream, margins = context.stream.at("posterior"), _ROOM * problem.tau * precision.moves(system)
        radii = (plan.radii[1], None) if plan.radii else self.radii()
        if not (system.memories or system.calibration):
            inside = system.with_room(best.states, margins if problem.reach is None else problem.reach)
            if not np.array_equal(inside, best.states):
                context.count_runs(1)
                problem = replace(problem, about=context.call(build, inside, best.controls))
            return smoothed_posterior(context, state, problem, members, radii, self.spread_lag, self.inflation != 1)
        if plan.kind == "direct":
            if plan.secant and math.sqrt(2 * state.gap) <= NEAR:  # It was measured less than a spread away.
                jacobian = plan.secant.moved_to(best).jacobian(self._differenced(context, best, state))
            else:
                jacobian = self._jacobian(context, best, state, "posterior")
            unknowns = unknowns_from(context, jacobian, members, stream)
        else:
            tau = self.tau if isinstance(self.tau, float) else problem.tau
            problem = off_the_bounds(context, replace(problem, tau=tau), margins * tau / problem.tau)
            unknowns = sampled_unknowns(context, problem, members, radii, stream)
        return run_posterior(context, best, unknowns, stream)

    def iterate(self, context: Context, state: VariationalState) -> VariationalState:
        state = super().iterate(context, state)
        *rows, row = state.search.rows
        return replace(state, search=replace(state.search, rows=(*rows, row | {"model_runs": self.runs(context)})))

    def progress(self, context: Context, state: VariationalState | CyclingState) -> Progress:
        progress, runs = super().progress(context, state), state.steps / max(len(context.system.times) - 1, 1)
        return replace(progress, note=", ".join(filter(None, [progress.note, f"{runs:.0f} model runs"])))

    def finish(self, context: Context, state: VariationalState | CyclingState) -> Outcome:
        outcome = super().finish(context, state)
        counted = {} if context.first_release else {"model_runs": self.runs(context)}
        return replace(outcome, attrs=outcome.attrs | counted)
