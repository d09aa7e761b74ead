"""Means and sums that are compared at one time, where there is no model to average or no need to."""

import copy
from datetime import timedelta

import numpy as np
import pandas as pd

from assim.observations.interpolation import rows_by_field
from assim.observations.table import Observations
from assim.state.cell_methods import statistic_of, time_methods
from assim.state.layout import Layout
from assim.state.times import to_numbers
from assim.support.arrays import Array


def stamps_or_middles(times: Array, starts: Array, stamps: Array | None) -> Array:
    """For a row with an interval, its provider's stamp or else its middle. For any other, its time."""
    chosen, spans = times.copy(), to_numbers(starts) < to_numbers(times)
    if times.dtype.kind == "O":
        halves = (to_numbers(times) - to_numbers(starts))[spans] / 2
        chosen[spans] = [start + timedelta(seconds=half) for start, half in zip(starts[spans], halves, strict=True)]
    elif spans.any():
        chosen[spans] = starts[spans] + (times[spans] - starts[spans]) / 2
    if stamps is not None and (stamped := spans & ~pd.isna(stamps)).any():
        chosen[stamped] = stamps[stamped]
    return chosen


def lengths_of(observations: Observations) -> Array:
    """Of each row's interval, and 0 where it has none."""
    if observations.starts is None:
        return np.zeros(len(observations))
    return np.nan_to_num(to_numbers(observations.times) - to_numbers(observations.starts))


def at_times(observations: Observations, rows: Array, times: Array, note: str) -> Observations:
    """A copy in which the `rows`, a mask, are instants at their `times`. The table keeps their intervals."""
    assert observations.starts is not None
    moved, starts = copy.copy(observations), observations.starts
    gap = np.array(None).astype(starts.dtype)
    moved.times = np.where(rows, times, observations.times)
    moved.starts = np.where(rows, gap, starts)
    moved.sums = observations.sums & ~rows
    if not lengths_of(moved).any():
        moved.starts = None
    if "time_end" not in observations.table:
        moved.table = observations.table.assign(time_end=np.where(rows, observations.times, gap))
    moved.notes = [*observations.notes, note]
    return moved


def like_their_field(observations: Observations, layout: Layout) -> Array:
    """The means whose field is itself marked as a time mean, and the sums whose field is a sum."""
    alike = np.zeros(len(observations), bool)
    marked = {name: statistic_of(time_methods(field.attrs)) for name, field in layout.fields.items()}
    if observations.operator is None and any(marked.values()):
        for field, rows in rows_by_field(observations.table, layout):
            alike[rows] = np.where(observations.sums[rows], "sum", "mean") == marked[field.name]
    return alike & (lengths_of(observations) > 0)


def directly_where_alike(observations: Observations, layout: Layout, step: float) -> Observations:
    """Stamped rows of a field that is already their statistic, unless they span several of the problem's `step`s."""
    assert observations.stamps is not None
    rows = like_their_field(observations, layout) & ~pd.isna(observations.stamps)
    if not (rows := rows & (lengths_of(observations) < 1.5 * step)).any():
        return observations
    note = (
        "Means and sums of a field that is itself one, by its cell_methods, are compared with it directly at their "
        f"time stamps: {rows.sum()}. To have the model's steps averaged or summed, drop that attribute."
    )
    return at_times(observations, rows, observations.stamps, note)
