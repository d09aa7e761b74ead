"""The spread and the members that LM-EnKS ends with, from the best linear model at hand."""

import math
from dataclasses import replace
from typing import Any

from assim.methods import probing
from assim.methods.base import Context, Outcome
from assim.methods.variational.base import NEAR, VariationalState
from assim.methods.variational.budget import SLOPE_RUNS, runs_of
from assim.methods.variational.direct_step import outline_of
from assim.methods.variational.drawn_posterior import drawn_posterior
from assim.methods.variational.exact import exact_posterior, with_members
from assim.methods.variational.linear_step import Window
from assim.methods.variational.plan import for_spread, is_small
from assim.methods.variational.point import Point, Subproblem
from assim.methods.variational.reduced import reduced_about
from assim.methods.variational.responses import lacks_room, off_the_bounds
from assim.methods.variational.sampling import ROOM, Sampling, moves_of, plan_of, taus_of
from assim.methods.variational.smoothed_posterior import smoothed_posterior
from assim.methods.variational.steps import measured_jacobian
from assim.methods.variational.trajectory import build
from assim.methods.variational.whole_posterior import run_posterior, sampled_unknowns, unknowns_from

_FOR_SPREAD = 0.3  # the part by which a regression may miss a fresh run


def final_posterior(method: Sampling, context: Context, state: VariationalState) -> Outcome:
    members, plan = method.count_at(max(len(state.search.rows) - 1, 0)), plan_of(state)
    if method.window and context.keep_members:  # All windows must give equally many.
        members = method.count_at(method.iterations)
    outcome = _linear_posterior(method, context, state, members) or _sampled_posterior(method, context, state, members)
    chosen: dict[str, Any] = {"jacobian": plan.kind} | ({"radius": plan.radii[0]} if plan.radii else {})
    return replace(outcome, attrs=outcome.attrs | chosen)


def _linear_posterior(method: Sampling, context: Context, state: VariationalState, members: int) -> Outcome | None:
    """From a linear model of the window, if there is one that can be trusted."""
    system, plan, best = context.system, plan_of(state), state.search.point
    if context.first_release or method.follows_the_thesis() or system.memories or system.calibration:
        return None
    window = Window.of(context, method.differenced(context, best, state), state.precision.handle, plan)
    if plan.kind == "adjoint" or (window.covers and plan.misfit.typical <= _FOR_SPREAD):
        window = window.with_fit(plan.fit)
    elif plan.kind == "regressed" and not window.covers:
        window = window.linearized(context.stream.at("posterior"))
    if is_small(system) and plan.kind != "adjoint":
        regressed = window.tangents is not None and plan.kind == "regressed"
        reduced = window.reduced() if regressed else reduced_about(context, best, state.precision.handle)
        outcome = exact_posterior(context, reduced, state, method.inflation != 1)
        outcome = replace(outcome, attrs={}) if regressed else outcome
        return with_members(context, reduced, best, outcome, members)
    if window.tangents is None and method.radius is None and members <= system.noise_ranks().sum():
        window = _regressed_anew(method, window, state)
    return None if window.tangents is None else drawn_posterior(context, window.tangents, state, members)


def _regressed_anew(method: Sampling, window: Window, state: VariationalState) -> Window:
    """With `tangents`, if a regression only for the spread is affordable and predicts a fresh run."""
    context, precision = window.context, window.precision
    problem = off_the_bounds(context, window.problem, moves_of(context, state, ROOM * window.problem.tau))
    if not (
        plan := for_spread(context, problem, precision, method.wishes(runs_of(context) + SLOPE_RUNS + 1), window.plan)
    ):
        return window
    fitted = Window.of(context, problem, precision, plan).linearized(context.stream.at("posterior"))
    return fitted if fitted.plan.misfit.typical <= _FOR_SPREAD else window


def _sampled_posterior(method: Sampling, context: Context, state: VariationalState, members: int) -> Outcome:
    system, plan, best, stream = context.system, plan_of(state), state.search.point, context.stream.at("posterior")
    reach = context.task(probing.member_reach, state.precision.handle)
    problem = Subproblem(context, best, 0.0, taus_of(context, state)[0], reach=reach)
    radii = (plan.radii[0], None) if plan.radii else method.radii()
    whole = plan.kind == "direct" and (system.memories or system.calibration)
    chosen = not (whole or method.radius or method.follows_the_thesis() or context.first_release)
    if chosen and (plan.radii or members <= system.noise_ranks().sum()):
        context.record.warn(
            "chance",
            f"No linear model of the window could be had, so the spread comes from only {members} members. It may be "
            "far too small or too large: compare it with that of more members, or of another radius.",
        )
    if not (system.memories or system.calibration):
        margins = context.engine.derive(0, _or_else, reach, moves_of(context, state, ROOM * problem.tau))
        if lacks_room(context, best, margins):
            context.count_runs(1)
            inside = context.task(build, best.part("states"), best.part("controls"), margins)
            problem = replace(problem, about=Point.of(context.engine, inside))
        return smoothed_posterior(context, state, problem, members, radii, method.spread_lag, method.inflation != 1)
    if plan.kind == "direct":
        if plan.secant and math.sqrt(2 * state.gap) <= NEAR:  # It was measured less than a spread away.
            outline = outline_of(context, best)
            jacobian = plan.secant.moved_to(outline).jacobian(method.differenced(context, best, state), outline)
        else:
            jacobian = measured_jacobian(method, context, best, state, "posterior")
        unknowns = unknowns_from(context, jacobian, members, stream)
    else:
        tau = method.tau if isinstance(method.tau, float) else problem.tau
        problem = off_the_bounds(context, replace(problem, tau=tau), moves_of(context, state, ROOM * tau))
        unknowns = sampled_unknowns(context, problem, members, radii, stream)
    return run_posterior(context, best, unknowns, stream)


def _or_else(first: Any, second: Any) -> Any:
    return second if first is None else first
