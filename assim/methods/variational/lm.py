"""4DVAR with the linearized problem solved exactly."""

from typing import ClassVar

import numpy as np

from assim.arrays import Array
from assim.core.problem import Problem
from assim.methods.base import Context, Outcome
from assim.methods.kalman.extended import extended_cycle, propagate
from assim.methods.kalman.recursion import Link, dense_memory, smooth
from assim.methods.variational.base import Solved, VariationalState
from assim.methods.variational.cycling import Cycling
from assim.methods.variational.loop import CLASSIC_PROBABILITY
from assim.methods.variational.reduced import Reduced
from assim.methods.variational.trajectory import Series, Step, Trajectory


class LM(Cycling):
    """Levenberg-Marquardt 4DVAR whose steps are exact. It is the reference for `LMEnKS`.

    It runs the model about twice for each variable, time and iteration, so it suits small states.
    """

    name: ClassVar[str] = "lm"

    def _memory(self, problem: Problem) -> int:
        return dense_memory(problem._system_with_covariance(), 2 * self._window_length(problem._system))

    def _probability(self, context: Context, iteration: int) -> float:
        return CLASSIC_PROBABILITY

    def _smooth(self, context: Context, free_run: Trajectory, rounding: float) -> tuple[Array, Series]:
        links: list[Link] = []
        for k in range(len(context.system.times)):
            moved = propagate(context, links[-1].analysis if links else None, k, rounding)
            links.append(extended_cycle(context.system, moved, k, rounding, smoothing=True).link)
        smoothed = list(smooth(links, with_spread=False))[::-1]
        return np.array([time.mean for time in smoothed]), [time.error for time in smoothed]

    def _solve(
        self, context: Context, about: Trajectory, gamma: float, state: VariationalState, label: str | int
    ) -> Solved:
        reduced = Reduced.about(context, about, state.rounding)
        chain, controls = reduced.chain, np.concatenate(about.controls)
        solution = reduced.solve(about, gamma)
        steps, responses = np.split(solution.values, [chain.control_count])
        step = Step(
            reduced.expand(solution.states),
            np.split(steps - controls, np.cumsum(chain.ranks[chain.kinds])[:-1]),
            np.split(responses, np.cumsum([len(part) for part in about.innovations])[:-1]),
            reduced.gradient_norm(about),
        )
        return Solved(step, {"tau": 0.0})

    def _posterior(self, context: Context, state: VariationalState) -> Outcome:
        best = state.search.point
        reduced = Reduced.about(context, best, state.rounding)
        pairs = zip(reduced.solve(best, 0.0).covariances(), reduced.bases, strict=True)
        blocks = [(covariance[: len(basis), : len(basis)], basis) for covariance, basis in pairs]
        variances = [np.einsum("ij,ij->j", covariance @ basis, basis) for covariance, basis in blocks]
        context.record.trajectory(best.states, np.sqrt(np.maximum(variances, 0)))
        values, vectors = np.linalg.eigh(blocks[-1][0])
        return Outcome(factor=(vectors * np.sqrt(np.maximum(values, 0))).T @ blocks[-1][1])
