"""The exact Kalman filter and RTS smoother, as references for small states."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from assim.arrays import Array
from assim.core.operators import FunctionOperator
from assim.core.problem import Problem
from assim.core.system import System
from assim.errors import InputError
from assim.methods.base import Context, Method, Outcome, Progress
from assim.methods.kalman.extended import Cycle, extended_cycle, propagate
from assim.methods.kalman.recursion import Belief, Link, dense_memory, smooth
from assim.methods.precision import Precision, precision_of
from assim.methods.repeating import check_from_background


@dataclass(frozen=True)
class KalmanState:
    precision: Precision
    done: int = 0
    analysis: Belief | None = None
    links: tuple[Link, ...] = ()


class KF(Method):
    """The Kalman filter. The model and the observation operator must be linear."""

    name: ClassVar[str] = "kf"
    _smoothing: ClassVar[bool] = False
    _linear: ClassVar[bool] = True

    def _memory(self, problem: Problem) -> int:
        system = problem._system_with_covariance()
        return dense_memory(system, len(system.times) if self._smoothing else 0)

    def _start(self, context: Context) -> KalmanState:
        check_from_background(context)
        return KalmanState(precision_of(context, self._linear))

    def _step(self, context: Context, state: KalmanState) -> KalmanState:
        k, record = state.done, context.record
        moved = propagate(context, state.analysis, k, state.precision)
        cycle = self._cycle(context, state, moved)
        analysis = cycle.link.analysis
        record.estimate("forecast", k, cycle.forecast.mean, cycle.forecast.spread)
        if context.system.batches[k]:
            record.innovations(k, cycle.chi_squared(), cycle.sensitivity)
        if self._smoothing:
            return KalmanState(state.precision, k + 1, analysis, (*state.links, cycle.link))
        record.estimate("analysis", k, analysis.mean, analysis.spread)
        return KalmanState(state.precision, k + 1, analysis)

    def _cycle(self, context: Context, state: KalmanState, moved: Belief) -> Cycle:
        cycle = extended_cycle(context.system, moved, state.done, state.precision, self._smoothing)
        self._require_linear(context, state, moved, cycle)
        return cycle

    def _require_linear(self, context: Context, state: KalmanState, moved: Belief, cycle: Cycle) -> None:
        """Compare the response to one typical error with its linear prediction, to within the measured noise."""
        system, k, forecast, precision = context.system, state.done, cycle.forecast, state.precision

        def compare(actual: Array, base: Array, changes: Array, noise: Array | float, what: str) -> None:
            mix = _mix(changes)
            allowed = 1e-4 * np.linalg.norm(changes, axis=0) + 30 * (1 + np.abs(mix).sum()) * noise
            if (np.abs(actual - base - mix @ changes) > allowed + 1e-12 * np.abs(base)).any():
                raise InputError(
                    f"'{self.name}' needs a linear {what}, but this one is not, at time "
                    f"{system.times.label(k)}. Use 'ekf', an ensemble method or 4DVAR."
                )

        if state.analysis is not None and system.model.affine() is None:
            before = state.analysis
            actual = context.call(System.advance, (before.mean + _mix(before.factor) @ before.factor)[None], k)[0]
            sizes = np.max([np.abs(actual), np.abs(before.mean), moved.spread, before.spread], axis=0)
            compare(actual, moved.mean, moved.factor, precision.model_noise(sizes), "model")
        if (batch := system.batches[k]) and isinstance(batch.operator, FunctionOperator):
            actual = system.innovations((forecast.mean + _mix(forecast.factor) @ forecast.factor)[None], k)[0]
            compare(
                actual, cycle.innovation, -cycle.sensitivity, precision.misfit_noise(system), "observation operator"
            )

    def _progress(self, context: Context, state: KalmanState) -> Progress:
        return Progress.of_cycles(state.done, context.system)

    def _finish(self, context: Context, state: KalmanState) -> Outcome:
        if self._smoothing:
            for smoothed in smooth(state.links, with_spread=True):
                context.record.estimate("analysis", smoothed.k, smoothed.mean, smoothed.spread)
        assert state.analysis is not None
        return Outcome(factor=state.analysis.factor)


def _mix(rows: Array) -> Array:
    """A weight for each row. None is 1, at which a central difference would be exact for any odd function."""
    return 0.8 * np.cos(np.arange(len(rows)))


class RTS(KF):
    """The Rauch-Tung-Striebel smoother. The model and the observation operator must be linear."""

    name: ClassVar[str] = "rts"
    _smoothing: ClassVar[bool] = True
