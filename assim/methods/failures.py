"""Going on without the members whose model failed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from assim.engine.base import Handle
from assim.engine.ensemble import Blocks
from assim.errors import NonFiniteError, RunError
from assim.linalg.transform import Transform
from assim.methods.base import Context
from assim.problem.system import Failure, Moved, System
from assim.support.arrays import Array
from assim.support.random import Stream

_FROM_DONOR = 0.8  # A new member stays near the one whose restart it gets.


def naming_the_option(error: RunError, system: System) -> RunError:
    """For the `error` of a member's run, which `max_failures` would have allowed."""
    if error.time_index > 0 and not system.max_failures and not system.model.traits.live:
        error.args = (_joined(str(error), "To go on without the members that fail, set max_failures, such as to 0.2."),)
    return error


def _joined(reason: str, sentence: str) -> str:
    if "\n" in reason:  # It ends in a program's own lines.
        return f"{reason}\n{sentence}"
    return f"{reason.rstrip('.')}. {sentence}"


def tolerate(context: Context, failures: Sequence[Failure], members: int, during: str) -> None:
    """Record the failures of one step, and end the run if they are too many."""
    context.record.failed(failures, during)
    allowed = min(math.floor(context.system.max_failures * members + 1e-9), members - 2)
    if len(failures) > max(allowed, 0):
        kind = NonFiniteError if failures[0].diverged else RunError
        raise kind(
            f"{len(failures)} of {members} members failed in one step, but max_failures="
            f"{context.system.max_failures:g} allows {allowed}. The first: {failures[0].reason}"
        )


@dataclass(frozen=True)
class Replacement:
    """N members with exactly the mean and the covariance of the S survivors."""

    transform: Transform  # It gives the failed members no weight, so they may hold any finite values.
    donors: dict[int, int]  # for each failed member, the survivor that it resembles

    @classmethod
    def of(cls, failed: Sequence[int], members: int, stream: Stream) -> "Replacement":
        """G (N, S) keeps each survivor, and mixes a donor with a random member for each of the others.

        With its rows and columns centred, G's polar factor is the nearest matrix that keeps the anomalies' sum of
        squares. So the survivors move as little as the spread allows.
        """
        rng, survivors = stream.generator(), np.setdiff1d(np.arange(members), failed)
        count = len(survivors)
        chosen = np.resize(rng.permutation(count), len(failed))
        mixing = np.zeros((members, count))
        mixing[survivors] = np.eye(count)
        mixing[failed] = rng.normal(0, math.sqrt((1 - _FROM_DONOR**2) / count), (len(failed), count))
        mixing[failed, chosen] += _FROM_DONOR
        mixing -= mixing.mean(axis=0)
        mixing -= mixing.mean(axis=1, keepdims=True)
        left, _, right = np.linalg.svd(mixing, full_matrices=False)
        weights = np.zeros((members, members))
        weights[:, survivors] = 1 / count + math.sqrt((members - 1) / (count - 1)) * left[:, :-1] @ right[:-1]
        return cls(
            Transform(weights - np.eye(members), None), dict(zip(failed, survivors[chosen].tolist(), strict=True))
        )


def replacement_for(
    context: Context, failures: Sequence[Failure], members: int, stream: Stream, during: str
) -> Replacement | None:
    if not failures:
        return None
    tolerate(context, failures, members, during)
    return Replacement.of([failure.member for failure in failures], members, stream.at("replacement"))


def survivors(context: Context, members: Blocks, k: int) -> Handle:
    """The model's step to time k for the `members`, on one worker and without those that fail."""
    engine = context.engine
    blocks = context.pace.map(_move, members.members, context.shared, k, blocks=[members.parts])
    failures = [failure for own in engine.fetch(engine.items(blocks, 2)) for failure in own]
    if failures:
        tolerate(context, failures, members.members, "forecast")
    return engine.derive(0, _without, blocks, tuple(failure.member for failure in failures))


def _move(system: System, k: int, rows: range, members: Array) -> Moved:
    try:
        return system.move(members, (), k, rows.start, system.max_failures > 0)
    except RunError as error:
        raise naming_the_option(error, system) from error.__cause__


def _without(blocks: list[Moved], failed: tuple[int, ...]) -> Array:
    return np.delete(np.vstack([block.states for block in blocks]), list(failed), axis=0)
