"""An ensemble of runs through the whole window, for ES-MDA and for the posterior of 4DVAR.

A run is decided by its *unknowns*: the first state and then, if there is any model error, each later time's.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from assim.engine.base import Handle
from assim.engine.ensemble import Blocks, Tiles
from assim.engine.memories import Memories
from assim.engine.pace import joined
from assim.errors import RunError
from assim.methods.base import Context
from assim.methods.ensemble.cycle import Innovations
from assim.methods.ensemble.local import Localizer
from assim.methods.failures import Replacement, naming_the_option, replacement_for
from assim.problem.system import Failure, System
from assim.problem.whole_runs import by_time, run_through
from assim.state.member import Memory
from assim.support.arrays import Array
from assim.support.random import Stream


def copies_in(system: System) -> int:
    """How many states' worth of unknowns a run has."""
    return len(system.times) if system.model_error else 1


def unknowns_of(system: System, controls: Array, starts: Array | None = None) -> Array:
    """(r, copies x n), from whitened `controls` (r, all ranks). They start from the background, or from `starts`."""
    parts = np.zeros((len(controls), copies_in(system), system.layout.size), system.background.dtype)
    parts[:, 0] = system.background if starts is None else starts
    for k, white in enumerate(by_time(system, controls)):
        if root := system.error(k):
            parts[:, k] += root.colour(white)
    return parts.reshape(len(controls), -1)


def updated(
    context: Context,
    unknowns: Tiles,
    innovations: Array,
    radii: tuple[float, float | None] | None,
    perturb: Stream | None,
) -> Tiles:
    """After the analysis of all rows at once, from each member's whitened `innovations` (N, m)."""
    if not innovations.size:
        return unknowns
    together = Innovations(np.ascontiguousarray(innovations), [innovations])
    if not radii:
        return unknowns.transformed(together.update(perturb))
    localizer = Localizer.of(context, *radii, copies_in(context.system))
    return localizer.update(context, [unknowns], together, None, perturb)[0]


class _Block(NamedTuple):
    path: Array  # (K, r, n), if it is kept
    memories: list[Memory]
    summary: tuple[Array, list[Failure], Array]  # the innovations (r, m), the failures, and the values clipped (K,)


def _joined(blocks: list[_Block]) -> _Block:
    paths, memories, summaries = zip(*blocks, strict=True)
    innovations, failures, clipped = zip(*summaries, strict=True)
    summary = joined(innovations), joined(failures), np.sum(clipped, axis=0)
    return _Block(np.concatenate(paths, axis=1), joined(memories), summary)


def _run(system: System, keep_path: bool, members: range, unknowns: Array) -> _Block:
    first = members.start
    parts, count = unknowns.reshape(len(unknowns), -1, system.layout.size), len(system.times)
    path = np.repeat(parts[None, :, 0], count if keep_path else 0, axis=0)
    edges = np.cumsum([0, *(len(batch.rows) if batch else 0 for batch in system.batches)])
    innovations, clipped = np.zeros((len(parts), edges[-1])), np.zeros(count)

    def visit(states: Array, k: int, rows: slice) -> Array:
        states = (states + parts[rows, k] if 0 < k < parts.shape[1] else states).astype(parts.dtype, copy=False)
        if system.bounds:
            given, states = states, system.bounds.clip(states, range(states.shape[1]))
            clipped[k] += np.count_nonzero(states != given)
        innovations[rows, edges[k] : edges[k + 1]] = system.innovations(states, k, first + rows.start)
        path[k : k + 1, rows] = states
        return states

    try:
        memories, failures = run_through(system, parts[:, 0], visit, first, system.max_failures > 0)
    except RunError as error:
        raise naming_the_option(error, system) from error.__cause__
    return _Block(path, memories, (innovations, failures, clipped))


@dataclass(frozen=True)
class Runs:
    """The members that failed are replaced in all of it."""

    context: Context
    unknowns: Tiles
    innovations: Array  # (N, m), whitened
    clipped: Array  # how many values were, at each time
    tasks: list[Handle]
    replacement: Replacement | None

    @classmethod
    def of(cls, context: Context, unknowns: Tiles, stream: Stream, during: str, keep_path: bool) -> "Runs":
        engine, blocks = context.engine, unknowns.blocks()
        context.count_runs(unknowns.members)
        steps = len(context.system.times) - 1
        tasks = context.pace.map(
            _run, blocks.members, context.shared, keep_path, blocks=[blocks.parts], steps=steps, join=_joined
        )
        parts, failed, clipped = zip(*engine.fetch(engine.items(tasks, 2)), strict=True)
        innovations, failures = np.vstack(parts), [failure for block in failed for failure in block]
        if replacement := replacement_for(context, failures, unknowns.members, stream, during):
            innovations += replacement.transform.increment(innovations)
            unknowns = unknowns.transformed(replacement.transform)
        return cls(context, unknowns, innovations, np.sum(clipped, axis=0), tasks, replacement)

    def path(self) -> Iterator[Tiles]:
        """The members at each time."""
        engine, system = self.context.engine, self.context.system
        for k in range(len(system.times)):
            parts = [engine.submit(_at_time, task, k, lane=lane) for lane, task in enumerate(self.tasks)]
            members = Blocks(engine, self.unknowns.members, system.layout.size, parts).tiles()
            yield members.transformed(self.replacement.transform).within(system.bounds) if self.replacement else members

    def memories(self) -> list[Memory]:
        """At the last time."""
        engine = self.context.engine
        if not self.context.system.memories:
            return []
        memories = Memories(engine, self.unknowns.members, engine.items(self.tasks, 1))
        return (memories.copied(self.replacement.donors) if self.replacement else memories).download()


def _at_time(block: _Block, k: int) -> Array:
    return block.path[k].copy()
