"""The exact Kalman filter and RTS smoother, as references for small states."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from assim.arrays import Array
from assim.core.problem import Problem
from assim.core.system import System
from assim.errors import InputError
from assim.methods.base import Context, Method, Outcome, Progress
from assim.methods.kalman.extended import Cycle, extended_cycle, propagate
from assim.methods.kalman.recursion import Belief, Link, dense_memory, smooth


@dataclass(frozen=True)
class KalmanState:
    rounding: float
    done: int = 0
    analysis: Belief | None = None
    links: tuple[Link, ...] = ()


class KF(Method):
    """The Kalman filter. The model and the observation operator must be linear."""

    name: ClassVar[str] = "kf"
    _smoothing: ClassVar[bool] = False

    def _memory(self, problem: Problem) -> int:
        system = problem._system_with_covariance()
        return dense_memory(system, len(system.times) if self._smoothing else 0)

    def _start(self, context: Context) -> KalmanState:
        return KalmanState(context.call(System.rounding))

    def _step(self, context: Context, state: KalmanState) -> KalmanState:
        k, record = state.done, context.record
        moved = propagate(context, state.analysis, k, state.rounding)
        cycle = self._cycle(context, state, moved)
        analysis = cycle.link.analysis
        record.estimate("forecast", k, cycle.forecast.mean, cycle.forecast.spread)
        if context.system.batches[k]:
            record.innovations(k, cycle.chi_squared(), cycle.sensitivity)
        if self._smoothing:
            return KalmanState(state.rounding, k + 1, analysis, (*state.links, cycle.link))
        record.estimate("analysis", k, analysis.mean, analysis.spread)
        return KalmanState(state.rounding, k + 1, analysis)

    def _cycle(self, context: Context, state: KalmanState, moved: Belief) -> Cycle:
        cycle = extended_cycle(context.system, moved, state.done, state.rounding, self._smoothing)
        self._require_linear(context, state, moved, cycle)
        return cycle

    def _require_linear(self, context: Context, state: KalmanState, moved: Belief, cycle: Cycle) -> None:
        """Compare the response to one typical error with its linear prediction."""
        k, forecast = state.done, cycle.forecast

        def compare(actual: Array, base: Array, change: Array, what: str) -> None:
            if not np.allclose(actual, base + change, rtol=state.rounding**0.5, atol=_allowance(change, state)):
                raise InputError(
                    f"'{self.name}' needs a linear {what}, but this one is not, at time "
                    f"{context.system.times.label(k)}. Use 'ekf', an ensemble method or 4DVAR."
                )

        if state.analysis is not None:
            mix = np.cos(np.arange(len(moved.factor)))
            actual = context.call(System.advance, (state.analysis.mean + mix @ state.analysis.factor)[None], k)
            compare(actual[0], moved.mean, mix @ moved.factor, "model")
        mix = np.cos(np.arange(len(forecast.factor)))
        actual = context.system.innovations((forecast.mean + mix @ forecast.factor)[None], k)
        compare(actual[0], cycle.innovation, -mix @ cycle.sensitivity, "observation operator")

    def _progress(self, context: Context, state: KalmanState) -> Progress:
        return Progress.of_cycles(state.done, context.system)

    def _finish(self, context: Context, state: KalmanState) -> Outcome:
        if self._smoothing:
            for smoothed in smooth(state.links, with_spread=True):
                context.record.estimate("analysis", smoothed.k, smoothed.mean, smoothed.spread)
        return Outcome()


def _allowance(change: Array, state: KalmanState) -> float:
    return 1e-9 + 10 * state.rounding ** (1 / 3) * float(np.abs(change).max(initial=0.0))


class RTS(KF):
    """The Rauch-Tung-Striebel smoother. The model and the observation operator must be linear."""

    name: ClassVar[str] = "rts"
    _smoothing: ClassVar[bool] = True
