"""Keeping members within the bounds, and counting what that takes."""

import numpy as np

from assim.engine.ensemble import Blocks, Tiles
from assim.methods.base import Context
from assim.methods.ensemble.conservation import conserved
from assim.problem.system import System
from assim.support.arrays import Array

# A cell has lost its spread if clipping leaves less than this part of it, or puts this part of the members on a bound.
_SPREAD_LEFT = 0.2
_ON_BOUND = 0.95
_CELLS_THAT_MATTER = 0.01  # of a field


def confined(context: Context, tiles: Tiles, k: int, forecast: Blocks | None = None) -> Tiles:
    """The members of time k within the bounds. With the `forecast` that they came from, they keep its totals."""
    system, engine = context.system, context.engine
    if system.bounds is None:
        return conserved(context, tiles, forecast, k) if forecast and system.totals else tiles
    parts = enumerate(zip(tiles.parts, tiles.columns, strict=True))
    tasks = [context.task(tally, part, columns, lane=lane) for lane, (part, columns) in parts]
    counts = np.sum(engine.fetch(tasks), axis=0)
    if forecast and system.totals:
        context.record.add_to_score("clipped", k, float(counts[0].sum()))
        return conserved(context, tiles, forecast, k).within(system.bounds)
    record_clipping(context, counts, k)
    return tiles.within(system.bounds) if counts[0].any() else tiles


def record_clipping(context: Context, counts: Array, k: int) -> None:
    """From the sum of the tiles' `tally`."""
    system, (outside, flattened) = context.system, counts
    context.record.add_to_score("clipped", k, float(outside.sum()))
    for field, cells in zip(system.layout.fields.values(), flattened, strict=True):
        if cells and cells >= _CELLS_THAT_MATTER * (size := field.span.stop - field.span.start):
            context.record.warn(
                f"clipping {field.name}",
                f"At time {system.times.label(k)}, clipping to the bounds took the spread of '{field.name}' in "
                f"{cells} of its {size} cells. That spread is too small, and observations can't move those cells "
                "until model error restores it. Check the bounds, or estimate a transform such as the logarithm.",
            )


def tally(system: System, tile: Array, columns: range | Array) -> Array:
    """For each field, (2, fields): the values outside its bounds, and the cells whose spread clipping takes."""
    assert system.bounds
    clipped = system.bounds.clip(tile, columns)
    outside = np.count_nonzero(clipped != tile, axis=0)
    touched = np.flatnonzero(outside)
    before, after = tile[:, touched], clipped[:, touched]
    at_one_end = np.maximum(*((after == end).mean(axis=0) for end in (after.min(axis=0), after.max(axis=0))))
    spread = before.std(axis=0, dtype=float)
    lost = (after.std(axis=0, dtype=float) < _SPREAD_LEFT * spread) | (at_one_end >= _ON_BOUND)
    ends = [field.span.stop for field in system.layout.fields.values()]
    fields = np.searchsorted(ends, columns.start + touched if isinstance(columns, range) else columns[touched], "right")
    counted = (outside[touched], lost & (np.ptp(before, axis=0) > 0))
    return np.array([np.bincount(fields, counts, len(ends)) for counts in counted], int)
