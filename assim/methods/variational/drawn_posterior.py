"""The posterior's spread and members, drawn with a linear model of the window, on the workers."""

from dataclasses import dataclass

import numpy as np

from assim.engine.base import Handle
from assim.engine.held import Held, Pieces
from assim.methods.base import Context, Members, Outcome
from assim.methods.roughness import check_slopes
from assim.methods.variational.base import VariationalState, record_states
from assim.methods.variational.tangents import Draws, Tangents
from assim.problem.system import System
from assim.support.arrays import Array
from assim.support.random import Stream

_VALUES_AT_ONCE = 2**21
_CHEAP_VALUES, _MOST_DRAWS = 300_000, 200  # Small problems get more draws than members, for a smoother spread.
_AT_ONCE = 20


@dataclass(frozen=True)
class Drawn:
    spreads: Handle  # (K, n)
    narrowing: Handle  # as in `Outcome`
    kept: list[Handle]  # blocks of the members' increments, as in `Draws`
    solved: bool

    @classmethod
    def of(cls, context: Context, tangents: Handle, members: int, stream: Stream, fewest: int = 2) -> "Drawn":
        """Blocks are cut by the problem's size alone, so the workers' number changes nothing."""
        engine, system = context.engine, context.system
        size = max(int(system.noise_ranks().sum()), system.layout.size)
        count = max(members, fewest, min(_CHEAP_VALUES // size, _MOST_DRAWS))
        height = min(max(_VALUES_AT_ONCE // size, 1), _AT_ONCE)
        deflation = engine.submit(Tangents.deflation, tangents, stream.at("deflation"))
        sums: list[Handle] = [None] * engine.lanes
        kept = []
        for number, start in enumerate(range(0, count, height)):
            rows, lane = range(start, min(start + height, count)), number % engine.lanes
            task = engine.submit(
                Tangents.draws, tangents, deflation, stream, rows, members, context.keep_members, lane=lane
            )
            sums[lane] = engine.submit(_added, sums[lane], task, lane=lane)
            kept += [engine.submit(getattr, task, "kept", lane=lane)] if start < members else []
        total = engine.submit(_total, sums, count)
        return cls(engine.item(total, 0), engine.item(total, 1), kept, engine.get(engine.item(total, 2)))

    def members(self, context: Context, state: Handle, count: int, k: int) -> Members:
        """Centred on the `state` of time k, which is -1 for the last."""
        engine, blocks = context.engine, list(enumerate(self.kept))
        centre = engine.submit(_centre, state, [engine.submit(_sum, block, k, lane=n) for n, block in blocks], count)
        parts = [context.task(about_centre, centre, engine.item(block, k), lane=lane) for lane, block in blocks]
        return count, Pieces(engine, parts)


def about_centre(system: System, centre: Array, increments: Array) -> Array:
    return system.with_room(increments + centre, np.zeros(1))


def _centre(state: Array, sums: list[Array], count: int) -> Array:
    return state - sum(sums) / count


def drawn_posterior(context: Context, tangents: Handle, state: VariationalState, members: int) -> Outcome:
    """Record the analysis with its spread."""
    best, drawn = state.search.point, Drawn.of(context, tangents, members, context.stream.at("posterior"))
    if not drawn.solved:
        context.record.warn(
            "spread",
            "Errors grow so much in this window that the spread could not be solved for. Give a shorter window.",
        )
    record_states(context, "analysis", best, drawn.spreads)
    check_slopes(context, state.precision.handle, best.part("states"), drawn.spreads)
    for k in range(best.times if context.keep_members else 0):
        context.record.members(k, drawn.members(context, best.state(k), members, k))
    ensemble = drawn.members(context, best.state(-1), members, -1)
    return Outcome(ensemble=ensemble, narrowing=Held(context.engine, drawn.narrowing))


def _sum(block: Array, k: int) -> Array:
    return np.asarray(block[k].sum(axis=0))


def _added(before: Draws | None, more: Draws) -> Draws:
    if before is None:
        return more._replace(kept=np.zeros(0))
    return Draws(
        before.squares + more.squares,
        before.kept,
        before.prior_squares + more.prior_squares,
        before.solved & more.solved,
    )


def _total(sums: list[Draws | None], count: int) -> tuple[Array, Array, bool]:
    """The spreads, the narrowing, and whether all were solved."""
    total = None
    for own in filter(None, sums):
        total = _added(total, own)
    assert total
    squares, _, free, solved = total
    return (
        np.sqrt(squares / count),
        np.sqrt(np.divide(squares[-1], free, out=np.ones(len(free)), where=free > 0)),
        solved,
    )
