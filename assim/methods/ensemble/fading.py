"""What inflation means for a smoother's earlier times.

Inflating by a factor f stands for an error that is new, so it must leave the covariance with the past as it was. But
the inflated members have f times that covariance. So from then on only the part 1 / f of a past anomaly is linked to
the present, and the rest of its variance is beyond all later observations. Otherwise they would shrink it to nothing.
"""

import math
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from assim.engine.ensemble import Tiles
from assim.linalg.transform import Transform
from assim.methods.base import Context
from assim.support.arrays import Array
from assim.support.random import Stream

_PATTERNS = 16
_LEAST_KEPT = 0.7


@dataclass(frozen=True)
class Past:
    """One time's ensemble. Global updates reach it in the end, and local ones as they come."""

    members: Tiles
    transform: Transform | None = None  # of this time, which earlier ones have yet to get
    inflation: float = 1.0  # what followed that transform
    linked: Tiles | None = None  # under local updates, the part (1, n) of each anomaly that they still reach


def smooth_backwards(past: Sequence[Past], lag: int | None = None) -> Iterator[Tiles]:
    """Each time's ensemble after the next `lag` updates, from the last time to the first."""
    if lag is not None:
        yield from (smooth_first(past[k : k + lag + 1]) for k in reversed(range(len(past))))
        return
    later = None  # With no lag, one product serves all times, so the cost is linear.
    for time in reversed(past):
        yield time.members.transformed(later) if later else time.members
        later = _preceded(later, time)


def smooth_first(past: Sequence[Past]) -> Tiles:
    """The first time's ensemble after the updates of all the others."""
    later = None
    for time in reversed(past[1:]):
        later = _preceded(later, time)
    return past[0].members.transformed(later) if later else past[0].members


def _preceded(later: Transform | None, time: Past) -> Transform | None:
    if time.transform is None or later is None:
        return time.transform or later
    return time.transform.then(later.faded(time.inflation) if time.inflation > 1 else later)


def kept_by_chance(transforms: Sequence[Transform | None], members: int) -> float:
    """The part of its variance that a random pattern of members keeps through these updates."""
    patterns = Stream(0).normal(range(members), _PATTERNS)
    patterns -= patterns.mean(axis=0)
    before = np.vdot(patterns, patterns)
    for transform in filter(None, transforms):
        patterns += transform.increment(patterns)
    return max(float(np.var(patterns, axis=0).sum() * members / before), 1e-300)


def warn_of_chance(context: Context, past: Sequence[Past], remedy: str) -> None:
    """With more errors than members, later updates also narrow what they have no bearing on."""
    members = past[0].members.members if past else 0
    if len(past) < 3 or context.first_release or context.system.noise_ranks().sum() < members:
        return
    kept = math.sqrt(kept_by_chance([time.transform for time in past[1:]], members))
    if kept < _LEAST_KEPT:
        context.record.warn(
            "chance",
            f"With {members} members, chance correlations with later rows narrow the spread at early times, to as "
            f"little as {kept:.2g} of what it should be. {remedy}, or use more members.",
        )


def faded_locally(before: Past, updated: Tiles, factors: Tiles) -> Past:
    """From the members as a local update left them, and the inflation (1, n) that followed it."""
    engine, tasks = updated.engine, []
    for lane, part in enumerate(updated.parts):
        linked = before.linked.parts[lane] if before.linked else 1.0
        tasks.append(engine.submit(_fade, before.members.parts[lane], part, linked, factors.parts[lane], lane=lane))
    members, linked_parts = ([engine.derive(0, operator.getitem, task, index) for task in tasks] for index in range(2))
    return Past(
        Tiles(engine, updated.members, updated.size, members), linked=Tiles(engine, 1, updated.size, linked_parts)
    )


def _fade(before: Array, updated: Array, linked: Array | float, factors: Array) -> tuple[Array, Array]:
    """With the linked part a: the mean moves by a times the update's move, and the variance by a^2 times."""
    old_mean, new_mean = (members.mean(axis=0, dtype=float) for members in (before, updated))
    old, new = (members.var(axis=0, dtype=float) for members in (before, updated))
    growth = np.sqrt(np.where(new > 0, old + linked**2 * (new - old), 1.0) / np.where(new > 0, new, 1.0))
    members = old_mean + linked * (new_mean - old_mean) + growth * (updated - new_mean)
    return members.astype(before.dtype), linked / growth / np.maximum(factors, 1.0)
