"""Weighted sums of fields that an analysis must leave as they are."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from assim.covariance.stated import over_field
from assim.errors import InputError, suggest
from assim.linalg.box_qp import Box, Infeasible
from assim.problem.bounds import Bounds
from assim.state.conventions import PRIOR_TIME
from assim.state.layout import Layout
from assim.support.arrays import Array


@dataclass(frozen=True)
class Total:
    name: str
    elements: Array  # of the state vector
    weights: Array
    lower: float
    upper: float


def totals_of(given: Any, layout: Layout, bounds: Bounds | None) -> tuple[Total, ...]:
    """From a field's name, several, or a dict of their weights. A field with several times has a total for each."""
    given = [given] if isinstance(given, str) else () if given is None else given
    if not isinstance(given, Mapping | Sequence) or not all(isinstance(name, str) for name in given):
        raise InputError('conserve must name fields, as in ["salt"], or give their weights, as in {"salt": "area"}.')
    totals, limits = [], {span.start: pair for span, *pair in (bounds.limits if bounds else ())}
    for name, weights in (given if isinstance(given, Mapping) else dict.fromkeys(given, 1.0)).items():
        if name not in layout.fields:
            raise InputError(f"conserve names the unknown field '{name}'. {suggest(name, layout.fields)}")
        field, what = layout.fields[name], f"The weights for the total of '{name}'"
        if isinstance(weights, str):
            if weights not in (known := layout.coords.coords):
                raise InputError(
                    f"{what} are '{weights}', which is no coordinate. {suggest(weights, known)} Where variables "
                    "are chosen, another is kept only if a field's coordinates or cell_measures attribute names it."
                )
            weights = known[weights]
        weights = over_field(weights, field, layout, what).astype(float)
        if not (np.isfinite(weights) & (weights >= 0)).all() or not weights.any():
            raise InputError(f"{what} must be finite, not negative, and not all zero.")
        times = np.zeros(len(weights))
        if PRIOR_TIME in field.dims:
            times = over_field(layout.coords[PRIOR_TIME], field, layout, what)
        for own in (np.flatnonzero(times == time) for time in np.unique(times)):
            pair = limits.get(field.span.start, (-np.inf, np.inf))
            totals.append(Total(name, field.span.start + own, weights[own], *pair))
    return tuple(totals)


def within_bounds(bounds: Bounds, totals: Sequence[Total], members: Array) -> Array:
    """The nearest `members` (N, n) within the bounds that have the same totals, where there are any such."""
    clipped = bounds.clip(members, range(members.shape[1]))
    for total in totals:
        own = total.elements
        lower, upper = (np.full(len(own), limit) for limit in (total.lower, total.upper))
        for row in np.flatnonzero((clipped[:, own] != members[:, own]).any(axis=1)):
            values = members[row, own].astype(float)
            with suppress(Infeasible):
                clipped[row, own] = Box(lower, upper, total.weights, values @ total.weights).nearest(values)
    return bounds.clip(clipped, range(members.shape[1])) if totals else clipped
