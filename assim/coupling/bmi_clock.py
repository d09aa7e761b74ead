"""The problem's times on a BMI model's own clock."""

import re
from typing import Any

import numpy as np

from assim.errors import InputError
from assim.state.times import Times, as_times, calendar_of, in_calendar, require_same_calendar, to_numbers
from assim.support.arrays import Array

_SECONDS = {"s|secs?|seconds?": 1.0, "mins?|minutes?": 60.0, "h|hrs?|hours?": 3600.0, "d|days?": 86400.0}


def model_times(times: Times, start: Any, units: str, first: float) -> Array:
    """The model's time (K,) at each of the `times`. Its clock counts in `units`, and reads `first` at `start`."""
    if not times.dates:
        return times.numbers if start is None else first + times.numbers - _number(times, start)
    unit, _, origin = (part.strip() for part in units.partition(" since "))
    seconds = next((length for names, length in _SECONDS.items() if re.fullmatch(names, unit, re.IGNORECASE)), None)
    if seconds is None:
        raise InputError(
            f"The problem's times are dates, but the BMI model's time unit is {repr(unit) if unit else 'not stated'}. "
            "Give it time_units of 's', 'min', 'h' or 'days', or give the problem numbers on the model's clock."
        )
    if start is not None:
        return first + (times.numbers - _number(times, start)) / seconds
    if not origin:
        raise InputError(
            "The problem's times are dates, but the BMI model does not say on which it starts. Give it a start, such "
            f"as start='{times.label(0)}'."
        )
    return (times.numbers - _number(times, origin)) / seconds


def _number(times: Times, moment: Any) -> float:
    what = "The BMI model's start"
    value = as_times([moment], what)
    value = in_calendar(value, calendar_of(times.values), what) if times.dates and value.dtype.kind != "f" else value
    require_same_calendar(value, what, times.values, "the problem's times")
    return float(np.ravel(to_numbers(value))[0])
