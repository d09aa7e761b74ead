"""Posterior members that are runs of the model itself, and so are physically possible and have restarts."""

import numpy as np

from assim.engine.base import InProcess
from assim.engine.ensemble import Blocks, Tiles, moments
from assim.methods.base import Context, Outcome
from assim.methods.ensemble.noise import draw_noise
from assim.methods.ensemble.whole_window import Runs, copies_in, unknowns_of, updated
from assim.methods.failures import replacement_for
from assim.methods.plausibility import plausible_cost
from assim.methods.variational.direct_step import Jacobian
from assim.methods.variational.responses import Responses, Room, respond
from assim.methods.variational.smoother_pass import share_linearized
from assim.methods.variational.trajectory import Linearized, Trajectory
from assim.problem.system import System
from assim.support.arrays import Array
from assim.support.random import Stream


def _about(system: System, controls: Array, draws: Array) -> Array:
    return unknowns_of(system, controls + draws)


def unknowns_from(context: Context, jacobian: Jacobian, members: int, stream: Stream) -> Tiles:
    controls = np.concatenate(jacobian.problem.about.controls)
    draws = jacobian.posterior(draw_noise(InProcess(), stream, members, len(controls), None)[0])
    return Blocks.of(context.engine, _about(context.system, controls, draws)).tiles()


def sampled_unknowns(
    context: Context, problem: Linearized, members: int, radii: tuple[float, float | None] | None, stream: Stream
) -> Tiles:
    """Prior draws about the point, narrowed by a square-root update for their linearized responses."""
    engine, system, space = context.engine, context.system, share_linearized(context, problem)
    controls, room = np.concatenate(problem.about.controls), Room.about(system, problem.about, 0)
    draws, blocks = draw_noise(engine, stream, members, len(controls), None), list(enumerate(engine.split(members)))
    context.count_runs(members)
    tasks = [engine.submit(respond, space, draws[lane], rows.start, room, lane=lane) for lane, rows in blocks]
    parts = [engine.submit(_about, context.shared, controls, draws[lane], lane=lane) for lane, _ in blocks]
    unknowns = Blocks(engine, members, copies_in(system) * system.layout.size, parts).tiles()
    observed, _, failures = Responses.joined(engine.fetch(tasks))
    if replacement := replacement_for(context, failures, members, stream, "posterior"):
        observed = observed + replacement.transform.increment(observed)
        unknowns = unknowns.transformed(replacement.transform)
    return updated(context, unknowns, observed.mean(axis=0) - observed, radii, None)


def run_posterior(context: Context, best: Trajectory, unknowns: Tiles, stream: Stream) -> Outcome:
    """Record the `best` trajectory, with the spread of the runs from these `unknowns`."""
    runs = Runs.of(context, unknowns, stream.at("runs"), "posterior", keep_path=True)
    for k, members in enumerate(runs.path()):
        context.record.estimate("analysis", k, best.states[k], moments(members)[0][1])
        if context.keep_members:
            context.record.members(k, (members.members, members.blocks().download()))
    # In a linear problem, they would miss the best trajectory's values by less than one error each.
    departure = float(np.mean(np.sum((runs.innovations - np.concatenate(best.innovations)) ** 2, axis=1))) / 2
    if departure > plausible_cost(context.system):
        missed = np.sqrt(2 * departure / runs.innovations.shape[1])
        context.record.warn(
            "spread",
            f"The posterior members' own runs miss the best fit by {missed:.2g} "
            "times the rows' errors. The model is far from linear across the posterior, or they were clipped to a "
            "bound, so the spread is unreliable. Compare with 'esmda'.",
        )
    return Outcome(ensemble=(members.members, members.blocks().download()), memories=runs.memories())
