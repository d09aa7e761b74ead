"""CF's flags: which variables judge a value, and which of their `flag_meanings` call it bad."""

import re
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from assim.readers.features import Features, as_marks
from assim.state.conventions import referenced
from assim.support.arrays import Array

_SUFFIX = r"_?(variable_)?(qc|qc_flags?|qc_agg|quality|quality_control|quality_flags?|flags?)"
_OF_QUALITY = re.compile(r"quality|(^|_)qc(_|$)", re.I)
_FAILED = r"bad|fail(s|ed|ure)?|suspect|erroneous|invalid|reject(ed)?|unusable|unreliable|do_not_use|not_good"
# A bit may only describe the scene, as in poor_azimuth_diversity. A grade on a scale is a verdict.
_BAD_BIT = re.compile(rf"(^|_)({_FAILED}|product_monitoring_event)(_|$)")
_BAD_GRADE = re.compile(rf"(^|_)({_FAILED}|poor|doubtful|questionable|wrong|worst|low_quality|not_usable)(_|$)")
_DENIED = re.compile(rf"(^|_)(no|not|non|never)_({_FAILED}|poor)(_|$)")
_PLACING = ("time", "latitude", "longitude", "vertical")


def quality_columns(features: Features, name: Hashable) -> tuple[dict[str, Array], str]:
    """`qc` and `poor` for a variable's rows, as far as the file gives them, and a note on what was taken as bad."""
    variables, columns, verdicts = features.variables, dict[str, Array](), []
    own = _flags_of(name, variables) or _unclaimed_flags(name, variables)
    for flag in dict.fromkeys([*own, *_flags_of_places(features, name)]):
        if (stored := features.spread(variables[flag], variables[name])) is None:
            continue
        marks = as_marks(stored)
        if flag in own:
            columns.setdefault("qc", marks)
        for meaning, rows in _bad_rows(marks, variables[flag].attrs):
            columns["poor"] = columns.get("poor", False) | rows
            if (rows & variables[name].notnull().values.ravel()).any():
                verdicts.append(f"{flag} says {meaning}")
    if verdicts:
        return columns, f"Rows of '{name}' are poor where {', or '.join(verdicts)}."
    if "qc" in columns and "poor" not in columns and np.isfinite(columns["qc"]).any():
        return columns, f"It is not known which marks of '{own[0]}' are bad, so none is applied. They are in 'qc'."
    return columns, ""


def _is_flag(variable: xr.Variable) -> bool:
    described = {"flag_values", "flag_masks"} & set(variable.attrs)
    return bool(described) or str(variable.attrs.get("standard_name", "")).endswith("flag")


def _flags_of(name: Hashable, variables: Mapping[Hashable, xr.Variable]) -> list[Hashable]:
    """Those that it lists as ancillary, or else those that are named after it."""
    listed = [other for other in referenced(variables[name], "ancillary_variables") if other in variables]
    flags: list[Hashable] = [other for other in listed if _is_flag(variables[other])]
    pattern = re.compile(re.escape(str(name)) + _SUFFIX, re.I)
    return flags or [other for other in variables if pattern.fullmatch(str(other))]


def _unclaimed_flags(name: Hashable, variables: Mapping[Hashable, xr.Variable]) -> list[Hashable]:
    """A swath often has one quality flag for all that was retrieved in a cell."""
    candidates = [
        other
        for other, flag in variables.items()
        if _is_flag(flag) and _OF_QUALITY.search(str(other)) and flag.dims == variables[name].dims
    ]
    claimed = {flag for other in variables for flag in _flags_of(other, variables)} if candidates else set()
    stems = tuple(f"{other}_".lower() for other in variables)
    free = [other for other in candidates if other not in claimed and not str(other).lower().startswith(stems)]
    return free if len(free) == 1 else []  # Several may each be meant for another variable.


def _flags_of_places(features: Features, name: Hashable) -> list[Hashable]:
    """A value is no better than its time and its position."""
    variables = features.variables
    own = (*variables[name].dims, *referenced(variables[name], "coordinates"))
    usual = ("time", "lat", "lon", "latitude", "longitude", "depth", "z")
    places = [other for other in variables if other in own or str(other).lower() in usual]
    flags = [flag for other in places if features.kind(other) in _PLACING for flag in _flags_of(other, variables)]
    return flags + [other for other in variables if re.fullmatch(f"position{_SUFFIX}", str(other), re.I)]


def _integers(attribute: Any) -> list[int]:
    """Some files have a text such as "0, 1, 2" in place of an array."""
    if isinstance(attribute, str):
        return [int(word) for word in re.findall(r"-?\d{1,18}", attribute)]
    return [int(number) for number in as_marks(np.atleast_1d(attribute)) if abs(number) < 2**63]


def _bad_rows(marks: Array, attrs: Mapping[Any, Any]) -> Iterator[tuple[str, Array]]:
    """Each meaning that is bad, with the rows that have it."""
    stated = attrs.get("flag_meanings", "")
    meanings = re.findall(r"[^\s,]+", stated) if isinstance(stated, str) else list(map(str, np.ravel(stated)))
    masks, values = (_integers(attrs.get(key, ())) for key in ("flag_masks", "flag_values"))
    known = np.isfinite(marks)
    bits = np.where(known, marks, 0).astype(np.int64)
    for index, meaning in enumerate(meanings[: len(masks or values)]):
        words = re.sub(r"\W+", "_", meaning.lower())
        if not (_BAD_BIT if masks else _BAD_GRADE).search(words) or _DENIED.search(words):
            continue
        if not masks:
            rows = bits == values[index]
        elif len(values) == len(masks):
            rows = bits & masks[index] == values[index]
        else:
            rows = bits & masks[index] != 0
        yield meaning, rows & known
