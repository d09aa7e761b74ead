"""The posterior's spread and members, from one undamped pass of the ensemble smoother."""

import math

import numpy as np

from assim.engine.ensemble import Tiles, moments
from assim.methods.base import Context, Members, Outcome
from assim.methods.ensemble.fading import Past, smooth_backwards, warn_of_chance
from assim.methods.roughness import check_slope
from assim.methods.variational.base import VariationalState
from assim.methods.variational.smoother_pass import local_pass, narrowing_of, run_pass
from assim.methods.variational.trajectory import Linearized
from assim.problem.system import System
from assim.support.arrays import Array


def smoothed_posterior(
    context: Context,
    state: VariationalState,
    problem: Linearized,
    members: int,
    radii: tuple[float, float | None] | None,
    lag: int | None,
    with_narrowing: bool,
) -> Outcome:
    stream = context.stream.at("posterior")
    system, precision, best = context.system, state.precision, state.search.point
    if (error := precision.member_error(system)) > 1:
        context.record.warn(
            "spread",
            f"Across a prior this wide, the errors of the finite differences come to {error:.2g} times the rows' "
            "errors, so the spread may be too large. Narrow the prior, or use 'lm'.",
        )
    if radii:
        narrowing: Array | None
        ensembles, narrowing = local_pass(context, problem, members, stream, radii, lag)
        final, smoothed = ensembles[-1], iter(ensembles[::-1])
    else:
        stages = run_pass(context, problem, members, stream, "posterior")
        past = [Past(stage.analysis, stage.transform) for stage in stages]
        if lag is None:
            warn_of_chance(context, past, "Give a radius")
        final, smoothed = past[-1].members, smooth_backwards(past, lag)
        updates = (narrowing_of(stage.forecast.tiles(), stage.analysis) for stage in stages if stage.transform)
        narrowing = math.prod(updates, start=np.ones(final.size)) if with_narrowing else None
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
