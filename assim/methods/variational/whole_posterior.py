"""Posterior members that are runs of the model itself, and so are physically possible and have restarts."""

import numpy as np

from assim.engine.base import InProcess
from assim.engine.ensemble import Blocks, Tiles
from assim.methods.base import Context, Outcome
from assim.methods.ensemble.noise import draw_noise
from assim.methods.ensemble.whole_window import Runs, copies_in, unknowns_of, updated
from assim.methods.failures import replacement_for
from assim.methods.plausibility import plausible_cost
from assim.methods.variational.direct_step import Jacobian
from assim.methods.variational.point import Point, Subproblem
from assim.methods.variational.responses import Responses, Room, start_responses
from assim.methods.variational.smoothed_posterior import record_with_spread
from assim.methods.variational.trajectory import Trajectory
from assim.problem.system import System
from assim.support.arrays import Array
from assim.support.random import Stream


def _about(system: System, point: Trajectory, draws: Array) -> Array:
    return unknowns_of(system, np.concatenate(point.controls) + draws)


def _unknowns(context: Context, point: Point, draws: Blocks) -> Tiles:
    parts = [context.task(_about, point.handle, part, lane=lane) for lane, part in enumerate(draws.parts)]
    return Blocks(context.engine, draws.members, copies_in(context.system) * context.system.layout.size, parts).tiles()


def unknowns_from(context: Context, jacobian: Jacobian, members: int, stream: Stream) -> Tiles:
    draws = jacobian.posterior(draw_noise(InProcess(), stream, members, len(jacobian.lengths), None)[0])
    return _unknowns(context, jacobian.problem.about, Blocks.of(context.engine, draws))


def sampled_unknowns(
    context: Context, problem: Subproblem, members: int, radii: tuple[float, float | None] | None, stream: Stream
) -> Tiles:
    """Prior draws about the point, narrowed by a square-root update for their linearized responses."""
    engine, count = context.engine, int(context.system.noise_ranks().sum())
    draws = Blocks(engine, members, count, draw_noise(engine, stream, members, count, None))
    tasks = start_responses(context, problem.space, draws, Room.none())
    unknowns = _unknowns(context, problem.about, draws)
    observed, _, failures = Responses.joined(engine.fetch(tasks))
    if replacement := replacement_for(context, failures, members, stream, "posterior"):
        observed = observed + replacement.transform.increment(observed)
        unknowns = unknowns.transformed(replacement.transform)
    return updated(context, unknowns, observed.mean(axis=0) - observed, radii, None)


def run_posterior(context: Context, best: Point, unknowns: Tiles, stream: Stream) -> Outcome:
    """Record the `best` trajectory, with the spread of the runs from these `unknowns`."""
    runs = Runs.of(context, unknowns, stream.at("runs"), "posterior", keep_path=True)
    for k, members in enumerate(runs.path()):
        record_with_spread(context, best, k, members)
        if context.keep_members:
            context.record.members(k, members.blocks().counted())
    # In a linear problem, they would miss the best trajectory's values by less than one error each.
    departure = (
        float(np.mean(np.sum((runs.innovations - np.concatenate(best.fetched("innovations"))) ** 2, axis=1))) / 2
    )
    if departure > plausible_cost(context.system):
        missed = np.sqrt(2 * departure / runs.innovations.shape[1])
        context.record.warn(
            "spread",
            f"The posterior members' own runs miss the best fit by {missed:.2g} "
            "times the rows' errors. The model is far from linear across the posterior, or they were clipped to a "
            "bound, so the spread is unreliable. Compare with 'esmda'.",
        )
    return Outcome(ensemble=members.blocks().counted(), memories=runs.memories())
