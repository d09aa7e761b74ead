"""The problem in arrays: what methods compute with, and what workers receive."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from assim.arrays import Array
from assim.core.batches import Batch, Batches
from assim.core.bounds import Bounds
from assim.core.checked import checked
from assim.core.constraints import Limits
from assim.core.layout import Layout
from assim.core.model import Propagator
from assim.core.operators import FunctionOperator
from assim.core.roots import Root
from assim.core.times import Times
from assim.core.totals import Total
from assim.errors import NonFiniteError, RunError
from assim.linalg.differences import directional_derivatives


@dataclass(frozen=True)
class System:
    """x_0 = x_b + B^(1/2) v_0,  x_k = M(x_{k-1}) + Q^(1/2) v_k,  y_k = H(x_k) + R^(1/2) e_k.

    States are rows (N, n). Where they are members, `first` is the first one's number, for messages.
    """

    layout: Layout
    times: Times
    model: Propagator
    background: Array
    background_error: Root | None  # None only where members are given in its place
    model_error: Root | None
    batches: Sequence[Batch | None]
    places: pd.DataFrame  # the columns of the observation table that may be positions
    bounds: Bounds | None = None
    constraints: tuple[Limits, ...] = ()
    totals: tuple[Total, ...] = ()
    huber: float | None = None  # where 4DVAR's loss on whitened misfits turns linear

    @property
    def observation_count(self) -> int:
        if isinstance(self.batches, Batches):
            return len(self.batches.rows)
        return sum(len(batch.rows) for batch in self.batches if batch)

    def error(self, k: int) -> Root | None:
        """The root of B for the first time, and of Q after it."""
        return self.model_error if k else self.background_error

    def noise_rank(self, k: int) -> int:
        root = self.error(k)
        return root.rank if root else 0

    def project(self, white: Array, k: int) -> Array:
        """The whitened errors of time k, without the components that have no effect."""
        root = self.error(k)
        return root.project(white) if root else white

    def advance(self, states: Array, k: int, first: int | None = None) -> Array:
        """M(x), from time k - 1 to time k."""
        interval = self.times.interval(k, first)
        return checked(
            lambda rows: self.model.advance(rows, interval),
            states,
            first,
            "The model",
            lambda: f"from time {self.times.label(k - 1)} to {self.times.label(k)}",
            self._describe,
        )

    def advance_each(self, states: Array, k: int = 1) -> Array:
        """M(x) for `states` (times, N, n), the first of which go to time k and the others to the times after it."""
        lengths = self.times.lengths[k - 1 : k - 1 + len(states)]
        if self.model.timeless and len(states) and np.ptp(lengths) <= 1e-12 * lengths[0]:
            with suppress(RunError):  # The loop will name the time.
                return self.advance(states.reshape(-1, states.shape[-1]), k).reshape(states.shape)
        return np.array([self.advance(rows, time) for time, rows in enumerate(states, k)]).reshape(states.shape)

    def _describe(self, element: int) -> str:
        masked = any(field.cells is not None for field in self.layout.fields.values())
        return self.layout.describe(element) + " (masked cells reach it as NaN)" * masked

    def forecast(self, states: Array | None, noise: Array | None, k: int, first: int | None = None) -> Array:
        """The states at time k, from those before (None for the first time) and whitened errors v_k."""
        dtype = self.background.dtype if states is None else states.dtype
        states = self.background[None] if states is None else self.advance(states, k, first)
        if (root := self.error(k)) and noise is not None:
            states = states + root.colour(noise)
        return states.astype(dtype, copy=False)

    def observe(self, states: Array, batch: Batch, k: int, first: int | None = None) -> Array:
        """H(x): (N, m)."""
        return checked(
            batch.operator,
            states,
            first,
            "The observation operator",
            lambda: f"at time {self.times.label(k)}",
            lambda column: f"row {batch.rows[column]} of the observations",
        )

    def innovations(self, states: Array, k: int, first: int | None = None) -> Array:
        """R^(-1/2) (y - H(x)): (N, m), where m may be 0."""
        if (batch := self.batches[k]) is None:
            return np.zeros((len(states), 0))
        return batch.error.whiten(batch.values - self.observe(states, batch, k, first))

    def path_innovations(self, states: Array) -> list[Array]:
        """Each time's innovations (m,) along the trajectory `states` (K, n)."""
        if isinstance(self.batches, Batches) and (whole := self.batches.together()):
            seen = self.batches.observe_path(states)
            whitened, edges = whole.error.whiten(whole.values - seen), self.batches.edges.tolist()
            return [whitened[start:stop] for start, stop in pairwise(edges)]
        return [self.innovations(state[None], k)[0] for k, state in enumerate(states)]

    def tangent(self, directions: Array, state: Array, k: int, epsilon: float) -> Array:
        """M'(x) d for rows d (r, n), where the model's relative rounding is `epsilon`."""
        offered = self.model.tangent(state, directions, self.times.interval(k))
        if offered is None:
            return directional_derivatives(lambda rows: self.advance(rows, k), state, directions, epsilon)
        if not np.isfinite(offered).all():
            raise NonFiniteError(f"The model's tangent is NaN or infinite at time {self.times.label(k - 1)}.")
        return offered

    def sensitivity(self, directions: Array, state: Array, k: int, epsilon: float) -> Array:
        """R^(-1/2) H'(x) d for rows d (r, n): (r, m)."""
        if (batch := self.batches[k]) is None:
            return np.zeros((len(directions), 0))
        if not isinstance(batch.operator, FunctionOperator):
            return batch.error.whiten(batch.operator(directions))
        if batch.operator.derivative:
            return batch.error.whiten(directions @ self.jacobian(state, state, k, epsilon).T)
        return -directional_derivatives(lambda rows: self.innovations(rows, k), state, directions, epsilon)

    def jacobian(self, state: Array, scales: Array, k: int, epsilon: float) -> Any:
        """H'(x) at time k as a sparse matrix (m, n), for the methods that need its transpose."""
        batch = self.batches[k]
        assert batch
        return batch.operator.jacobian(lambda rows: self.observe(rows, batch, k), state, scales, epsilon)

    def window(self, first: int, last: int, background: Array, error: Root | None) -> "System":
        """The problem from time `first` to `last`. After the start, that first time's observations are used up."""
        batches = [None if first else self.batches[0], *self.batches[first + 1 : last + 1]]
        times = self.times.window(first, last)
        return replace(self, times=times, background=background, background_error=error, batches=batches)

    def rounding(self) -> float:
        """The model's relative rounding: that of float32 if a field that it returns fits in float32."""
        if len(self.times) > 1:
            # The nudge keeps a float64 model from returning round numbers by chance.
            state = self.background.astype(float) * (1 + np.pi * 1e-10) + np.pi * 1e-13
            moved = self.advance(state[None], 1)[0]
            fields = [moved[field.span] for field in self.layout.fields.values()]
            # Whole numbers, such as a flag's, fit in any precision.
            if any(np.array_equal(field, field.astype(np.float32)) and (field % 1).any() for field in fields) or (
                moved.any() and np.array_equal(moved, moved.astype(np.float32))
            ):
                return float(np.finfo(np.float32).eps)
        return float(np.finfo(np.float64).eps)
