"""The ensemble Kalman smoother (Bergou 2014, 2.2)."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce
from typing import ClassVar

from pydantic import NonNegativeInt

from assim.core.problem import Problem
from assim.engine.ensemble import Tiles, moments
from assim.linalg.transform import Transform
from assim.methods.base import Context, Outcome
from assim.methods.ensemble.base import Analysed, EnsembleFilter, FilterState
from assim.methods.ensemble.local import MaybeLocalized


class EnKS(MaybeLocalized, EnsembleFilter):
    """A filter whose every update is also applied to earlier times. See `ETKF` for the other settings.

    Args:
        lag: How many earlier times an observation updates. None is the whole window.
        stochastic: Perturb the observations, instead of using the square-root update.
        radius, vertical_radius: Localize, as `LETKF` does.
    """

    name: ClassVar[str] = "enks"

    lag: NonNegativeInt | None = None
    stochastic: bool = False

    def _perturbs(self) -> bool:
        return self.stochastic

    def _keeps_totals(self) -> bool:
        return self.lag == 0

    def _memory(self, problem: Problem) -> int:
        times = len(problem._system.times)
        return super()._memory(problem) // 4 * (4 + (times if self.lag is None else min(self.lag, times)))

    def _report(self, context: Context, state: FilterState, prior: Tiles, transform: Transform | None) -> FilterState:
        assert state.analysis is not None
        k, past = state.done - 1, (*state.past, (state.analysis, transform))
        if self.lag is None or len(past) <= self.lag:
            context.record.estimate("forecast", k, *moments(prior)[0])
            return replace(state, past=past)
        before, after = moments(prior, _smooth_first(past).within(context.system.bounds))
        context.record.estimate("forecast", k, *before)
        context.record.estimate("analysis", k - self.lag, *after)
        return replace(state, past=past[1:])

    def _finish(self, context: Context, state: FilterState) -> Outcome:
        for k, smoothed in zip(range(state.done - 1, -1, -1), smooth_backwards(state.past), strict=False):
            context.record.estimate("analysis", k, *moments(smoothed.within(context.system.bounds))[0])
        return super()._finish(context, state)


def _smooth_first(past: Sequence[Analysed]) -> Tiles:
    """The first time's ensemble after the updates of all the others."""
    later = [transform for _, transform in past[1:] if transform]
    return past[0][0].transformed(reduce(Transform.then, later)) if later else past[0][0]


def smooth_backwards(past: Sequence[Analysed], lag: int | None = None) -> Iterator[Tiles]:
    """Each time's ensemble after the next `lag` updates, from the last time to the first."""
    if lag is not None:
        yield from (_smooth_first(past[k : k + lag + 1]) for k in reversed(range(len(past))))
        return
    later = None  # With no lag, one product serves all times, so the cost is linear.
    for analysis, transform in reversed(past):
        yield analysis.transformed(later) if later else analysis
        if transform:
            later = transform.then(later) if later else transform
