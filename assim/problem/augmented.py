"""The model on the whole state vector: its own state, its outputs, its parameters and the rows' running totals."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from assim.coupling.model import Propagator, Roles, Traits
from assim.observations.statistics import RunningTotals
from assim.state.times import Interval
from assim.support.arrays import Array


@dataclass(frozen=True)
class Augmented(Propagator):
    model: Propagator
    size: int  # of the model's own state
    roles: Roles
    totals: RunningTotals | None

    @property
    def traits(self) -> Traits:
        return self.model.traits

    @property
    def timeless(self) -> bool:
        return self.model.timeless and not self.totals

    @property
    def ignores_length(self) -> bool:
        return self.model.ignores_length

    def files(self) -> list[Path]:
        return self.model.files()

    def advance(self, states: Array, interval: Interval, /, **parameters: Array) -> Array:
        start = self.size + self.roles.outputs.size
        values = states[:, start : start + self.roles.parameters.size]
        own = {name: field.unpack(values) for name, field in self.roles.parameters.fields.items()}
        parts = [self.model.advance(states[:, : self.size], interval, **own), values]
        if self.totals:
            parts.append(self.totals.advance(states, interval.index - 1, interval.start))
        return np.hstack(parts)
