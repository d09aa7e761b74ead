"""4DVAR with no tangent or adjoint code: LM-EnKS (Bergou 2014, chapter 5)."""

import math
from dataclasses import replace
from typing import ClassVar, Literal, Self, cast

import numpy as np
from pydantic import Field, NonNegativeInt, PositiveFloat, model_validator

from assim.covariance.roots import NOWHERE, FactorRoot, Root
from assim.engine.ensemble import Tiles, moments
from assim.errors import InputError
from assim.localization.localized_root import LocalizedRoot
from assim.methods.base import Context, Members, Outcome
from assim.methods.ensemble.base import DEFAULT_MEMBERS, MemberCount, require_positions
from assim.methods.ensemble.fading import Past, smooth_backwards
from assim.methods.ensemble.local import MaybeLocalized, taper_for
from assim.methods.precision import Precision
from assim.methods.roughness import check_slope
from assim.methods.variational.base import Solved, VariationalState
from assim.methods.variational.cycling import Cycling, CyclingState
from assim.methods.variational.direct_step import Jacobian
from assim.methods.variational.localized_step import Geometry, localized_step
from assim.methods.variational.loop import CLASSIC_PROBABILITY, chi_squared_probability
from assim.methods.variational.responses import off_the_bounds
from assim.methods.variational.smoother_pass import combined_step, in_span, local_pass, narrowing_of, run_pass
from assim.methods.variational.trajectory import Linearized, Series, Trajectory, build
from assim.methods.variational.whole_posterior import run_posterior, sampled_unknowns, unknowns_from
from assim.problem.assembly import Assembled
from assim.problem.system import System
from assim.support.arrays import Array
from assim.support.random import Stream

_REFUSED_TAU = 1e-5  # A larger one that is lost in the noise only brings a warning.
_DIRECT = 5  # Up to this many unknowns a member, a run for each takes fewer runs in all than sampled steps do.
_ROOM = 6.0  # errors, that a perturbation may come to


class LMEnKS(MaybeLocalized, Cycling):
    """Levenberg-Marquardt 4DVAR whose steps come from an ensemble smoother. See `LM` for the loop's settings.

    Args:
        members: N, in the first iteration.
        growth, max_members: N is multiplied by `growth` in each iteration, up to `max_members`.
        tau: The finite-difference step. None suits the measured noise; "adaptive" follows (5.41).
        covariance_scale: t, the factor on B, Q and R inside the smoother.
        spread_lag: How many later times narrow a time's reported spread. None is the whole window.
        radius, vertical_radius: Localize, as `LETKF` does. The radius must cover how far errors travel in a window.
    """

    name: ClassVar[str] = "lm_enks"
    moves_restarts: ClassVar[bool] = True
    has_members: ClassVar[bool] = True
    patience: ClassVar[int] = 2
    uses_tangent: ClassVar[bool] = False

    members: MemberCount = DEFAULT_MEMBERS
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

    def gradient_probability(self, context: Context, iteration: int) -> float:
        """(5.42), with kappa = 1."""
        if self.is_direct(context.system):
            return CLASSIC_PROBABILITY
        accuracy = math.sqrt(self._count(iteration))
        return chi_squared_probability(self, iteration, accuracy, context.system.observation_count)

    def is_direct(self, system: System) -> bool:
        """Whether its steps come from the whole Jacobian."""
        whole_runs = bool(system.memories or system.bounds or system.calibration)
        return whole_runs and not self.radii() and 0 < system.noise_ranks().sum() <= _DIRECT * self.members

    def _jacobian(self, context: Context, about: Trajectory, state: VariationalState, during: str) -> Jacobian:
        if state.solver and state.solver.problem.about is about and not state.solver.responses.failures:
            return cast(Jacobian, state.solver)
        tau = self._tau(context, 0.0, state) if isinstance(self.tau, float) else state.precision.taus(context.system)[0]
        problem = Linearized(context.system, about, 0.0, tau)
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

    def smoother_guess(self, context: Context, free_run: Trajectory, precision: Precision) -> tuple[Array, Series]:
        problem = Linearized(context.system, replace(free_run, huber=None), 0.0)
        stages = run_pass(
            context, problem, self.members, context.stream.at("first guess"), "first guess", self.huber_threshold()
        )
        step = combined_step(context, problem, stages)
        return free_run.states + step.states, step.controls

    def solve(
        self, context: Context, about: Trajectory, gamma: float, state: VariationalState, label: str | int
    ) -> Solved:
        system, during = context.system, f"iteration {label + 1}" if isinstance(label, int) else "first guess"
        if self.is_direct(system):
            jacobian = self._jacobian(context, about, state, during)
            step, gap = jacobian.step(context, gamma)
            return Solved(step, {"tau": jacobian.problem.tau, "members": len(jacobian.used)}, gap, jacobian)
        members, stream = self._count(len(state.search.rows)), context.stream.at("step", label)
        reach = state.precision.member_reach(context.system) if self.tau is None else None
        problem = Linearized(
            context.system, about, gamma, self._tau(context, gamma, state), self.covariance_scale, reach
        )
        row = {"tau": problem.tau, "members": members}
        # Only about an iterate, which has no gaps, is any combination of members a step.
        at_iterate = isinstance(label, int)
        if at_iterate and (self.radii() or system.memories or system.bounds):
            geometry = state.solver or Geometry.of(context, self.radii())
            problem = off_the_bounds(context, problem, _ROOM * problem.tau * state.precision.moves(system))
            step, gap = localized_step(context, problem, geometry, members, stream, during)
            return Solved(step, row, gap, geometry)
        stages = run_pass(context, problem, members, stream, during)
        if not at_iterate:
            return Solved(combined_step(context, problem, stages), row)
        weights, gap = in_span(context, problem, stages)
        return Solved(combined_step(context, problem, stages, None if self.fixed_gamma else weights), row, gap)

    def posterior(self, context: Context, state: VariationalState) -> Outcome:
        best, members = state.search.point, self._count(len(state.search.rows) - 1)
        if self.window and context.keep_members:  # All windows must give equally many.
            members = self._count(self.iterations)
        system, precision = context.system, state.precision
        problem = Linearized(system, best, 0.0, precision.taus(system)[0], reach=precision.member_reach(system))
        stream, margins = context.stream.at("posterior"), _ROOM * problem.tau * precision.moves(system)
        if not (system.memories or system.calibration):
            margins = margins if problem.reach is None else problem.reach
            inside = system.with_room(best.states, margins)
            about = best if np.array_equal(inside, best.states) else context.call(build, inside, best.controls)
            return self._smoothed_posterior(context, state, replace(problem, about=about), members, stream)
        if self.is_direct(system):
            unknowns = unknowns_from(context, self._jacobian(context, best, state, "posterior"), members, stream)
        else:
            tau = self.tau if isinstance(self.tau, float) else problem.tau
            problem = off_the_bounds(context, replace(problem, tau=tau), margins * tau / problem.tau)
            unknowns = sampled_unknowns(context, problem, members, self.radii(), stream)
        return run_posterior(context, best, unknowns, stream)

    def _smoothed_posterior(
        self, context: Context, state: VariationalState, problem: Linearized, members: int, stream: Stream
    ) -> Outcome:
        """From one undamped pass of the smoother."""
        system, precision, best = context.system, state.precision, state.search.point
        if (error := precision.member_error(system)) > 1:
            context.record.warn(
                "spread",
                f"Across a prior this wide, the errors of the finite differences come to {error:.2g} times the rows' "
                "errors, so the spread may be too large. Narrow the prior, or use 'lm'.",
            )
        if radii := self.radii():
            narrowing: Array | None
            ensembles, narrowing = local_pass(context, problem, members, stream, radii, self.spread_lag)
            final, smoothed = ensembles[-1], iter(ensembles[::-1])
        else:
            stages = run_pass(context, problem, members, stream, "posterior")
            past = [Past(stage.analysis, stage.transform) for stage in stages]
            final, smoothed = past[-1].members, smooth_backwards(past, self.spread_lag)
            updates = (narrowing_of(stage.forecast.tiles(), stage.analysis) for stage in stages if stage.transform)
            narrowing = math.prod(updates, start=np.ones(final.size)) if self.inflation != 1 else None
        for k, increments in zip(reversed(range(len(best.states))), smoothed, strict=True):
            context.record.estimate("analysis", k, best.states[k], spread := moments(increments)[0][1])
            if k + 1 < len(best.states):
                check_slope(context, precision, best.states[k], spread, k + 1)
            if context.keep_members:
                context.record.members(k, _centred_on(system, best.states[k], increments))
        return Outcome(ensemble=_centred_on(system, best.states[-1], final), narrowing=narrowing)


def _centred_on(system: System, state: Array, increments: Tiles) -> Members:
    centre = state - moments(increments)[0][0]
    return increments.members, (
        system.with_room(block + centre, np.zeros(1)) for block in increments.blocks().download()
    )
