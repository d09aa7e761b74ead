"""One pass of the ensemble smoother over the linearized problem."""

from dataclasses import dataclass

import numpy as np

from assim.arrays import Array
from assim.core.random import Stream
from assim.engine.base import Handle
from assim.engine.ensemble import Blocks, Tiles, as_slice
from assim.linalg.transform import Transform
from assim.methods.base import Context
from assim.methods.ensemble.cycle import Innovations, forecast
from assim.methods.variational.trajectory import Linearized, Series, Step


@dataclass(frozen=True)
class Stage:
    """One time of the pass. The members stay on the workers."""

    forecast: Blocks
    noise: list[Handle]
    analysis: Tiles
    innovations: Array  # (N, m)
    transform: Transform | None


def share_linearized(context: Context, problem: Linearized) -> Handle:
    settings = (problem.about, problem.gamma, problem.tau, problem.scale)
    return context.engine.submit(Linearized, context.shared, *settings)


def run_pass(context: Context, problem: Linearized, members: int, stream: Stream) -> list[Stage]:
    """The forward half: a square-root filter for the increments."""
    space = share_linearized(context, problem)
    stages: list[Stage] = []
    previous, seen = None, None
    for k, batch in enumerate(context.system.batches):
        ensemble, noise = forecast(context, space, previous, members, k, stream, seen)
        if batch:
            innovations = Innovations.of(ensemble, space, k)
            transform, seen = innovations.square_root_update(), innovations.gain.seen_directions()
            analysis = ensemble.tiles().transformed(transform)
            stages.append(Stage(ensemble, noise, analysis, innovations.by_member, transform))
            previous = analysis.blocks()
        else:
            stages.append(Stage(ensemble, noise, ensemble.tiles(), np.zeros((members, 0)), None))
            previous = ensemble
    return stages


def mean_step(context: Context, problem: Linearized, stages: list[Stage]) -> Step:
    """The smoothed mean. It needs one weight for each member and time, and no update of past members."""
    engine, members = context.engine, stages[0].forecast.members
    weights = np.empty((len(stages), members))
    current = np.full(members, 1 / members)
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
    states, noise = engine.fetch([engine.submit(_total, parts)])[0]
    response = [
        before - np.sqrt(problem.scale) * weight @ stage.innovations
        for before, weight, stage in zip(problem.about.innovations, weights, stages, strict=True)
    ]
    return Step(states, [problem.control_step(mean, k) for k, mean in enumerate(noise)], response)


def _weighted_sums(weights: Array, states: list[Array], noise: list[Array | None]) -> tuple[Array, Series]:
    errors = [np.zeros(0) if block is None else w @ block for w, block in zip(weights, noise, strict=True)]
    return np.array([w @ block for w, block in zip(weights, states, strict=True)]), errors


def _total(parts: list[tuple[Array, Series]]) -> tuple[Array, Series]:
    states, errors = zip(*parts, strict=True)
    return np.sum(states, axis=0), [np.sum(blocks, axis=0) for blocks in zip(*errors, strict=True)]
