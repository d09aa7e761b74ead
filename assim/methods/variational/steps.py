"""One step of LM-EnKS, from the source of derivatives that its plan names."""

import math
from dataclasses import replace
from typing import Any, cast

from assim.methods.base import Context
from assim.methods.variational.base import NEAR, Solved, VariationalState, has_stalled
from assim.methods.variational.budget import runs_after_next
from assim.methods.variational.direct_step import Jacobian, Secant, outline_of
from assim.methods.variational.exact import exact_step
from assim.methods.variational.linear_step import Assistant, Window, doubt_of
from assim.methods.variational.localized_step import Geometry, localized_step
from assim.methods.variational.plan import Plan, fallback, probing_runs, rank_of, with_slots
from assim.methods.variational.point import Point, Subproblem
from assim.methods.variational.reduced import reduced_about
from assim.methods.variational.responses import Room, off_the_bounds
from assim.methods.variational.sampling import ROOM, Sampling, moves_of, plan_of
from assim.methods.variational.smoother_pass import smoothed_step
from assim.support.random import Stream

_OVERSHOT, _GOOD_RATIO = 0.6, 0.25  # of the last step's actual to its predicted decrease
_WORTH_KEEPING = 4  # unknowns
_GOOD_PART = 0.01  # of the cost
_TRUSTED = 0.1  # posterior standard deviations, that a regression may be off by
_USABLE = 0.1  # the part by which it may miss a fresh run, and still give steps by itself


def next_step(
    method: Sampling, context: Context, about: Point, gamma: float, state: VariationalState, label: str | int
) -> Solved:
    """As `FourDVar.solve`."""
    during = f"iteration {label + 1}" if isinstance(label, int) else "first guess"
    plan, stream = plan_of(state), context.stream.at("step", label)
    if plan.kind == "exact":
        solved = exact_step(context, reduced_about(context, about, state.precision.handle), about, gamma)
        return solved._replace(row=solved.row | {"members": 2 * rank_of(context.system)})
    if plan.kind == "direct":
        return _direct_step(method, context, about, gamma, state, during)
    # Only about an iterate, which has no gaps, is any combination of members a step.
    if not isinstance(label, int):
        problem, row = method.sampled(context, about, gamma, state)
        return Solved(smoothed_step(problem, row["members"], stream, during)[0], row)
    if plan.kind in ("regressed", "adjoint"):
        return _linear_step(method, context, about, gamma, state, stream)
    return _ensemble_step(method, context, about, gamma, state, stream, during)


def measured_jacobian(
    method: Sampling, context: Context, about: Point, state: VariationalState, during: str
) -> Jacobian:
    if state.solver and state.solver.problem.about is about and not state.solver.responses.failures:
        return cast(Jacobian, state.solver)
    problem = method.differenced(context, about, state)
    return Jacobian.of(context, problem, moves_of(context, state, 3 * problem.tau), method.members, during)


def _direct_step(
    method: Sampling, context: Context, about: Point, gamma: float, state: VariationalState, during: str
) -> Solved:
    """The last Jacobian serves again while its steps gain much. Only a measured one can end the run."""
    plan, rows, system = plan_of(state), state.search.rows, context.system
    unbound = not system.bounds or not Room.of(context, about, 1).times.size
    keeps = unbound and state.growing is None and system.noise_ranks().sum() >= _WORTH_KEEPING
    if keeps and plan.secant and rows:
        outline = outline_of(context, about)
        secant, problem = plan.secant.moved_to(outline), method.differenced(context, about, state)
        if secant.measured or rows[-1]["rho"] > _GOOD_RATIO:
            step, gap = secant.jacobian(problem, outline).step(context, gamma)
            if secant.measured or gap > max(NEAR**2, _GOOD_PART * about.cost):
                gap = gap if secant.measured else math.inf
                return Solved(step, {"tau": problem.tau, "members": 0}, gap, plan=replace(plan, secant=secant))
    jacobian = measured_jacobian(method, context, about, state, during)
    step, gap = jacobian.step(context, gamma)
    plan = replace(plan, secant=Secant.of(jacobian) if keeps and not jacobian.responses.failures else None)
    return Solved(step, {"tau": jacobian.problem.tau, "members": len(jacobian.used)}, gap, jacobian, plan)


def _linear_step(
    method: Sampling, context: Context, about: Point, gamma: float, state: VariationalState, stream: Stream
) -> Solved:
    plan, rows, problem = plan_of(state), state.search.rows, method.differenced(context, about, state)
    window = Window.of(context, problem, state.precision.handle, plan)
    same_point = bool(rows) and not rows[-1]["accepted"] and rows[-1]["members"] > 0 and window.covers
    if plan.slots == [] and window.covers and _gained_much(state):  # Measuring all anew can wait.
        stale = window.with_fit(plan.fit).inner_solve(gamma)
        if stale.gain > _GOOD_PART * about.cost:
            return Solved(stale.step, {"tau": problem.tau, "members": 0})
    window = window.with_fit(plan.fit) if same_point else window.linearized(stream)
    solved = window.step(gamma, state.growing is None, overshooting=bool(rows) and rows[-1]["rho"] < _OVERSHOT)
    stalled = has_stalled(state.search) and solved.gap > NEAR**2 / 2
    if plan.kind == "adjoint" or (doubt_of(solved.plan) <= _TRUSTED and not stalled):
        return solved
    return solved._replace(plan=_better_plan(method, context, problem, replace(state, plan=solved.plan)))


def _gained_much(state: VariationalState) -> bool:
    return bool(state.search.rows) and state.search.rows[-1]["rho"] > _OVERSHOT and state.growing is None


def _better_plan(method: Sampling, context: Context, problem: Subproblem, state: VariationalState) -> Plan:
    """After a poor fit: a wider pattern, or else another source, as far as the runs allow."""
    plan, wishes = plan_of(state), method.wishes(runs_after_next(method, context, state))
    if wishes.runs_left < probing_runs(context.system):
        return plan
    better = plan
    if not plan.widened:
        better = with_slots(context, problem, state.precision.handle, wishes, plan)
    elif method.jacobian == "auto" and plan.misfit.typical > _USABLE:
        better = fallback(context, problem, state.precision.handle, wishes, plan)
    needed = runs_after_next(method, context, replace(state, plan=better)) + 3  # This step's trial comes first.
    return better if needed <= (method.max_runs or math.inf) else replace(plan, widened=True)


def _ensemble_step(
    method: Sampling,
    context: Context,
    about: Point,
    gamma: float,
    state: VariationalState,
    stream: Stream,
    during: str,
) -> Solved:
    system, plan = context.system, plan_of(state)
    problem, row = method.sampled(context, about, gamma, state)
    if plan.kind == "ensemble" and not (method.radii() or system.memories or system.bounds):
        step, gap = smoothed_step(problem, row["members"], stream, during, aim="mean" if method.fixed_gamma else "best")
        return Solved(step, row, gap)
    radii: list[Any] = [(radius, None) for radius in plan.radii] or [method.radii()]
    geometries = state.solver or [Geometry.of(context, own) for own in radii]
    problem = off_the_bounds(context, problem, moves_of(context, state, ROOM * problem.tau))
    assistant = Assistant(Window.of(context, problem, state.precision.handle, plan), row["members"], stream)
    step, gap = localized_step(problem, geometries, row["members"], stream, during, assistant if plan.slots else None)
    if not plan.slots:
        return Solved(step, row, gap, geometries)
    plan, left = assistant.distance(whole=state.growing is None)
    row["jacobian_error"] = plan.misfit.typical
    return Solved(step, row, min(gap, left**2 / 2), geometries, plan, by_variable=left**2 / 2 < gap)
