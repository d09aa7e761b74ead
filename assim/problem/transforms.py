"""Fields and parameters that are estimated as their logarithm or their logit."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy.special import expit, logit

from assim.errors import InputError, suggest
from assim.problem.bounds import Bounds
from assim.state.layout import Layout
from assim.support.arrays import Array

Kind = Literal["log", "logit"]
ATTRIBUTE = "assim_transform"  # of a transformed field: "log", or "logit" and its range

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(48)


@dataclass(frozen=True)
class Scale:
    """z = log(x), or z = logit((x - low) / (high - low))."""

    kind: Kind
    low: float = 0.0
    high: float = math.inf

    @classmethod
    def named(cls, kind: Any, name: str, bounds: Any) -> "Scale":
        """A logit's range is that of the `bounds`, if they give both ends, and else 0 to 1."""
        if kind not in ("log", "logit"):
            raise InputError(f"The transform of '{name}' is {kind!r}. {suggest(str(kind), ('log', 'logit'))}")
        if kind == "log":
            return cls(kind)
        pair = bounds.get(name) if isinstance(bounds, Mapping) else None
        ends = [end for end in pair if isinstance(end, int | float)] if isinstance(pair, list | tuple) else []
        whole = len(ends) == 2 and -math.inf < ends[0] < ends[1] < math.inf
        return cls(kind, *map(float, ends if whole else (0, 1)))

    @classmethod
    def marked(cls, attrs: Mapping[str, Any]) -> "Scale | None":
        if ATTRIBUTE not in attrs:
            return None
        kind, *ends = str(attrs[ATTRIBUTE]).split()
        return cls("log") if kind == "log" else cls("logit", *map(float, ends))

    def mark(self) -> dict[str, str]:
        return {ATTRIBUTE: "log" if self.kind == "log" else f"logit {self.low!r} {self.high!r}"}

    @property
    def domain(self) -> str:
        return "above 0" if self.kind == "log" else f"between {self.low:g} and {self.high:g}"

    def forward(self, values: Any) -> Array:
        """Not finite on the range's ends, or beyond."""
        with np.errstate(all="ignore"):
            values = np.asarray(values, float)
            return np.log(values) if self.kind == "log" else logit((values - self.low) / (self.high - self.low))

    def back(self, values: Array) -> Array:
        """Strictly inside the range, in the precision of `values`."""
        with np.errstate(over="ignore"):
            plain = np.exp(values) if self.kind == "log" else self.low + (self.high - self.low) * expit(values)
        low, high = values.dtype.type(self.low), values.dtype.type(self.high)
        return np.clip(plain, np.nextafter(low, high), np.nextafter(high, low)).astype(values.dtype)

    def spread(self, mean: Array, std: Array) -> Array:
        """The standard deviation of x, for a normal z."""
        mean, std = np.asarray(mean, float), np.asarray(std, float)
        if self.kind == "log":
            with np.errstate(over="ignore", invalid="ignore"):
                return np.exp(mean + std**2 / 2) * np.sqrt(np.expm1(std**2))
        centre, first, second = self.back(mean), np.zeros(mean.shape), np.zeros(mean.shape)
        for node, weight in zip(_NODES, _WEIGHTS / _WEIGHTS.sum(), strict=True):
            change = self.back(mean + node * std) - centre
            first, second = first + weight * change, second + weight * change**2
        return np.sqrt(np.maximum(second - first**2, 0))


@dataclass(frozen=True)
class Transforms:
    """Between state vectors (..., n) as methods hold them, and as the model and the result have them."""

    scales: list[tuple[slice, Scale]]
    limits: Bounds | None = None  # in the model's units, which rounding on the way back must not cross

    @classmethod
    def marked(cls, layout: Layout, limits: Bounds | None = None) -> "Transforms | None":
        """From the attributes of the layout's fields."""
        scales = [(field.span, scale) for field in layout.fields.values() if (scale := Scale.marked(field.attrs))]
        if limits:
            own = [limit for limit in limits.limits if any(span == limit[0] for span, _ in scales)]
            limits = Bounds(own) if own else None
        return cls(scales, limits) if scales else None

    def to_model(self, states: Array) -> Array:
        plain = np.array(states)
        for span, scale in self.scales:
            plain[..., span] = scale.back(plain[..., span])
        return self.limits.clip(plain, range(plain.shape[-1])) if self.limits else plain

    def from_model(self, states: Array) -> Array:
        transformed = np.array(states)
        for span, scale in self.scales:
            transformed[..., span] = scale.forward(states[..., span])
        return transformed

    def spreads(self, means: Array, spreads: Array) -> Array:
        plain = np.array(spreads, float)
        for span, scale in self.scales:
            plain[..., span] = scale.spread(means[..., span], spreads[..., span])
        return plain

    def at(self, element: int) -> Scale:
        return next(scale for span, scale in self.scales if span.start <= element < span.stop)

    def of_bounds(self, bounds: Bounds | None) -> Bounds | None:
        """The bounds on the transformed values. Those that the transform keeps anyway are gone."""
        limits = []
        for span, lower, upper in bounds.limits if bounds else ():
            if scale := next((scale for own, scale in self.scales if own == span), None):
                if lower >= scale.high or upper <= scale.low:
                    raise InputError(f"The bounds {lower:g} to {upper:g} leave a {scale.kind} no value {scale.domain}.")
                lower = float(scale.forward(lower)) if lower > scale.low else -math.inf
                upper = float(scale.forward(upper)) if upper < scale.high else math.inf
            if math.isfinite(lower) or math.isfinite(upper):
                limits.append((span, lower, upper))
        return Bounds(limits) if limits else None
