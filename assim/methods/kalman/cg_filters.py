"""Kalman filters whose covariance is compressed by conjugate gradients (Howard 2013, Algorithms 13 to 15)."""

from dataclasses import replace
from functools import partial
from typing import ClassVar

import numpy as np
from pydantic import PositiveInt

from assim.engine.base import InProcess
from assim.linalg.factors import settled_factor
from assim.methods.base import Context, Method, Outcome, Progress
from assim.methods.ensemble.base import DEFAULT_MEMBERS, MemberCount
from assim.methods.ensemble.noise import draw_noise
from assim.methods.failures import survivors
from assim.methods.kalman import compressed
from assim.methods.kalman.extended import extended_cycle, propagate
from assim.methods.kalman.kf import KalmanState, probed_again
from assim.methods.kalman.recursion import Belief
from assim.methods.precision import precision_of
from assim.methods.repeating import check_from_background
from assim.methods.roughness import check_slope
from assim.problem.assembly import Assembled
from assim.problem.system import System
from assim.support.arrays import Array

_UNSOLVED = 0.5


class CGKF(Method):
    """The extended Kalman filter with a covariance of low `rank`, which is also the number of CG iterations."""

    name: ClassVar[str] = "cg_kf"

    rank: PositiveInt = 50

    def memory(self, problem: Assembled) -> int:
        size = problem.system.layout.size
        return 8 * size * (6 * min(self.rank, size) + 10)

    def start(self, context: Context) -> KalmanState:
        check_from_background(context)
        return KalmanState(precision_of(context))

    def _propagate(self, context: Context, state: KalmanState) -> Belief:
        if state.analysis:
            check_slope(context, state.precision, state.analysis.mean, state.analysis.spread, state.done)
        return propagate(context, state.analysis, state.done, state.precision)

    def _analyse(
        self, context: Context, prior: compressed.Prior, observed: compressed.Observed | None, k: int
    ) -> compressed.Analysis:
        return compressed.in_observation_space(prior, observed, self.rank, context.stream.at("cg", k))

    def step(self, context: Context, state: KalmanState) -> KalmanState:
        state = probed_again(context, state)
        k, system, moved = state.done, context.system, self._propagate(context, state)
        whole = min(system.layout.size, len(moved.factor) + system.noise_rank(k)) <= self.rank
        belief = (self._exact if whole and not context.first_release else self._compressed)(context, state, moved)
        context.record.estimate("analysis", k, belief.mean, belief.spread)
        return replace(state, done=k + 1, analysis=belief)

    def _exact(self, context: Context, state: KalmanState, moved: Belief) -> Belief:
        """With nothing to compress, the iterations would only add their rounding to the square-root update."""
        k, record = state.done, context.record
        cycle = extended_cycle(context.system, moved, k, state.precision, smoothing=False)
        record.estimate("forecast", k, moved.mean, cycle.forecast.spread)
        if context.system.batches[k]:
            record.innovations(k, cycle.chi_squared(), None)
            record.score("cg_residual", k, 0.0)
        analysis = cycle.link.analysis
        return Belief(analysis.mean, settled_factor(analysis.factor))

    def _compressed(self, context: Context, state: KalmanState, moved: Belief) -> Belief:
        k, system, record = state.done, context.system, context.record
        prior, observed = compressed.Prior(moved.factor, system.error(k), system.layout), None
        record.estimate("forecast", k, moved.mean, prior.spread)
        if batch := system.batches[k]:
            reach = partial(state.precision.operator_reach, system, moved.mean, k, prior.spread[None])
            innovation = system.innovations(moved.mean[None], k)[0]
            observed = compressed.Observed(innovation, system.jacobian(moved.mean, k, reach), batch.error)
        analysis = self._analyse(context, prior, observed, k)
        if observed:
            misfit = observed.innovation - observed.forward(analysis.increment)
            record.innovations(k, float(observed.innovation @ misfit), None)
            record.score("cg_residual", k, analysis.residual)
        if analysis.residual > _UNSOLVED:
            record.warn(
                "cg",
                f"At time {system.times.label(k)}, {self.rank} iterations left {analysis.residual:.2g} of the "
                "residual, so that analysis is not solved. Raise rank.",
            )
        return Belief(moved.mean + analysis.increment, analysis.factor)

    def progress(self, context: Context, state: KalmanState) -> Progress:
        return Progress.of_cycles(state.done, context.system)

    def finish(self, context: Context, state: KalmanState) -> Outcome:
        assert state.analysis is not None
        truncated = self.rank < min(context.system.layout.size, context.system.noise_ranks().sum())
        return Outcome(attrs={"spread_note": compressed.SPREAD_NOTE} if truncated else {}, factor=state.analysis.factor)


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
    has_members: ClassVar[bool] = True

    members: MemberCount = DEFAULT_MEMBERS

    def memory(self, problem: Assembled) -> int:
        return super().memory(problem) + 24 * self.members * problem.system.layout.size

    def draws(self, system: System) -> bool:
        return True

    def step(self, context: Context, state: KalmanState) -> KalmanState:
        state = super().step(context, state)
        if context.keep_members:
            context.record.members(state.done - 1, (self.members, [self._sample(context, state)]))
        return state

    def _sample(self, context: Context, state: KalmanState) -> Array:
        assert state.analysis is not None
        stream, factor = context.stream.at("sample", state.done), state.analysis.factor
        return state.analysis.mean + draw_noise(InProcess(), stream, self.members, len(factor), None)[0] @ factor

    def _propagate(self, context: Context, state: KalmanState) -> Belief:
        if state.analysis is None:
            return super()._propagate(context, state)
        mean = context.call(System.advance, state.analysis.mean[None], state.done)[0]
        members = survivors(context, self._sample(context, state), state.done)
        members -= mean
        members /= np.sqrt(len(members) - 1)
        return Belief(mean, members)

    def finish(self, context: Context, state: KalmanState) -> Outcome:
        ensemble = self.members, [self._sample(context, state)]
        return replace(super().finish(context, state), ensemble=ensemble, factor=None)
