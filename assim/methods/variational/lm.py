"""4DVAR with the linearized problem solved exactly."""

import math
from typing import ClassVar

import numpy as np

from assim.errors import RunError
from assim.linalg.factors import factor_of
from assim.methods.base import Context, Outcome
from assim.methods.kalman.extended import extended_cycle, propagate
from assim.methods.kalman.recursion import Link, dense_memory, smooth
from assim.methods.precision import Precision
from assim.methods.roughness import check_slopes
from assim.methods.variational.base import Solved, VariationalState
from assim.methods.variational.cycling import Cycling
from assim.methods.variational.loop import CLASSIC_PROBABILITY
from assim.methods.variational.reduced import Reduced
from assim.methods.variational.trajectory import Series, Step, Trajectory
from assim.problem.assembly import Assembled
from assim.problem.system import Failure
from assim.support.arrays import Array


class LM(Cycling):
    """Levenberg-Marquardt 4DVAR whose steps are exact. It is the reference for `LMEnKS`.

    It runs the model about twice for each variable, time and iteration, so it suits small states.
    """

    name: ClassVar[str] = "lm"

    def memory(self, problem: Assembled) -> int:
        return dense_memory(problem.with_covariance(), 2 * self.window_length(problem.system))

    def gradient_probability(self, context: Context, iteration: int) -> float:
        return CLASSIC_PROBABILITY

    def smoother_guess(self, context: Context, free_run: Trajectory, precision: Precision) -> tuple[Array, Series]:
        links: list[Link] = []
        try:
            for k in range(len(context.system.times)):
                moved = propagate(context, links[-1].analysis if links else None, k, precision)
                links.append(extended_cycle(context.system, moved, k, precision, smoothing=True).link)
        except RunError as error:
            if error.time_index < 0:  # It was not the model that failed.
                raise
            context.record.failed([Failure.of(error)], "first guess")  # Its points are only trials.
            return free_run.states, free_run.controls
        smoothed = list(smooth(links, with_spread=False))[::-1]
        return np.array([time.mean for time in smoothed]), [time.error for time in smoothed]

    def solve(
        self, context: Context, about: Trajectory, gamma: float, state: VariationalState, label: str | int
    ) -> Solved:
        reduced = Reduced.about(context, about, state.precision)
        chain, controls = reduced.chain, np.concatenate(about.controls)
        states, values = reduced.step(about, gamma)
        steps, responses = np.split(values, [chain.control_count])
        step = Step(
            reduced.expand(states),
            np.split(steps - controls, np.cumsum(chain.ranks[chain.kinds])[:-1]),
            np.split(responses, np.cumsum([len(part) for part in about.innovations])[:-1]),
            reduced.gradient_norm(about),
            bounded=context.system.bounds is not None,
        )
        return Solved(step, {"tau": 0.0}, reduced.gap(about))

    def posterior(self, context: Context, state: VariationalState) -> Outcome:
        best = state.search.point
        reduced = Reduced.about(context, best, state.precision)
        solution, basis = reduced.solve(best, 0.0), reduced.bases[-1]
        covariances = solution.covariances()
        spreads = reduced.spreads(covariances)
        context.record.trajectory(best.states, spreads)
        check_slopes(context, state.precision, best.states, spreads)
        # A spread that is only rounding says nothing of the distance.
        resolved = spreads > 1e-7 * spreads.max(axis=0) + 1e-14 * np.abs(best.states)
        remaining = reduced.expand(reduced.step(best, 0.0)[0] if reduced.limits else solution.states)
        distance = np.max(np.abs(remaining)[resolved] / spreads[resolved], initial=0.0)
        narrowing = None
        if self.inflation != 1:
            free = reduced.spreads(reduced.unobserved().covariances())[-1]
            narrowing = np.divide(spreads[-1], free, out=np.ones(len(free)), where=free > 0)
        return Outcome(
            attrs={"distance": min(float(distance), math.sqrt(2 * reduced.gap(best)))},
            factor=factor_of(covariances[-1, : len(basis), : len(basis)]) @ basis,
            narrowing=narrowing,
        )
