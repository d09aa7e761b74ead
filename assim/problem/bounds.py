"""The least and the greatest value that each field may take."""

from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from assim.errors import InputError, suggest
from assim.state.layout import Layout
from assim.support.arrays import Array


@dataclass(frozen=True)
class Bounds:
    limits: list[tuple[slice, float, float]]  # a field's part of the state vector, and its two bounds

    @classmethod
    def of(cls, given: Any, layout: Layout, what: str = "bounds") -> "Bounds | None":
        if not isinstance(given, Mapping | None):
            raise InputError(f'{what} must be a dict by field, as in {{"ice": (0, 1), "rain": (0, None)}}.')
        limits = []
        for name, pair in (given or {}).items():
            if name not in layout.fields:
                raise InputError(f"{what} names the unknown field '{name}'. {suggest(str(name), layout.fields)}")
            if (
                not isinstance(pair, list | tuple)
                or len(pair) != 2
                or not all(isinstance(b, Real | None) for b in pair)
            ):
                raise InputError(f"The {what} of '{name}' must be a lower and an upper number (or None), not {pair!r}.")
            lower, upper = (
                sign * np.inf if bound is None else bound for bound, sign in zip(pair, (-1, 1), strict=True)
            )
            if not lower < upper:
                raise InputError(f"The lower bound of '{name}', {lower:g}, is not below the upper one, {upper:g}.")
            limits.append((layout.fields[name].span, float(lower), float(upper)))
        return cls(limits) if limits else None

    def clip(self, tile: Array, columns: range | Array) -> Array:
        """Rows that hold these rising `columns` of the state, with each value moved into its bounds."""
        clipped = tile.copy()
        for span, lower, upper in self.limits:
            part = clipped[..., bisect_left(columns, span.start) : bisect_left(columns, span.stop)]
            # Rounding a bound to float32 must not carry it outside.
            inner = [tile.dtype.type(bound) for bound in (lower, upper)]
            least = inner[0] if float(inner[0]) >= lower else np.nextafter(inner[0], inner[1])
            most = inner[1] if float(inner[1]) <= upper else np.nextafter(inner[1], inner[0])
            np.clip(part, least, most, out=part)
        return clipped

    def vectors(self, size: int) -> tuple[Array, Array]:
        """The lower and the upper bound (n,) of each element."""
        lowers, uppers = np.full(size, -np.inf), np.full(size, np.inf)
        for span, lower, upper in self.limits:
            lowers[span], uppers[span] = lower, upper
        return lowers, uppers

    def inside(self, states: Array, margins: Array) -> Array:
        """The nearest `states` (..., n) that lie these `margins` (n,) within the bounds, or else midway."""
        lowers, uppers = self.vectors(states.shape[-1])
        margins = np.minimum(margins, (uppers - lowers) / 2)
        return np.clip(states, lowers + margins, uppers - margins)
