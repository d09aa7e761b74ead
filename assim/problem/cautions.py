"""What a user should be told about a problem that can be run. Each function gives sentences, mostly none."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from assim.covariance.model_error import UNEVEN
from assim.geometry.vertical import COLUMNS
from assim.observations.batches import SortedObservations
from assim.problem.parameters import MARK
from assim.problem.system import System
from assim.state.layout import Layout
from assim.state.link import Link
from assim.state.member import Memory, recalled


def reasons(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{count} {why.replace('_', ' ')}" for why, count in counts.items()) or "the table is empty"


def of_rows(rows: SortedObservations, link: Link | None) -> list[str]:
    counts, notes = rows.counts(), []
    if count := counts.get("no_error"):
        notes.append(f"Rows that state no error are left out: {count}.")
    if rows.too_early:
        notes.append(
            f"Rows that need an output at the first time, before the model has produced it, are left out: "
            f"{rows.too_early}. To use them, start one step earlier."
        )
    if count := counts.get("already_used"):
        known = link is not None and link.rows is not None
        notes.append(
            f"Rows at the first time that the background has already used are left out: {count}."
            + ("" if known else " It does not say which it used, so these are all the rows of that time.")
        )
    if link and link.rows and (count := len(rows.used_exactly_at(0))):
        notes.append(f"Rows at the first time that differ from those the background has used count as new: {count}.")
    return notes


def of_spans(rows: SortedObservations, own_times: bool) -> list[str]:
    """`own_times` says that the times are only those of the rows."""
    spans, notes = rows.spans, []
    if spans and (count := int(spans.partly_inside.sum())):
        notes.append(
            f"Means and sums whose interval lies only partly within the times, or holds none of them, are left out: "
            f"{count}. Start and end a run where their intervals do."
        )
    if spans and own_times and (count := int(np.sum((spans.last >= 0) & (spans.last - spans.first == spans.means)))):
        notes.append(
            f"Means and sums that see the model only at the ends of their interval: {count}. If it changes within "
            "one, give the problem closer times."
        )
    return notes


def of_restarts(system: System, memories: Sequence[Memory], link: Link | None) -> list[str]:
    if not system.model.traits.remembers or not link or not link.restarts or any(recalled(m)[0] for m in memories[:1]):
        return []
    return [
        "The members of the run before had restarts, but the background lacks them, so the model starts afresh. "
        'Go on from the whole of result["ensemble"] to keep them.'
    ]


def of_no_rows(rows: SortedObservations, given: bool) -> list[str]:
    counts = rows.counts()
    if not given or "used" in counts:
        return []
    return [f"No observation could be used ({reasons(counts)}), so nothing was assimilated."]


def of_intervals(system: System, link: Link | None, errors_ignore_length: bool) -> list[str]:
    """The steps of the run before count too, since a chain should equal one long run."""
    times, earlier = system.times, [link.interval] if link and link.interval else []
    if len(times) == 1:
        return []
    shortest, longest = min([times.lengths.min(), *earlier]), max([times.lengths.max(), *earlier])
    lengths = f"from {times.duration(shortest)} to {times.duration(longest)}"
    lengths += ", with those of the run before" if earlier else ""
    warnings = []
    if errors_ignore_length and longest > UNEVEN * shortest:
        warnings.append(
            f"The intervals are uneven ({lengths}), but each gets the same model error. Say what length of time it "
            "is for with model_error_per (model_error.per), or list one for each interval."
        )
    if system.model.ignores_length and earlier and longest > 1.15 * shortest:
        warnings.append(
            f"The intervals are uneven ({lengths}), but the model takes one step for each. Give it a step or a 'dt' "
            "argument, or give the problem times as far apart as before."
        )
    return warnings


def of_parameters(background: xr.Dataset, fields: Layout, link: Link | None) -> list[str]:
    """`fields` are what the model gets as its state."""
    as_fields = [
        f"'{name}' was a parameter of the run before, but here it is part of the state that the model gets. "
        "Drop it from the background if that is not meant."
        for name, field in fields.fields.items()
        if MARK in field.attrs
    ]
    lost = [
        f"The run before estimated '{name}', but the background lacks it, so that estimate is lost. "
        'Go on from the whole of result["ensemble"] to keep it.'
        for name in (link.parameters if link else ())
        if name not in background
    ]
    return as_fields + lost


def of_fixed_levels(fields: Layout, rows: SortedObservations) -> list[str]:
    moving = (recipe.terms.get(symbol) for recipe in fields.level_recipes for symbol in ("ps", "eta", "perturbation"))
    fixed = [name for name in dict.fromkeys(moving) if name and name in fields.coords.variables]
    if not fixed or not set(COLUMNS.values()) & set(rows.source.table):
        return []
    return [
        f"The levels depend on {', '.join(fixed)}, which is no field of the state, so they stay as in the background."
    ]
