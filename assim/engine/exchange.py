"""Cutting a matrix the other way, with tasks and dependencies that grow linearly with the lanes."""

from typing import Any

import numpy as np

from assim.engine.base import Engine, Handle
from assim.support.arrays import Array

_PIECES_A_PART = 4
_HUB_VALUES = 2**23  # Fewer numbers pass through one worker faster than an all-to-all is set up.


def as_slice(part: range) -> slice:
    return slice(part.start, part.stop)


def piece(part: Array, key: Any) -> Array:
    """A copy, since a view would keep the whole part in memory."""
    return part[key].copy()


def recut(engine: Engine, parts: list[Handle], before: list[range], after: list[range], axis: int) -> list[Handle]:
    """Parts that hold the ranges `after` along `axis`, from `parts` that hold those `before` along the other."""
    if len(before) == len(after) == 1:
        return parts
    values = before[-1].stop * after[-1].stop
    if len(before) * len(after) > _PIECES_A_PART * (len(before) + len(after)):
        if values >= _HUB_VALUES or 64 * values > engine.task_memory:
            return engine.rechunk(parts, [*map(len, before)], [*map(len, after)], axis)
        parts = [engine.submit(np.concatenate, parts, 1 - axis)]
    cuts = []
    for lane, cut in enumerate(after):
        key = (slice(None), as_slice(cut)) if axis else as_slice(cut)
        pieces = [engine.derive(values, piece, part, key, lane=source) for source, part in enumerate(parts)]
        # Joining is left to the task that needs the result, which saves keeping a copy.
        cuts.append(engine.derive(0, np.concatenate, pieces, 1 - axis, lane=lane))
    return cuts
