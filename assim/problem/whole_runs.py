"""Runs of the model through all of a system's times, with no analysis on the way."""

from collections.abc import Callable

import numpy as np

from assim.problem.system import Failure, System
from assim.state.member import Memory
from assim.support.arrays import Array

# Gets the model's states at time k for some of the runs, and returns those to go on from.
Visit = Callable[[Array, int, slice], Array]


def by_time(system: System, controls: Array) -> list[Array]:
    """The whitened errors v_k (..., rank) of each time, from all of them in turn."""
    return np.split(controls, np.cumsum(system.noise_ranks())[:-1], axis=-1)


def run_through(
    system: System, starts: Array, visit: Visit, first: int | None, tolerant: bool = False
) -> tuple[list[Memory], list[Failure]]:
    """Run each row of `starts` (r, n). Returns their last memories, and the first failure of each that had one.

    What `visit` gets of a run after its failure is finite, but means nothing.
    """
    count, offset = len(starts), first or 0
    memories, failures = system.first_memories(range(offset, offset + count)), dict[int, Failure]()
    height = max(count, 1) if system.model.traits.vectorized else 1
    for rows in (slice(start, start + height) for start in range(0, count, height)):
        states, own = visit(starts[rows], 0, rows), None if first is None else first + rows.start
        earlier = len(failures)
        for k in range(1, len(system.times)):
            states, memories[rows], failed = system.move(states, memories[rows], k, own, tolerant)
            for failure in failed:
                member = failure.member + (rows.start if first is None else 0)
                failures.setdefault(member, failure._replace(member=member))
            if len(failures) - earlier == len(states):
                break
            states = visit(states, k, rows)
    return memories, [failures[member] for member in sorted(failures)]
