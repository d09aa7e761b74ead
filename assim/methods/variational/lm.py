"""4DVAR with the linearized problem solved exactly."""

from typing import ClassVar

import numpy as np

from assim.arrays import Array
from assim.core.problem import Problem
from assim.core.system import System
from assim.methods.base import Context, Outcome
from assim.methods.kalman.extended import extended_cycle, propagate
from assim.methods.kalman.recursion import Belief, Link, analyse, dense_memory, error_rows, join, smooth
from assim.methods.variational.base import Solved, VariationalState
from assim.methods.variational.cycling import Cycling
from assim.methods.variational.loop import CLASSIC_PROBABILITY
from assim.methods.variational.trajectory import Linearized, Series, Step, Trajectory, dot


class LM(Cycling):
    """Levenberg-Marquardt 4DVAR whose steps come from an RTS smoother. It is the reference for `LMEnKS`.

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
        system = context.system
        problem = Linearized(system, about, gamma)
        links, sensitivities = _filter(context, problem, state.rounding)
        smoothed = list(smooth(links, with_spread=False))[::-1]
        step = Step(
            np.array([time.mean for time in smoothed]),
            [problem.control_step(time.error, time.k) for time in smoothed],
            [system.sensitivity(t.mean[None], about.states[t.k], t.k, state.rounding)[0] for t in smoothed],
            _gradient_norm(problem, links, sensitivities),
        )
        return Solved(step, {"tau": 0.0})

    def _posterior(self, context: Context, state: VariationalState) -> Outcome:
        best = state.search.point
        links, _ = _filter(context, Linearized(context.system, best, 0.0), state.rounding)
        for time in smooth(links, with_spread=True):
            context.record.estimate("analysis", time.k, best.states[time.k], time.spread)
        return Outcome(factor=np.asarray(np.linalg.qr(links[-1].analysis.factor, mode="r")))  # at most n rows


def _filter(context: Context, problem: Linearized, rounding: float) -> tuple[list[Link], list[Array]]:
    """The Kalman filter for the increments. Their mean is linear too, so it goes along as row 0."""
    system, about = context.system, problem.about
    links: list[Link] = []
    sensitivities = []
    rows = np.zeros((1, system.layout.size))
    for k in range(len(system.times)):
        if k:
            previous = np.vstack([links[-1].analysis.mean, links[-1].analysis.factor])
            rows = context.map_rows(System.tangent, previous, about.states[k - 1], k, rounding)
        mean = rows[0] + problem.offset(np.zeros(system.noise_rank(k)), k)
        factor, rotation = join(rows[1:], np.sqrt(problem.variance) * error_rows(system, k), smoothing=True)
        seen = system.sensitivity(np.vstack([mean, factor]), about.states[k], k, rounding)
        analysis, gain, shift = analyse(Belief(mean, factor), about.innovations[k] - seen[0], seen[1:])
        links.append(Link(analysis, len(rows) - 1, rotation, gain, shift))
        sensitivities.append(seen[1:])
    return links, sensitivities


def _gradient_norm(problem: Linearized, links: list[Link], sensitivities: list[Array]) -> float:
    """|v - J'd|, by running the filter's own linear maps backwards."""
    gradient, pull = [], np.zeros(len(links[-1].analysis.factor))
    for k in reversed(range(len(links))):
        link = links[k]
        pull = sensitivities[k] @ problem.about.innovations[k] + link.gain.expand(pull)
        pull = pull if link.rotation is None else link.rotation @ pull
        gradient.append(problem.about.controls[k] - pull[link.carried :] / np.sqrt(problem.variance))
        pull = pull[: link.carried]
    return float(np.sqrt(dot(gradient, gradient)))
