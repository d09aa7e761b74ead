"""What the ensemble filters and smoothers have in common."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, PositiveFloat

from assim.arrays import Array
from assim.core.problem import Problem
from assim.core.system import System
from assim.engine.ensemble import Blocks, Tiles, moments
from assim.errors import InputError, RunError
from assim.linalg.transform import Transform
from assim.methods.base import Context, Method, Outcome, Progress
from assim.methods.ensemble.cycle import Innovations, forecast

DEFAULT_MEMBERS = 40


def _at_least_two(members: int) -> int:
    if members < 2:
        raise ValueError("an ensemble needs at least 2 members")
    return members


MemberCount = Annotated[int, AfterValidator(_at_least_two)]


@dataclass(frozen=True)
class FilterState:
    done: int = 0
    analysis: Tiles | None = None
    seen: Array | None = None
    past: tuple[Any, ...] = ()  # what a smoother keeps of earlier times


class EnsembleFilter(Method):
    """Forecast each member, then recombine the members to fit the observations.

    Args:
        members: N. By default all of a given background ensemble, and else 40.
        inflation: The factor on the anomalies after each analysis.
    """

    members: MemberCount | None = None
    inflation: PositiveFloat = 1.0

    @abstractmethod
    def _transform(self, context: Context, innovations: Innovations, k: int) -> Transform: ...

    def _count(self, given: Array | None) -> int:
        return self.members or (DEFAULT_MEMBERS if given is None else len(given))

    def _system(self, problem: Problem) -> System:
        given = problem._members
        if given is not None and self._count(given) > len(given):
            raise InputError(f"members is {self.members}, but the background ensemble has only {len(given)}.")
        return problem._system

    def _memory(self, problem: Problem) -> int:
        return 4 * self._count(problem._members) * problem._system.background.nbytes

    def _start(self, context: Context) -> FilterState:
        return FilterState()

    def _forecast(self, context: Context, state: FilterState) -> Blocks:
        members = self._count(context.members)
        if state.analysis is None and context.members is not None:
            return Blocks.of(context.engine, context.members[:members])
        previous = state.analysis.blocks() if state.analysis else None
        return forecast(context, context.shared, previous, members, state.done, context.stream, state.seen)[0]

    def _step(self, context: Context, state: FilterState) -> FilterState:
        k, members = state.done, self._forecast(context, state)
        prior = posterior = members.tiles()
        transform, seen = None, None
        if context.system.batches[k]:
            innovations = Innovations.of(members, context.shared, k)
            _require_finite(innovations.sensitivity, context.system, k)
            context.record.innovations(k, innovations.chi_squared(), innovations.sensitivity)
            transform = self._transform(context, innovations, k)
            posterior = prior.transformed(transform, self.inflation)
            seen = innovations.gain.seen_directions() if context.system.model_error else None
        state = replace(state, done=k + 1, analysis=posterior, seen=seen)
        return self._report(context, state, prior, transform)

    def _report(self, context: Context, state: FilterState, prior: Tiles, transform: Transform | None) -> FilterState:
        assert state.analysis is not None
        before, after = moments(prior, state.analysis)
        context.record.estimate("forecast", state.done - 1, *before)
        context.record.estimate("analysis", state.done - 1, *after)
        return state

    def _progress(self, context: Context, state: FilterState) -> Progress:
        return Progress.of_cycles(state.done, context.system)

    def _finish(self, context: Context, state: FilterState) -> Outcome:
        assert state.analysis is not None
        return Outcome(ensemble=(state.analysis.members, state.analysis.blocks().download()))


def _require_finite(sensitivity: Array, system: System, k: int) -> None:
    if not np.isfinite(np.vdot(sensitivity, sensitivity)):
        raise RunError(f"The ensemble has diverged at time {system.times.label(k)}: its spread overflows.")
