"""The posterior's spread and members, from one undamped pass of the ensemble smoother."""

import numpy as np

from assim.engine.base import Handle
from assim.engine.ensemble import Tiles, moments
from assim.engine.held import Held
from assim.methods.base import Context, Members, Outcome
from assim.methods.ensemble.fading import Past, smooth_backwards, warn_of_chance
from assim.methods.precision import Precision
from assim.methods.roughness import check_steps
from assim.methods.variational.base import VariationalState
from assim.methods.variational.drawn_posterior import about_centre
from assim.methods.variational.point import Point, Subproblem
from assim.methods.variational.smoother_pass import local_pass, narrowed, run_pass
from assim.problem.system import System
from assim.support.arrays import Array


def smoothed_posterior(
    context: Context,
    state: VariationalState,
    problem: Subproblem,
    members: int,
    radii: tuple[float, float | None] | None,
    lag: int | None,
    with_narrowing: bool,
) -> Outcome:
    stream = context.stream.at("posterior")
    engine, precision, best = context.engine, state.precision.handle, state.search.point
    if (error := context.call(_member_error, precision)) > 1:
        context.record.warn(
            "spread",
            f"Across a prior this wide, the errors of the finite differences come to {error:.2g} times the rows' "
            "errors, so the spread may be too large. Narrow the prior, or use 'lm'.",
        )
    if radii:
        ensembles, narrowing = local_pass(context, problem, members, stream, radii, lag)
        final, smoothed = ensembles[-1], iter(ensembles[::-1])
    else:
        stages = run_pass(context, problem, members, stream, "posterior")
        past = [Past(stage.analysis, stage.transform) for stage in stages]
        if lag is None:
            warn_of_chance(context, past, "Give a radius")
        final, smoothed = past[-1].members, smooth_backwards(past, lag)
        narrowing = engine.derive(0, np.ones, final.size) if with_narrowing else None
        for stage in (stage for stage in stages if stage.transform and with_narrowing):
            narrowing = narrowed(narrowing, stage.forecast.tiles(), stage.analysis)
    starts: dict[int, tuple[Handle, Handle]] = {}
    for k, increments in zip(reversed(range(best.times)), smoothed, strict=True):
        estimate = record_with_spread(context, best, k, increments)
        starts |= {k + 1: estimate} if k + 1 < best.times else {}
        if context.keep_members:
            context.record.members(k, _centred_on(context, best.state(k), increments))
    check_steps(context, precision, starts)
    ensemble = _centred_on(context, best.state(-1), final)
    return Outcome(ensemble=ensemble, narrowing=None if narrowing is None else Held(engine, narrowing))


def record_with_spread(context: Context, best: Point, k: int, members: Tiles) -> tuple[Handle, Handle]:
    """The analysis of time k, with the `members`' spread. Returns the two."""
    engine = context.engine
    estimate = best.state(k), engine.item(engine.item(moments(members), 0), 1)
    context.record.held(engine.derive(0, list, [list(estimate)]), range(k, k + 1), {"analysis": 0})
    return estimate


def _member_error(system: System, precision: Precision) -> float:
    return precision.member_error(system)


def _centred_on(context: Context, state: Handle, increments: Tiles) -> Members:
    centre = context.engine.submit(_centre, state, moments(increments))
    return increments.blocks().mapped(about_centre, context.shared, centre).counted()


def _centre(state: Array, estimates: list[Array]) -> Array:
    return state - estimates[0][0]
