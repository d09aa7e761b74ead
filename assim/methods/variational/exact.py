"""The linearized problem solved exactly, for a state in which the errors reach few directions."""

import math
from dataclasses import replace

import numpy as np

from assim.engine.base import InProcess
from assim.errors import RunError
from assim.linalg.factors import factor_of
from assim.methods.base import Context, Outcome
from assim.methods.ensemble.noise import draw_noise
from assim.methods.kalman.extended import extended_cycle, propagate
from assim.methods.kalman.recursion import Link, smooth
from assim.methods.precision import Precision
from assim.methods.roughness import check_slopes
from assim.methods.variational.base import Solved, VariationalState
from assim.methods.variational.reduced import Reduced
from assim.methods.variational.trajectory import Series, Step, Trajectory
from assim.problem.system import Failure
from assim.support.arrays import Array


def extended_guess(context: Context, free_run: Trajectory, precision: Precision) -> tuple[Array, Series]:
    """The states and controls of the extended Kalman smoother."""
    links: list[Link] = []
    try:
        for k in range(len(context.system.times)):
            moved = propagate(context, links[-1].analysis if links else None, k, precision)
            links.append(extended_cycle(context.system, moved, k, precision, smoothing=True).link)
    except RunError as error:
        if error.time_index < 0:  # It was not the model that failed.
            raise
        context.record.failed([Failure.of(error)], "first guess")  # Its points are only trials.
        return free_run.states, free_run.controls
    smoothed = list(smooth(links, with_spread=False))[::-1]
    return np.array([time.mean for time in smoothed]), [time.error for time in smoothed]


def exact_step(context: Context, reduced: Reduced, about: Trajectory, gamma: float) -> Solved:
    chain, controls = reduced.chain, np.concatenate(about.controls)
    states, values = reduced.step(about, gamma)
    steps, responses = np.split(values, [chain.control_count])
    step = Step(
        reduced.expand(states),
        np.split(steps - controls, np.cumsum(chain.ranks[chain.kinds])[:-1]),
        np.split(responses, np.cumsum([len(part) for part in about.innovations])[:-1]),
        reduced.gradient_norm(about),
        bounded=context.system.bounds is not None,
    )
    return Solved(step, {"tau": 0.0}, reduced.gap(about))


def exact_posterior(context: Context, reduced: Reduced, state: VariationalState, with_narrowing: bool) -> Outcome:
    """Record the analysis and its spread, for the problem `reduced` about it."""
    best = state.search.point
    solution, basis = reduced.solve(best, 0.0), reduced.bases[-1]
    covariances = solution.covariances()
    spreads = reduced.spreads(covariances)
    context.record.trajectory(best.states, spreads)
    check_slopes(context, state.precision, best.states, spreads)
    # A spread that is only rounding says nothing of the distance.
    resolved = spreads > 1e-7 * spreads.max(axis=0) + 1e-14 * np.abs(best.states)
    remaining = reduced.expand(reduced.step(best, 0.0)[0] if reduced.limits else solution.states)
    distance = np.max(np.abs(remaining)[resolved] / spreads[resolved], initial=0.0)
    narrowing = None
    if with_narrowing:
        free = reduced.spreads(reduced.unobserved().covariances())[-1]
        narrowing = np.divide(spreads[-1], free, out=np.ones(len(free)), where=free > 0)
    return Outcome(
        attrs={"distance": min(float(distance), math.sqrt(2 * reduced.gap(best)))},
        factor=factor_of(covariances[-1, : len(basis), : len(basis)]) @ basis,
        narrowing=narrowing,
    )


def with_members(context: Context, reduced: Reduced, best: Trajectory, outcome: Outcome, count: int) -> Outcome:
    """Trajectories of the problem solved for perturbed data. With enough of them, the last covariance is exact."""
    chain, basis, system = reduced.chain, reduced.bases[-1], context.system
    size = chain.control_count + len(chain.rows)
    (targets,) = draw_noise(InProcess(), context.stream.at("posterior"), count, size, None)
    kept = slice(None) if context.keep_members else slice(-1, None)
    draws = np.array([chain.solve(np.ones(size), own, increments=True).states[kept] for own in targets])
    assert outcome.factor is not None
    units = np.where((spread := np.linalg.norm(outcome.factor, axis=0)) > 0, spread, 1.0)
    mixing = _evening(draws[:, -1, : len(basis)] @ (basis / units) @ np.linalg.pinv(outcome.factor / units, rtol=1e-6))
    for k, own in zip(range(len(best.states))[kept], draws.transpose(1, 0, 2), strict=True):
        increments = mixing @ own[:, : len(reduced.bases[k])] @ reduced.bases[k]
        members = count, [system.with_room(best.states[k] + increments, np.zeros(1))]
        if context.keep_members:
            context.record.members(k, members)
    return replace(outcome, ensemble=members)


def _evening(white: Array) -> Array:
    """T (N, N), such that T `white` has the covariance I, or equal variance in the directions that it spans."""
    left, singular, _ = np.linalg.svd(white, full_matrices=False)
    kept = singular > 1e-6 * singular.max(initial=0.0)
    if not kept.any():
        return np.eye(len(white))
    rank = kept.sum() if kept.sum() < len(white) - 1 else white.shape[1]
    factors = math.sqrt((len(white) - 1) * rank / kept.sum()) / singular[kept]
    return np.eye(len(white)) + (left[:, kept] * (factors - 1)) @ left[:, kept].T
