"""Kalman filters whose covariance is compressed by conjugate gradients (Howard 2013, Algorithms 13 to 15)."""

from dataclasses import replace
from typing import ClassVar

import numpy as np
from pydantic import PositiveInt

from assim.arrays import Array
from assim.core.problem import Problem
from assim.core.system import System
from assim.engine.base import InProcess
from assim.methods.base import Context, Method, Outcome, Progress
from assim.methods.ensemble.base import DEFAULT_MEMBERS, MemberCount
from assim.methods.ensemble.noise import draw_noise
from assim.methods.kalman import compressed
from assim.methods.kalman.extended import propagate
from assim.methods.kalman.kf import KalmanState
from assim.methods.kalman.recursion import Belief


class CGKF(Method):
    """The extended Kalman filter with a covariance of low `rank`, which is also the number of CG iterations."""

    name: ClassVar[str] = "cg_kf"

    rank: PositiveInt = 50

    def _memory(self, problem: Problem) -> int:
        size = problem._system.layout.size
        return 8 * size * (6 * min(self.rank, size) + 10)

    def _start(self, context: Context) -> KalmanState:
        return KalmanState(context.call(System.rounding))

    def _propagate(self, context: Context, state: KalmanState) -> Belief:
        return propagate(context, state.analysis, state.done, state.rounding)

    def _analyse(
        self, context: Context, prior: compressed.Prior, observed: compressed.Observed | None, k: int
    ) -> compressed.Analysis:
        return compressed.in_observation_space(prior, observed, self.rank, context.stream.at("cg", k))

    def _step(self, context: Context, state: KalmanState) -> KalmanState:
        k, system, record = state.done, context.system, context.record
        moved = self._propagate(context, state)
        prior, observed = compressed.Prior(moved.factor, system.error(k), system.layout), None
        record.estimate("forecast", k, moved.mean, prior.spread)
        if batch := system.batches[k]:
            jacobian = system.jacobian(moved.mean, prior.spread, k, state.rounding)
            observed = compressed.Observed(system.innovations(moved.mean[None], k)[0], jacobian, batch.error)
        analysis = self._analyse(context, prior, observed, k)
        if observed:
            misfit = observed.innovation - observed.forward(analysis.increment)
            record.innovations(k, float(observed.innovation @ misfit), None)
            record.score("cg_residual", k, analysis.residual)
        belief = Belief(moved.mean + analysis.increment, analysis.factor)
        record.estimate("analysis", k, belief.mean, belief.spread)
        return replace(state, done=k + 1, analysis=belief)

    def _progress(self, context: Context, state: KalmanState) -> Progress:
        return Progress.of_cycles(state.done, context.system)

    def _finish(self, context: Context, state: KalmanState) -> Outcome:
        truncated = self.rank < context.system.layout.size
        return Outcome(attrs={"spread_note": compressed.SPREAD_NOTE} if truncated else {})


class CGVKF(CGKF):
    """The variational Kalman filter with a covariance of low `rank`, which is also the number of CG iterations."""

    name: ClassVar[str] = "cg_vkf"

    def _analyse(
        self, context: Context, prior: compressed.Prior, observed: compressed.Observed | None, k: int
    ) -> compressed.Analysis:
        return compressed.variational(prior, observed, self.rank, context.stream.at("cg", k))


class CGEnKF(CGVKF):
    """`CGVKF` with `members` drawn by the CG sampler and run through the model, in place of a tangent."""

    name: ClassVar[str] = "cg_enkf"

    members: MemberCount = DEFAULT_MEMBERS

    def _memory(self, problem: Problem) -> int:
        return super()._memory(problem) + 24 * self.members * problem._system.layout.size

    def _sample(self, context: Context, state: KalmanState) -> Array:
        assert state.analysis is not None
        stream, factor = context.stream.at("sample", state.done), state.analysis.factor
        return state.analysis.mean + draw_noise(InProcess(), stream, self.members, len(factor), None)[0] @ factor

    def _propagate(self, context: Context, state: KalmanState) -> Belief:
        if state.analysis is None:
            return super()._propagate(context, state)
        mean = context.call(System.advance, state.analysis.mean[None], state.done)[0]
        members = context.map_rows(System.advance, self._sample(context, state), state.done, numbered=True)
        members -= mean
        members /= np.sqrt(self.members - 1)
        return Belief(mean, members)

    def _finish(self, context: Context, state: KalmanState) -> Outcome:
        return replace(super()._finish(context, state), ensemble=(self.members, [self._sample(context, state)]))
