"""How far finite differences move, given the noise of the model and of the observation operator."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from assim.linalg.differences import (
    DOUBLE_EPSILON,
    SINGLE_EPSILON,
    Noise,
    measure_noise,
    reach_for,
    steps_within,
    upper_quartile,
)
from assim.methods.relay import MapRows
from assim.observations.batches import Batch
from assim.problem.system import System
from assim.support.arrays import Array

PROBED_TIMES = 4
_PROBED = 0.2  # of the errors: about as far as a probe goes
_TOO_NOISY = 0.1  # of the errors
# With less noise, and less of a bend within the errors, one small tau serves all members.
_EXACT, _BENT = 1e-9, 30.0


class Precision(ABC):
    """A `reach` (n,) is the most that each element moves. The `directions` (r, n) are as large as the errors."""

    def also_at(self, system: System, map_rows: MapRows, state: Array, k: int) -> "Precision":
        """With what a probe at this `state` of time k adds. Noise and bends may differ along the way."""
        return self

    def warning(self, system: System) -> str:
        """If there is too much noise for any step."""
        return ""

    def moves(self, system: System) -> Array:
        """How far each element (n,) typically moves with the errors."""
        return system.move_scale

    def member_reach(self, system: System) -> Array | None:
        """For LM-EnKS, where no one `tau` suits both the prior's members and the posterior's."""
        return None

    def member_error(self, system: System) -> float:
        """What such differences get wrong in a prior member's whitened innovation, once they are scaled back up."""
        return 0.0

    @abstractmethod
    def model_reach(self, system: System, state: Array, moved: Array, directions: Array) -> Array:
        """For differences of the model at `state`, where it gives `moved`."""

    @abstractmethod
    def operator_reach(self, system: System, state: Array, k: int, directions: Array) -> Array:
        """For differences of the operator of time k."""

    @abstractmethod
    def taus(self, system: System) -> tuple[float, float, float]:
        """For LM-EnKS's forward differences along its members: the best step, the least, and one that is all noise."""

    @abstractmethod
    def misfit_noise(self, system: System) -> float:
        """The noise of a whitened innovation."""

    @abstractmethod
    def cost_noise(self, system: System, innovations: list[Array]) -> float:
        """The decrease of 4DVAR's cost that noise can feign, given each time's whitened innovations."""

    @abstractmethod
    def model_noise(self, moved: Array) -> Array:
        """That of each element (n,) of the model's result."""


@dataclass(frozen=True)
class Measured(Precision):
    """Steps from the measured noise and the errors' scale. No origin and no unit changes them."""

    scale: Array  # (n,), the errors' size, or the model's response to them where an element has no error
    model: Noise
    linear: bool  # whether the method needs a linear problem, on which long steps are exact
    probes_model: bool  # whether the model's noise matters to the method
    curving: float = 0.0  # as in `Noise`, of the model or the operator, whichever is more
    operator_ratio: float = 0.0  # a function's noise, over its response to a move by `scale`
    seen_level: float = 0.0  # the noise of a whitened innovation, the model's included
    seen_relative: float = DOUBLE_EPSILON  # and the part of a whitened value that it is at least
    seen_size: float = 1.0  # the largest whitened value that was probed
    seen_response: float = 0.0  # the largest whitened response to a move by `scale`

    @classmethod
    def of(cls, system: System, map_rows: MapRows, linear: bool, probes_model: bool) -> "Measured":
        """At the background."""
        state, scale = system.background.astype(float), system.move_scale
        none = Noise(np.zeros(len(state)), np.full(len(state), DOUBLE_EPSILON / 3), scale, 0.0)
        measured = cls(scale, none, linear, probes_model)._with_model(system, map_rows, state, 1)
        # An element with little error of its own may get much from the others, and must then be probed by that much.
        if (fed := measured.model.response > 10 * scale).any():
            measured = replace(measured, scale=np.where(fed, measured.model.response, scale), model=none)
            measured = measured._with_model(system, map_rows, state, 1)
        for k in _probed_times(system):
            measured = measured._with_operator(system, state, k)
        return measured

    def also_at(self, system: System, map_rows: MapRows, state: Array, k: int) -> "Measured":
        return self._with_model(system, map_rows, state, k + 1)._with_operator(system, state, k)

    @property
    def bend(self) -> float:
        return max(self.curving, 1.0)

    @property
    def _probes(self) -> int:
        """The test for linearity must not take noise for a bend in any element."""
        return 3 if self.linear else 1

    def _with_model(self, system: System, map_rows: MapRows, state: Array, k: int) -> "Measured":
        """After a probe of the step from `state` to time k."""
        scale = self.scale
        if k >= len(system.times) or not (self.probes_model or (k == 1 and not scale.all())):
            return self
        if system.memories and k > 1:  # No restart of that time is at hand.
            return self
        state = system.with_room(state, _PROBED * scale)
        found = measure_noise(lambda rows: map_rows(System.advance, rows, k), state, scale, scale, self._probes)
        relative = max(self.seen_relative, float(found.relative.max()))
        return replace(
            self, model=self.model.or_worse(found), curving=max(self.curving, found.curving), seen_relative=relative
        )

    def _with_operator(self, system: System, state: Array, k: int) -> "Measured":
        if system.batches[k] is None:
            return self
        state = system.with_room(state, _PROBED * self.scale)
        found = _probe_operator(system, state, k, self.scale, self.model.at(state), self._probes)
        worst: dict[str, Any] = {name: max(getattr(self, name), float(value)) for name, value in found.items()}
        return replace(self, **worst)

    def warning(self, system: System) -> str:
        ratios = {
            "model's": self._model_ratio(system, self.model.at(system.background), self.scale) * self.model.bend,
            "observation operator's": self.operator_ratio * self.bend,
        }
        for whose, ratio in ratios.items():
            if ratio > _TOO_NOISY:
                return (
                    f"The {whose} rounding or noise is {ratio:.2g} times the changes over which it is taken to be "
                    "linear, so its finite differences are unreliable. Have it give more digits, or use an ensemble "
                    "filter."
                )
        return ""

    @staticmethod
    def _model_ratio(system: System, noise: Array, scale: Array) -> float:
        """The noise over the scale, in the worst field."""
        spans, ratios = (field.span for field in system.layout.fields.values()), noise / np.where(scale > 0, scale, 1)
        return max(upper_quartile(ratios[span][scale[span] > 0]) for span in spans)

    def _scale_for(self, spread: Array) -> Array:
        """The lengths over which the problem is taken to be nearly linear."""
        return np.where(spread > self.scale * (1 + 1e-9), spread, self.scale / self.bend)

    def _reach(self, spread: Array, noise: Array, ratio: float) -> Array:
        if self.linear:
            return np.maximum(np.maximum(self.scale, spread), 1e3 * noise)
        # What is nearly straight allows longer steps, unless the noise could have hidden a bend from the probe.
        ratio /= np.clip(max(self.curving, math.sqrt(8000 * ratio)), 0.1, 1.0) ** 2
        # Once observations have narrowed a vague prior, it says nothing about the scale any more.
        return reach_for(np.minimum(self._scale_for(spread), 1e3 * spread), noise, ratio)

    def model_reach(self, system: System, state: Array, moved: Array, directions: Array) -> Array:
        spread, noise = _spread(directions), self.model.at(np.maximum(np.abs(state), np.abs(moved)))
        return self._reach(spread, noise, self._model_ratio(system, noise, self._scale_for(spread)))

    def operator_reach(self, system: System, state: Array, k: int, directions: Array) -> Array:
        spread, batch = _spread(directions), system.batches[k]
        assert batch
        # Floating-point noise grows with values beyond those that were probed.
        growth = max(self.seen_relative * _whitened_size(batch) / max(self.seen_level, 1e-300), 1.0)
        growth = min(growth, max(_whitened_size(batch) / self.seen_size, 1.0))
        noise = np.maximum(growth * self.operator_ratio * self.scale, DOUBLE_EPSILON * np.abs(state))
        return self._reach(spread, noise, self._model_ratio(system, noise, self._scale_for(spread)))

    def moves(self, system: System) -> Array:
        return self.scale

    def member_reach(self, system: System) -> Array | None:
        noise = np.maximum(self.model.at(system.background), self.operator_ratio * self.scale)
        scale = self.scale / self.bend
        ratio = self._model_ratio(system, noise, scale)
        if ratio < _EXACT and self.bend < _BENT:
            return None
        # A forward difference's errors are ratio / h and h.
        part = min(max(2 * math.sqrt(ratio), DOUBLE_EPSILON**0.25), 1.0)
        return np.maximum(part * scale, np.minimum(30 * noise, np.maximum(scale / 3, 10 * noise)))

    def member_error(self, system: System) -> float:
        if (reach := self.member_reach(system)) is None:
            return 0.0
        step = steps_within(self.scale[None], reach).item()
        return self.misfit_noise(system) / step + (self.bend - 1) * step * self.seen_response / 2

    def misfit_noise(self, system: System) -> float:
        sizes = [_whitened_size(batch) for k in _probed_times(system) if (batch := system.batches[k])]
        return max(self.seen_level, self.seen_relative * max(sizes, default=0.0))

    def cost_noise(self, system: System, innovations: list[Array]) -> float:
        return 4 * self.misfit_noise(system) * float(np.linalg.norm(np.concatenate(innovations)))

    def model_noise(self, moved: Array) -> Array:
        return self.model.at(moved)

    def taus(self, system: System) -> tuple[float, float, float]:
        count, unknowns, seen = system.observation_count, int(system.noise_ranks().sum()), self.misfit_noise(system)
        # Members are as wide as the posterior, which many rows for each unknown narrow.
        in_state = self._model_ratio(system, self.model.at(system.background), self.scale)
        ratio = max(in_state, 2 * seen * math.sqrt(max(count / max(unknowns, 1), 1)))
        least = max(DOUBLE_EPSILON**0.4, 30 * ratio, 10 * seen * math.sqrt(count))
        best = max(DOUBLE_EPSILON**0.25, 3 * math.sqrt(ratio))
        return min(max(best / (self.bend if self.bend >= _BENT else 1.0), least), 1.0), min(least, 1.0), min(ratio, 0.1)


def _spread(directions: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->j", directions, directions))


def _whitened_size(batch: Batch) -> float:
    return float(np.max(np.abs(batch.values) / np.sqrt(batch.error.variance())))


def _probed_times(system: System) -> list[int]:
    observed = system.observed_times()
    return (
        observed[np.unique(np.linspace(0, len(observed) - 1, PROBED_TIMES).astype(int))].tolist()
        if len(observed)
        else []
    )


def _probe_operator(
    system: System, state: Array, k: int, scale: Array, model_noise: Array, probes: int
) -> dict[str, float]:
    """The fields of `Measured` that the rows of time k bear on."""
    batch = system.batches[k]
    assert batch
    std = np.sqrt(batch.error.variance())
    if batch.operator.linear:
        signs = np.sign(np.cos(np.arange(len(state)) ** 2))
        passed_on, response = np.max(np.abs(batch.operator(signs * np.array([model_noise, scale]))) / std, axis=1)
        return {"seen_level": passed_on, "seen_size": _whitened_size(batch), "seen_response": response}
    noise = measure_noise(lambda rows: system.observe(rows, batch, k), state, scale, std, probes)
    # Where the operator is flat, its noise is judged by the rows' errors instead.
    own, response = noise.at(batch.values), np.maximum(noise.response, std)
    passed_on = noise.response * upper_quartile(model_noise[scale > 0] / scale[scale > 0])
    return {
        "curving": noise.curving,
        "operator_ratio": upper_quartile(own / response),
        "seen_level": np.max(np.maximum(own, passed_on) / std),
        "seen_relative": noise.relative.max(),
        "seen_size": _whitened_size(batch),
        "seen_response": np.max(noise.response / std),
    }


@dataclass(frozen=True)
class Assumed(Precision):
    """The steps of a run that began with a checkpoint of format 1: a part of |x|, from one relative `rounding`."""

    rounding: float

    @classmethod
    def of(cls, system: System) -> "Assumed":
        """That of float32, if a field that the model returns fits in float32."""
        if len(system.times) == 1:
            return cls(DOUBLE_EPSILON)
        moved = system.advance(system.background[None].astype(float) * (1 + np.pi * 1e-10) + np.pi * 1e-13, 1)[0]
        fields = [moved[field.span] for field in system.layout.fields.values()]
        single = any(np.array_equal(field, field.astype(np.float32)) and (field % 1).any() for field in fields)
        single |= bool(moved.any() and np.array_equal(moved, moved.astype(np.float32)))
        return cls(SINGLE_EPSILON if single else DOUBLE_EPSILON)

    def model_reach(self, system: System, state: Array, moved: Array, directions: Array) -> Array:
        return self.operator_reach(system, state, 0, directions)

    def operator_reach(self, system: System, state: Array, k: int, directions: Array) -> Array:
        return self.rounding ** (1 / 3) * (np.abs(state) + np.abs(directions).max(axis=0, initial=0.0))

    def taus(self, system: System) -> tuple[float, float, float]:
        return self.rounding**0.25, max(self.rounding**0.4, 1e5 * self.rounding), 100 * self.rounding

    def misfit_noise(self, system: System) -> float:
        sizes = [_whitened_size(batch) for k in _probed_times(system) if (batch := system.batches[k])]
        return self.rounding * max(sizes, default=0.0)

    def cost_noise(self, system: System, innovations: list[Array]) -> float:
        pairs = zip(system.batches, innovations, strict=True)
        squares = sum(np.sum((misfit * batch.error.whiten(batch.values)) ** 2) for batch, misfit in pairs if batch)
        return 4 * self.rounding**0.75 * math.sqrt(squares)

    def model_noise(self, moved: Array) -> Array:
        return self.rounding * np.abs(moved)
