"""The linearized problem solved exactly, for a state in which the errors reach few directions."""

import math
from dataclasses import replace

import numpy as np

from assim.engine.base import Handle, InProcess
from assim.engine.held import Held, Pieces
from assim.errors import ClusterError, RunError
from assim.linalg.factors import factor_of
from assim.methods.base import Context, Outcome
from assim.methods.ensemble.noise import draw_noise
from assim.methods.kalman.extended import extended_cycle, propagate
from assim.methods.kalman.recursion import Link, smooth
from assim.methods.precision import Precision
from assim.methods.relay import MapRows, relayed
from assim.methods.roughness import check_slopes
from assim.methods.variational.base import Solved, VariationalState, record_states
from assim.methods.variational.point import Point
from assim.methods.variational.reduced import Reduced
from assim.methods.variational.trajectory import Series, Step, Trajectory
from assim.problem.system import Failure, System
from assim.support.arrays import Array
from assim.support.random import Stream


def extended_guess(context: Context, free_run: Point, precision: Handle) -> Handle:
    """The states and controls of the extended Kalman smoother."""
    links, rows = list[Handle](), 2 * context.system.layout.size
    try:
        for k in range(free_run.times):
            links.append(relayed(context, _next_link, links[-1] if links else None, k, precision, rows=rows))
    except RunError as error:
        if error.time_index < 0 or isinstance(error, ClusterError):  # It was not the model that failed.
            raise
        context.record.failed([Failure.of(error)], "first guess")  # Its points are only trials.
        return [free_run.part("states"), free_run.part("controls")]
    return context.engine.submit(_smoothed, links)


def _next_link(system: System, map_rows: MapRows, before: Link | None, k: int, precision: Precision) -> Link:
    moved = propagate(system, map_rows, before.analysis if before else None, k, precision)
    return extended_cycle(system, moved, k, precision, smoothing=True).link


def _smoothed(links: list[Link]) -> tuple[Array, Series]:
    smoothed = list(smooth(links, with_spread=False))[::-1]
    return np.array([time.mean for time in smoothed]), [time.error for time in smoothed]


def exact_step(context: Context, reduced: Handle, about: Point, gamma: float) -> Solved:
    engine, task = context.engine, context.task(_step, reduced, about.handle, gamma)
    return Solved(engine.item(task, 0), {"tau": 0.0}, engine.get(engine.item(task, 1)))


def _step(system: System, reduced: Reduced, about: Trajectory, gamma: float) -> tuple[Step, float]:
    """With the gap."""
    chain, controls = reduced.chain, np.concatenate(about.controls)
    states, values = reduced.step(about, gamma)
    steps, responses = np.split(values, [chain.control_count])
    step = Step(
        reduced.expand(states),
        np.split(steps - controls, np.cumsum(chain.ranks[chain.kinds])[:-1]),
        np.split(responses, np.cumsum([len(part) for part in about.innovations])[:-1]),
        reduced.gradient_norm(about),
        bounded=system.bounds is not None,
    )
    return step, reduced.gap(about)


def exact_posterior(context: Context, reduced: Handle, state: VariationalState, with_narrowing: bool) -> Outcome:
    """Record the analysis and its spread, for the problem `reduced` about it."""
    engine, best = context.engine, state.search.point
    task = engine.submit(_posterior, reduced, best.handle, with_narrowing)
    spreads, distance, factor, narrowing = (engine.item(task, index) for index in range(4))
    record_states(context, "analysis", best, spreads)
    check_slopes(context, state.precision.handle, best.part("states"), spreads)
    return Outcome(
        attrs={"distance": engine.get(distance)},
        factor=Held(engine, factor),
        narrowing=Held(engine, narrowing) if with_narrowing else None,
    )


def _posterior(reduced: Reduced, best: Trajectory, with_narrowing: bool) -> tuple[Array, float, Array, Array | None]:
    """The spreads, the distance from the minimum, the last covariance's factor, and the narrowing."""
    solution, basis = reduced.solve(best, 0.0), reduced.bases[-1]
    covariances = solution.covariances()
    spreads = reduced.spreads(covariances)
    # A spread that is only rounding says nothing of the distance.
    resolved = spreads > 1e-7 * spreads.max(axis=0) + 1e-14 * np.abs(best.states)
    remaining = reduced.expand(reduced.step(best, 0.0)[0] if reduced.limits else solution.states)
    distance = np.max(np.abs(remaining)[resolved] / spreads[resolved], initial=0.0)
    narrowing = None
    if with_narrowing:
        free = reduced.spreads(reduced.unobserved().covariances())[-1]
        narrowing = np.divide(spreads[-1], free, out=np.ones(len(free)), where=free > 0)
    factor = factor_of(covariances[-1, : len(basis), : len(basis)]) @ basis
    return spreads, min(float(distance), math.sqrt(2 * reduced.gap(best))), factor, narrowing


def with_members(context: Context, reduced: Handle, best: Point, outcome: Outcome, count: int) -> Outcome:
    """Trajectories of the problem solved for perturbed data. With enough of them, the last covariance is exact."""
    assert isinstance(outcome.factor, Held)
    engine, times = context.engine, range(0 if context.keep_members else best.times - 1, best.times)
    draws = engine.submit(_draws, reduced, outcome.factor.handle, context.stream.at("posterior"), count, times.start)
    for k in times:
        block = context.task(_members_at, reduced, best.handle, engine.item(draws, k - times.start), k)
        members = count, Pieces(engine, [block])
        if context.keep_members:
            context.record.members(k, members)
    return replace(outcome, ensemble=members)


def _draws(reduced: Reduced, factor: Array, stream: Stream, count: int, first: int) -> Array:
    """The chain's states (times, N, r), from time number `first` on."""
    chain, basis = reduced.chain, reduced.bases[-1]
    size = chain.control_count + len(chain.rows)
    (targets,) = draw_noise(InProcess(), stream, count, size, None)
    draws = np.array([chain.solve(np.ones(size), own, increments=True).states[first:] for own in targets])
    units = np.where((spread := np.linalg.norm(factor, axis=0)) > 0, spread, 1.0)
    mixing = _evening(draws[:, -1, : len(basis)] @ (basis / units) @ np.linalg.pinv(factor / units, rtol=1e-6))
    return mixing @ draws.transpose(1, 0, 2)


def _members_at(system: System, reduced: Reduced, best: Trajectory, draws: Array, k: int) -> Array:
    return system.with_room(best.states[k] + draws[:, : len(reduced.bases[k])] @ reduced.bases[k], np.zeros(1))


def _evening(white: Array) -> Array:
    """T (N, N), such that T `white` has the covariance I, or equal variance in the directions that it spans."""
    left, singular, _ = np.linalg.svd(white, full_matrices=False)
    kept = singular > 1e-6 * singular.max(initial=0.0)
    if not kept.any():
        return np.eye(len(white))
    rank = kept.sum() if kept.sum() < len(white) - 1 else white.shape[1]
    factors = math.sqrt((len(white) - 1) * rank / kept.sum()) / singular[kept]
    return np.eye(len(white)) + (left[:, kept] * (factors - 1)) @ left[:, kept].T
