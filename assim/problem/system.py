"""The problem in arrays: what methods compute with, and what workers receive."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from assim.coupling import live
from assim.coupling.checked import checked
from assim.coupling.model import Propagator
from assim.covariance.model_error import ModelErrors
from assim.covariance.roots import Root
from assim.errors import InputError, NonFiniteError, RunError
from assim.geometry.vertical import Measure
from assim.linalg.differences import directional_derivatives
from assim.observations.batches import Batch, Batches
from assim.problem.bounds import Bounds
from assim.problem.constraints import Limits
from assim.problem.totals import Total, within_bounds
from assim.problem.transforms import Transforms
from assim.state.fills import fills_among
from assim.state.layout import Layout
from assim.state.member import Member, Memory, memory_of, recalled
from assim.state.times import Times
from assim.support.arrays import Array
from assim.support.random import Stream


class Failure(NamedTuple):
    """A run of the model that did not reach time number `time`."""

    member: int  # -1 for a run that is none
    time: int
    reason: str
    diverged: bool = False

    @classmethod
    def of(cls, error: RunError, member: int = -1) -> "Failure":
        return cls(member, error.time_index, str(error), isinstance(error, NonFiniteError))


class Moved(NamedTuple):
    """Members after a step. One that failed is as it was before."""

    states: Array
    memories: list[Memory]  # empty if the model has none
    failures: list[Failure]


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
    transforms: Transforms | None = None  # States, errors and `bounds` are those of the transformed values.
    model_bounds: Bounds | None = None  # the bounds in the model's units
    valid: Bounds | None = None  # A run that leaves these has failed.
    produced: int = 0  # how many of the first elements the model gives: its state and its outputs
    max_failures: float = 0.0
    memories: Sequence[Memory] = ()  # at the first time, if the model remembers: one for each member, or one for all
    differing_memories: bool = False  # whether that one stands for several
    stream: Stream = field(default_factory=lambda: Stream(0))  # for the model's own draws
    calibration: bool = False
    measure: Measure | None = None  # by which rows are placed on levels that vary from column to column
    differencing: bool = False  # Runs stand for derivatives. They share one member, and are kept within the bounds.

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

    @cached_property
    def move_scale(self) -> Array:
        """The `error_scale` (n,), or less where differences must fit between two bounds."""
        if not (self.differencing and self.bounds):
            return self.error_scale
        lower, upper = self.bounds.vectors(self.layout.size)
        return np.minimum(self.error_scale, (upper - lower) / 2)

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
        """M(x), from time k - 1 to time k. A model that remembers starts afresh, so it takes only the first step."""
        if not self.model.traits.individual:
            return self._step(states, k, first, None)
        if self.memories and k > 1:
            raise InputError("The model has a restart or carried fields, which this method does not move along.")
        return self.move(
            states, self.first_memories(range(first or 0, (first or 0) + len(states))), k, first, last=True
        )[0]

    def first_memories(self, members: range) -> list[Memory]:
        return [self.memories[number % len(self.memories)] for number in members] if self.memories else []

    def move(
        self,
        states: Array,
        memories: Sequence[Memory],
        k: int,
        first: int | None = None,
        tolerant: bool = False,
        last: bool = False,
    ) -> Moved:
        """`advance` for runs with their `memories`. A `tolerant` one lists failures, instead of raising the first.

        `last` says that nothing will go on from these runs.
        """
        traits = self.model.traits
        if not traits.individual and (traits.vectorized or not tolerant):
            try:
                return Moved(self._step(states, k, first, None), [], [])
            except RunError:
                if not tolerant:
                    raise
        moved = Moved(states.copy(), list(memories), [])
        for row in range(len(states)):
            number = None if first is None else first + row
            member = self._member(number, memories[row] if memories else b"", k, last)
            try:
                moved.states[row] = self._step(states[row : row + 1], k, number, member)[0]
            except RunError as error:
                live.discard(member.restart)
                if not tolerant:
                    raise
                moved.failures.append(Failure.of(error, (first or 0) + row))
                continue
            if memories:
                moved.memories[row] = memory_of(member.restart, member.carried)
        return moved

    def _member(self, number: int | None, memory: Memory, k: int, last: bool) -> Member:
        number = None if self.differencing else number
        stream = self.stream.at(self.times.interval(k).index, number or 0)
        return Member(number, stream, *recalled(memory), last=last or self.times.is_end(k))

    def _step(self, states: Array, k: int, first: int | None, member: Member | None) -> Array:
        interval, given = self.times.interval(k), self._guarded(states)
        if member:
            interval = replace(interval, member=member)
        if (first is not None or self.differencing) and self.model_bounds:
            interval = replace(interval, confine=partial(within_bounds, self.model_bounds, self.totals))
        shown = self.transforms.to_model(given) if self.transforms else given

        def when() -> str:
            return "in its run" if self.calibration else f"from time {self.times.label(k - 1)} to {self.times.label(k)}"

        try:
            moved = checked(
                lambda rows: self.model.advance(rows, interval),
                shown,
                first,
                "The model",
                when,
                self._describe,
                lambda moved: self._fills(shown, moved),
            )
            return self._accepted(moved, given, first, when) if self.valid or self.transforms else moved
        except RunError as error:
            error.time_index = interval.index
            raise

    def _guarded(self, states: Array) -> Array:
        return self.bounds.clip(states, range(states.shape[-1])) if self.differencing and self.bounds else states

    def _accepted(self, moved: Array, given: Array, first: int | None, when: Callable[[], str]) -> Array:
        """What the model returned, transformed, if it lies where it may."""

        def refuse(outside: Array, why: Callable[[int], str]) -> None:
            for row, element in np.argwhere(outside)[:1]:
                who = "" if first is None else f"for member {first + row}, "
                value, place = moved[row, element], self.layout.describe(element)
                raise RunError(f"The model returned {value:g} {who}{when()}, in {place}. {why(element)}")

        if valid := self.valid:
            lower, upper = (ends.astype(moved.dtype) for ends in valid.vectors(moved.shape[1]))
            refuse((moved < lower) | (moved > upper), lambda at: f"Its valid range is {lower[at]:g} to {upper[at]:g}.")
        if not (transforms := self.transforms):
            return moved
        states = transforms.from_model(moved)
        for span, _ in transforms.scales:
            if span.start >= self.produced:  # A parameter would only be rounded on the way there and back.
                states[:, span] = given[:, span]
        refuse(
            ~np.isfinite(states), lambda at: f"Its {transforms.at(at).kind} needs values {transforms.at(at).domain}."
        )
        return states

    def _fills(self, states: Array, moved: Array) -> Array:
        """Each field is judged by its own size and spread."""
        found = np.zeros(moved.shape, bool)
        for span in (own.span for own in self.layout.fields.values()):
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
        return self._with_error(
            self.background[None] if states is None else self.advance(states, k, first), noise, k, dtype
        )

    def forecast_members(
        self, states: Array, memories: Sequence[Memory], noise: Array | None, k: int, first: int
    ) -> Moved:
        """`forecast` for members that may remember, and may fail if `max_failures` allows."""
        moved = self.move(states, memories, k, first, tolerant=self.max_failures > 0)
        return moved._replace(states=self._with_error(moved.states, noise, k, states.dtype))

    def _with_error(self, states: Array, noise: Array | None, k: int, dtype: np.dtype[Any]) -> Array:
        if (root := self.error(k)) and noise is not None:
            states = states + root.colour(noise)
        return states.astype(dtype, copy=False)

    def observe(self, states: Array, batch: Batch, k: int, first: int | None = None) -> Array:
        """H(x): (N, m)."""
        return checked(
            batch.operator,
            self._guarded(states),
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

    def with_room(self, states: Array, moves: Array) -> Array:
        """Where differences are taken, so that `moves` (n,) either way don't meet a bound."""
        return self.bounds.inside(states, moves) if self.differencing and self.bounds else states

    def tangent(self, directions: Array, state: Array, k: int, reach: Array) -> Array:
        """M'(x) d for rows d (r, n). Finite differences move no element by more than its `reach`."""
        offered = self.model.tangent(state, directions, self.times.interval(k))
        if offered is None:
            state = self.with_room(state, reach)
            return directional_derivatives(lambda rows: self.advance(rows, k), state, directions, reach)
        if not np.isfinite(offered).all():
            raise NonFiniteError(f"The model's tangent is NaN or infinite at time {self.times.label(k - 1)}.")
        return offered

    def sensitivity(self, directions: Array, state: Array, k: int, reach: Callable[[], Array]) -> Array:
        """R^(-1/2) H'(x) d for rows d (r, n): (r, m). Only finite differences ask for their `reach`."""
        if (batch := self.batches[k]) is None:
            return np.zeros((len(directions), 0))
        if batch.operator.linear:
            return batch.error.whiten(batch.operator(directions))
        if batch.operator.has_jacobian:
            return batch.error.whiten(directions @ self.jacobian(state, k, reach).T)
        moves = reach()
        return -directional_derivatives(
            lambda rows: self.innovations(rows, k), self.with_room(state, moves), directions, moves
        )

    def jacobian(self, state: Array, k: int, reach: Callable[[], Array]) -> Any:
        """H'(x) at time k as a sparse matrix (m, n), for the methods that need its transpose."""
        batch = self.batches[k]
        assert batch
        return batch.operator.jacobian(lambda rows: self.observe(rows, batch, k), state, reach)

    def drawing(self, stream: Stream) -> "System":
        return replace(self, stream=stream)

    def window(self, first: int, last: int, background: Array, error: Root | None, memory: Memory | None) -> "System":
        """The problem from time `first` to `last`. After the start, that first time's observations are used up."""
        batches = [None if first else self.batches[0], *self.batches[first + 1 : last + 1]]
        return replace(
            self,
            times=self.times.window(first, last),
            background=background,
            background_error=error,
            model_error=self.model_error and self.model_error.window(first, last),
            batches=batches,
            memories=self.memories if memory is None else [memory],
        )
