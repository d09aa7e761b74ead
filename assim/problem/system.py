"""The problem in arrays: what methods compute with, and what workers receive."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from assim.coupling.checked import checked
from assim.coupling.model import Propagator
from assim.covariance.model_error import ModelErrors
from assim.covariance.roots import Root
from assim.errors import NonFiniteError, RunError
from assim.linalg.differences import directional_derivatives
from assim.observations.batches import Batch, Batches
from assim.observations.operators import FunctionOperator
from assim.problem.bounds import Bounds
from assim.problem.constraints import Limits
from assim.problem.totals import Total, within_bounds
from assim.state.fills import fills_among
from assim.state.layout import Layout
from assim.state.times import Times
from assim.support.arrays import Array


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
    model_error: ModelErrors | None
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
        if k == 0:
            return self.background_error
        return self.model_error.at(k) if self.model_error else None

    @cached_property
    def error_scale(self) -> Array:
        """Each element's (n,) largest standard deviation in B or Q."""
        first, later = self.background_error, self.model_error
        variance = first.variance() if first else np.zeros(self.layout.size)
        return np.sqrt(np.maximum(variance, later.largest_variance()) if later else variance)

    def observed_times(self) -> Array:
        if isinstance(self.batches, Batches):
            return np.flatnonzero(np.diff(self.batches.edges))
        return np.flatnonzero([batch is not None for batch in self.batches])

    def noise_ranks(self) -> Array:
        """The length (K,) of each v_k."""
        later = self.model_error.ranks() if self.model_error else np.zeros(len(self.times) - 1, int)
        return np.concatenate([[self.noise_rank(0)], later])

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
        if first is not None and self.bounds:
            interval = replace(interval, confine=partial(within_bounds, self.bounds, self.totals))
        return checked(
            lambda rows: self.model.advance(rows, interval),
            states,
            first,
            "The model",
            lambda: f"from time {self.times.label(k - 1)} to {self.times.label(k)}",
            self._describe,
            lambda moved: self._fills(states, moved),
        )

    def _fills(self, states: Array, moved: Array) -> Array:
        """Each field is judged by its own size and spread."""
        found = np.zeros(moved.shape, bool)
        for span in (field.span for field in self.layout.fields.values()):
            size = max(np.abs(part[..., span]).max() for part in (states, self.background, self.error_scale))
            found[:, span] = fills_among(moved[:, span], float(size))
        return found

    def advance_each(self, states: Array, k: int = 1) -> Array:
        """M(x) for `states` (times, N, n), the first of which go to time k and the others to the times after it."""
        lengths = self.times.lengths[k - 1 : k - 1 + len(states)]
        if self.model.timeless and len(states) and np.ptp(lengths) <= 1e-12 * lengths[0]:
            with suppress(RunError):  # The loop will name the time.
                return self.advance(states.reshape(-1, states.shape[-1]), k).reshape(states.shape)
        return np.array([self.advance(rows, time) for time, rows in enumerate(states, k)]).reshape(states.shape)

    def _describe(self, element: int) -> str:
        masked = any(field.cells is not None for field in self.layout.fields.values())
        name = self.layout.describe(element)
        return f"{name} (masked cells reach it as NaN)" if masked else name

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
            lambda seen: fills_among(seen, float(np.abs(batch.values).max() + np.sqrt(batch.error.variance().max()))),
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

    def tangent(self, directions: Array, state: Array, k: int, reach: Array) -> Array:
        """M'(x) d for rows d (r, n). Finite differences move no element by more than its `reach`."""
        offered = self.model.tangent(state, directions, self.times.interval(k))
        if offered is None:
            return directional_derivatives(lambda rows: self.advance(rows, k), state, directions, reach)
        if not np.isfinite(offered).all():
            raise NonFiniteError(f"The model's tangent is NaN or infinite at time {self.times.label(k - 1)}.")
        return offered

    def sensitivity(self, directions: Array, state: Array, k: int, reach: Callable[[], Array]) -> Array:
        """R^(-1/2) H'(x) d for rows d (r, n): (r, m). Only finite differences ask for their `reach`."""
        if (batch := self.batches[k]) is None:
            return np.zeros((len(directions), 0))
        if not isinstance(batch.operator, FunctionOperator):
            return batch.error.whiten(batch.operator(directions))
        if batch.operator.derivative:
            return batch.error.whiten(directions @ self.jacobian(state, k, reach).T)
        return -directional_derivatives(lambda rows: self.innovations(rows, k), state, directions, reach())

    def jacobian(self, state: Array, k: int, reach: Callable[[], Array]) -> Any:
        """H'(x) at time k as a sparse matrix (m, n), for the methods that need its transpose."""
        batch = self.batches[k]
        assert batch
        if not isinstance(batch.operator, FunctionOperator):
            return batch.operator.matrix_for(len(state))
        return batch.operator.jacobian(lambda rows: self.observe(rows, batch, k), state, reach)

    def window(self, first: int, last: int, background: Array, error: Root | None) -> "System":
        """The problem from time `first` to `last`. After the start, that first time's observations are used up."""
        batches = [None if first else self.batches[0], *self.batches[first + 1 : last + 1]]
        return replace(
            self,
            times=self.times.window(first, last),
            background=background,
            background_error=error,
            model_error=self.model_error and self.model_error.window(first, last),
            batches=batches,
        )
