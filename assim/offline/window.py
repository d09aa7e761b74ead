"""Which rows belong to an analysis, going by their times."""

import copy
from typing import Any

import numpy as np

from assim.errors import InputError
from assim.observations.matching import in_own_calendar, matched
from assim.observations.stamps import at_times, lengths_of, like_their_field, stamps_or_middles
from assim.observations.table import Observations
from assim.offline.prior import Prior
from assim.state.conventions import PRIOR_TIME
from assim.state.times import calendar_of, in_calendar, require_same_calendar, rounding_of, to_duration, to_numbers

_DAY = 86400.0


def as_instants(observations: Observations, prior: Prior) -> tuple[Observations, str]:
    """Means and sums at their time stamps or their middles, since there is no model to average. Then any warning."""
    if not (spans := lengths_of(observations) > 0).any():
        return observations, ""
    observations = in_own_calendar(observations, calendar_of(prior.times.values) if prior.times else None)
    assert observations.starts is not None
    alike = like_their_field(matched(observations, prior.layout, None), prior.layout)
    warning = ""
    if count := np.sum(spans & observations.sums & ~alike):
        warning = (
            f"Sums over time are compared with a field that is not marked as one: {count}. That is right only if the "
            "field is a sum over the same interval. If so, give it the attribute cell_methods = 'time: sum'."
        )
    note = (
        "With no model to average, means and sums are compared with the members at their time_stamp, or else at "
        f"their interval's middle: {spans.sum()}."
    )
    times = stamps_or_middles(observations.times, observations.starts, observations.stamps)
    return at_times(observations, spans, times, note), warning


def in_window(observations: Observations, prior: Prior, window: Any) -> tuple[Observations, str, str]:
    """The observations at the time 0, or 1 if they are outside the window, with their own time as a position.

    Then any warning and note.
    """
    folded, times, warning, note = copy.copy(observations), prior.times, "", ""
    folded.starts = folded.stamps = None
    folded.times = np.where(np.isnan(to_numbers(observations.times)), np.nan, 0.0)
    if times is None:
        if window is not None:
            raise InputError("window is set, but the ensemble has no time.")
        return folded, warning, note
    if np.isnan(folded.times).all():
        return folded, warning, note
    own = in_calendar(observations.times, calendar_of(times.values), "The observations' times")
    if len(times) == 1 and window is None and calendar_of(own) != calendar_of(times.values):
        return folded, "The observations' times can't be compared with the ensemble's one time, so all were used.", note
    require_same_calendar(own, "The observations' times", times.values, "the ensemble's times")
    numbers, slack = to_numbers(own), 1e-6 * times.lengths.min() if len(times) > 1 else 0.0
    beyond = np.maximum(prior.limits[0] - numbers, numbers - prior.limits[1])
    if len(times) > 1 or window is not None:
        reach = to_duration(window, times.dates, "window") if window else 0.0
        rounding = np.maximum(rounding_of(np.nan_to_num(numbers)).max(), rounding_of(times.numbers).max())
        slack = max(slack, min(2 * rounding, 0.001 * (reach or times.lengths.min(initial=0.0))))
        on_edge = np.abs(numbers - _open_edge(prior, reach, slack)) <= slack
        folded.times[(beyond > slack + reach) | on_edge] = 1.0
        if (
            len(times) > 1
            and not reach
            and prior.limits[0] == times.numbers[0]
            and prior.limits[1] == times.numbers[-1]
        ):
            note = _first_time_note(int(np.sum(np.abs(numbers - times.numbers[0]) <= slack)))
    elif prior.limits[0] < prior.limits[1] and (beyond > 0).any():
        warning = (
            f"Observations outside the bounds of the ensemble's one time were used: {np.sum(beyond > 0)}. "
            "To leave them out, give a window of 0."
        )
    elif times.dates and (beyond > _DAY).any():
        warning = (
            f"Observations up to {np.nanmax(beyond) / _DAY:,.0f} days from the ensemble's one time were used. "
            "To leave them out, give a window, such as 3h."
        )
    if len(times) > 1:
        if observations.operator is not None or "index" in observations.table:
            raise InputError(
                "With several times, observations must be placed by coordinates, not by an index or operator."
            )
        folded.table = folded.table.assign(**{PRIOR_TIME: np.clip(numbers, *times.numbers[[0, -1]])})
    return folded, warning, note


def _open_edge(prior: Prior, reach: float, slack: float) -> float:
    """The end of the window whose rows belong to its neighbour. That is never one of the ensemble's own times."""
    assert prior.times
    if reach:
        return float(prior.limits[0] - reach)
    if prior.limits[1] > prior.times.numbers[-1] + slack:  # A mean over January leaves out the 1st of February.
        return float(prior.limits[1])
    return float(prior.limits[0]) if prior.limits[0] < prior.times.numbers[0] - slack else np.nan


def _first_time_note(count: int) -> str:
    text = (
        f"Rows at the ensemble's first time count: {count}. If the analysis before ended at that time, it has used "
        "them already, so leave them out."
    )
    return text if count else ""
