"""One pass of the ensemble smoother over the linearized problem."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, cast

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.special import chdtri

from assim.engine.base import Handle, InProcess
from assim.engine.ensemble import Blocks, Tiles, moments
from assim.engine.exchange import as_slice
from assim.engine.pace import Pace
from assim.linalg.transform import Transform
from assim.methods.base import Context, Record
from assim.methods.ensemble.cycle import Innovations, first_memories, forecast
from assim.methods.ensemble.fading import kept_by_chance
from assim.methods.ensemble.local import Localizer
from assim.methods.variational.point import Point, Subproblem
from assim.methods.variational.trajectory import Linearized, Series, Step
from assim.problem.system import System
from assim.support.arrays import Array
from assim.support.random import Stream

# Real directions have curvature near N. Those far below it are only the error of the finite differences.
_RIDGE = 0.01
Aim = Literal["first guess", "mean", "best"]


@dataclass(frozen=True)
class Stage:
    """One time of the pass. The members stay on the workers."""

    forecast: Blocks
    noise: list[Handle]
    analysis: Tiles
    innovations: Array  # (N, m)
    transform: Transform | None


def run_pass(
    context: Context, problem: Subproblem, members: int, stream: Stream, during: str, huber: float | None = None
) -> list[Stage]:
    """The forward half: a square-root filter for the increments. With `huber`, it finds its own weights."""
    space = problem.space
    stages: list[Stage] = []
    previous, seen, memories = None, None, first_memories(context, members)
    for k, batch in enumerate(context.system.batches):
        ensemble, noise, memories, transform = forecast(
            context, space, previous, members, k, stream, seen, memories, during
        )
        if context.system.noise_rank(k):
            noise = [context.engine.derive(0, System.project, context.shared, block, k) for block in noise]
        by_member = np.zeros((members, 0))
        if batch:
            innovations = Innovations.of(ensemble, space, k)
            by_member = innovations.by_member
            if transform:  # It leaves out the members that failed, whose values then have no weight anywhere.
                innovations = replace(innovations, by_member=by_member + transform.increment(by_member))
            innovations = innovations.reweighted(huber, jointly=False)
            by_member = by_member if innovations.scales is None else by_member * innovations.scales
            update, seen = innovations.update(), innovations.gain.seen_directions()
            transform = transform.then(update) if transform else update
        analysis = ensemble.tiles().transformed(transform) if transform else ensemble.tiles()
        stages.append(Stage(ensemble, noise, analysis, by_member, transform))
        previous = analysis.blocks() if transform else ensemble
    return stages


def smoothed_step(
    problem: Subproblem, members: int, stream: Stream, during: str, huber: float | None = None, aim: Aim = "first guess"
) -> tuple[Handle, float]:
    """The `Step` of one pass: to the members' mean, or the best of their combinations. Then any `_gap`.

    A cheap model's pass is one task, which saves two waits at each time.
    """
    context, engine = problem.context, problem.context.engine
    if engine.workers and not context.system.max_failures and context.pace.is_cheap(members):
        context.count_runs(members)
        task = engine.submit(_in_one_task, problem.space, engine.lanes, members, stream, during, huber, aim)
        return engine.item(task, 0), engine.get(engine.item(task, 1))
    stages = run_pass(context, problem, members, stream, during, huber)
    weights, gap = in_span(context, problem, stages) if aim != "first guess" else (None, math.inf)
    return combined_step(context, problem, stages, weights if aim == "best" else None), gap


def _in_one_task(problem: Linearized, lanes: int, members: int, stream: Stream, *more: Any) -> tuple[Step, float]:
    engine, system = InProcess(lanes), problem.system
    context = Context(
        system, system, None, engine, stream, cast(Record, None), Pace(engine, False)
    )  # Only failures are recorded.
    settings = problem.gamma, problem.tau, problem.scale, problem.reach, problem.base
    return smoothed_step(Subproblem(context, Point.of(engine, problem.about), *settings), members, stream, *more)


def local_pass(
    context: Context,
    problem: Subproblem,
    members: int,
    stream: Stream,
    radii: tuple[float, float | None],
    lag: int | None,
) -> tuple[list[Tiles], Handle]:
    """The increments at each time, from a localized smoother, and the product (n,) of its updates' narrowing."""
    space, localizer = problem.space, Localizer.of(context, *radii)
    ensembles: list[Tiles] = []
    narrowing = context.engine.derive(0, np.ones, context.system.layout.size)
    for k, batch in enumerate(context.system.batches):
        previous = ensembles[-1].blocks() if k else None
        ensemble, _, _, replacement = forecast(context, space, previous, members, k, stream, None, None, "posterior")
        ensembles.append(ensemble.tiles())
        if replacement:
            ensembles = [tiles.transformed(replacement) for tiles in ensembles]
            ensemble = ensembles[-1].blocks()
        if batch:
            reached = slice(0 if lag is None else -lag - 1, None)
            ensembles[reached] = localizer.update(context, ensembles[reached], Innovations.of(ensemble, space, k), k)
            narrowing = narrowed(narrowing, ensemble.tiles(), ensembles[-1])
    return ensembles, narrowing


def narrowed(narrowing: Handle, prior: Tiles, analysis: Tiles) -> Handle:
    """The `narrowing` (n,) so far, times the factor by which an update changed the spread."""
    return prior.engine.submit(_narrowed, narrowing, moments(prior, analysis), lane=-1)


def _narrowed(narrowing: Array, estimates: list[Array]) -> Array:
    (_, before), (_, after) = estimates
    return narrowing * np.divide(after, before, out=np.ones(len(before)), where=before > 0)


def _responses(problem: Subproblem, misfits: Series, stages: list[Stage]) -> list[Array]:
    """J s for each member, (N, m) for each time."""
    return [before - np.sqrt(problem.scale) * stage.innovations for before, stage in zip(misfits, stages, strict=True)]


def in_span(context: Context, problem: Subproblem, stages: list[Stage]) -> tuple[Array, float]:
    """The combination (N,) of the smoothed members that is best for the linearized problem, and the `_gap`.

    Their mean keeps its sampling error even at the minimum. But each of them is a trajectory of the
    linearized model, so the problem can be solved exactly in their span, with no further model run.
    """
    engine, members = context.engine, stages[0].forecast.members
    terms: list[list[Handle]] = [[[] for _ in stages] for _ in range(engine.lanes)]
    misfits = problem.about.fetched("weighted")
    for k, (stage, response) in enumerate(zip(stages, _responses(problem, misfits, stages), strict=True)):
        terms[-1][k].append((response, misfits[k]))
        if rank := context.system.noise_rank(k):
            noise = Blocks(engine, members, rank, stage.noise).tiles()
            for lane, (tile, columns) in enumerate(zip(noise.parts, noise.columns, strict=True)):
                terms[lane][k].append(engine.derive(0, _control_term, problem.space, tile, k, columns))
    transforms = [stage.transform for stage in stages]
    tasks = [engine.submit(_normal_equations, part, transforms, members, lane=lane) for lane, part in enumerate(terms)]
    hessian, pull = (np.sum(parts, axis=0) for parts in zip(*engine.fetch(tasks), strict=True))
    # The ridge draws the weights toward the mean's. t scales the anomalies, but not the mean.
    ridge = _RIDGE * (members * problem.scale * np.eye(members) + 1 - problem.scale)
    gap = _gap(context.system, problem, pull, transforms)
    try:
        return cho_solve(cho_factor(hessian + ridge), pull + _RIDGE), gap
    except ValueError:  # Far from the minimum, rounding can swamp the sums. The mean is still a step.
        return np.full(members, 1 / members), gap


def _gap(system: System, problem: Subproblem, slopes: Array, transforms: list[Transform | None]) -> float:
    """How far the cost may lie above its minimum, g' H^-1 g / 2, from its `slopes` (N,) along the smoothed members.

    They sample the covariance (H + gamma^2)^-1, so their slopes have the variance g' (H + gamma^2)^-1 g. Too few
    members lose spread in directions that no observation narrowed, by the factor that the updates take from a
    random pattern of members. That is made up for.
    """
    members, kept, doubt = len(slopes), 1.0, 1.0
    if system.noise_ranks().sum() >= members:
        kept, doubt = kept_by_chance(transforms, members), sampling_margin(members - 1)
    return doubt * float(np.var(slopes, ddof=1)) / (2 * problem.scale * problem.variance * kept)


def sampling_margin(freedom: int) -> float:
    """A variance is over this many times its estimate from so many squares only once in a thousand."""
    return float(freedom / chdtri(freedom, 0.999))


def _control_term(problem: Linearized, noise: Array, k: int, columns: range) -> tuple[Array, Array]:
    target = -np.sqrt(problem.variance) * problem.about.controls[k][as_slice(columns)]
    return np.sqrt(problem.scale) * noise + target, target


def _normal_equations(
    terms: list[list[tuple[Array, Array]]], transforms: list[Transform | None], members: int
) -> tuple[Array, Array]:
    """For the sum of |w C - e|^2 over each time's terms (C, e), where C has yet to get the later updates."""
    hessian, pull = np.zeros((members, members)), np.zeros(members)
    waiting, summed = np.zeros((members, 0)), False  # A few columns cost less to update than their square.
    for at_time, transform in zip(terms, transforms, strict=True):
        waiting = np.hstack([waiting, *(columns for columns, _ in at_time)])
        pull += sum(columns @ target for columns, target in at_time)
        if summed or waiting.shape[1] > 2 * members:
            hessian, waiting, summed = hessian + waiting @ waiting.T, waiting[:, :0], True
        if transform:
            waiting += transform.increment(waiting)
            pull += transform.increment(pull)
        if transform and summed:
            hessian += transform.increment(hessian)
            hessian += transform.increment(hessian.T).T
    return hessian + waiting @ waiting.T, pull


def combined_step(context: Context, problem: Subproblem, stages: list[Stage], final: Array | None = None) -> Handle:
    """The `Step` to the smoothed members' mean, or their sum with the weights `final`. No past member is updated."""
    engine, members = context.engine, stages[0].forecast.members
    weights = np.empty((len(stages), members))
    current = np.full(members, 1 / members) if final is None else final
    total = current.sum()
    for k in reversed(range(len(stages))):
        transform = stages[k].transform
        weights[k] = current = transform.pull_back(current) if transform else current
    parts = [
        engine.submit(
            _weighted_sums,
            weights[:, as_slice(rows)],
            [stage.forecast.parts[lane] for stage in stages],
            [stage.noise[lane] for stage in stages],
            lane=lane,
        )
        for lane, rows in enumerate(stages[0].forecast.rows)
    ]
    responses = _responses(problem, problem.about.fetched("weighted"), stages)
    response = tuple(weight @ own for weight, own in zip(weights, responses, strict=True))
    return engine.submit(_step_of, problem.space, parts, total, response)


def _weighted_sums(weights: Array, states: list[Array], noise: list[Array | None]) -> tuple[Array, Series]:
    errors = [np.zeros(0) if block is None else w @ block for w, block in zip(weights, noise, strict=True)]
    return np.array([w @ block for w, block in zip(weights, states, strict=True)]), errors


def _step_of(problem: Linearized, parts: list[tuple[Array, Series]], total: float, response: Sequence[Array]) -> Step:
    states, errors = zip(*parts, strict=True)
    noise = [np.sum(blocks, axis=0) for blocks in zip(*errors, strict=True)]
    controls = [problem.control_step(mean, k, total) for k, mean in enumerate(noise)]
    return Step(np.sum(states, axis=0), controls, list(response))
