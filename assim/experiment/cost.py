"""How many steps of the model a method takes, and how long they last."""

import math

import numpy as np

from assim.experiment.trials import Bench
from assim.methods.base import Method
from assim.methods.ensemble.base import EnsembleFilter, member_count
from assim.methods.ensemble.esmda import ESMDA
from assim.methods.kalman.ekf import EKF
from assim.methods.variational.lm import LM
from assim.methods.variational.lm_enks import LMEnKS
from assim.methods.variational.plan import is_small, rank_of
from assim.problem.assembly import Assembled
from assim.problem.system import System

_USUAL_ITERATIONS = 3
_DIRECTIONS = 12  # the runs of a step besides the members, or of a narrow regression
_PROBES = 500  # the steps that may go into measuring the noise and checking the slopes


def whole_runs(problem: Assembled, method: Method) -> tuple[int, int] | None:
    """About the fewest and the most runs through all times, if they are known."""
    if isinstance(method, EnsembleFilter | ESMDA):
        runs = member_count(method.members, problem.members) * (method.steps + 1 if isinstance(method, ESMDA) else 1)
        return runs, runs
    size, probes = problem.system.layout.size, min(math.ceil(_PROBES / (len(problem.system.times) - 1)), 50)
    if isinstance(method, EKF):
        return size + 1, 2 * size + 1 + probes
    if not isinstance(method, LMEnKS | LM):
        return None
    least, most, system = size + 1, 2 * size + 1, method.prepare(problem)
    ends = 2 * least if method.first_guess == "smoother" else least  # and the posterior's
    if isinstance(method, LMEnKS):
        least, most, ends = _of_lm_enks(system, method)
    usual, longest = min(_USUAL_ITERATIONS, method.iterations), method.iterations + 3  # with the first guess's passes
    fewest, most = ends + usual * (least + 1), ends + longest * (most + 2) + probes
    cap = math.floor(method.max_runs) if isinstance(method, LMEnKS) and method.max_runs else most
    return min(fewest, cap), min(most, cap)


def _of_lm_enks(system: System, method: LMEnKS) -> tuple[int, int, int]:
    """The fewest and the most runs of an iteration, and the fewest besides. It chooses only once it runs."""
    members, largest, wishes = method.members, method.max_members or method.members, method.wishes()
    if method.is_direct(system):
        unknowns = int(system.noise_ranks().sum())
        return unknowns // _USUAL_ITERATIONS, unknowns + members // _USUAL_ITERATIONS, members
    if method.follows_the_thesis():
        return members, largest, (2 if method.first_guess == "smoother" else 1) * members
    if wishes.members_given or wishes.radius_given:
        return members, largest + _DIRECTIONS, 0
    exact = 2 * rank_of(system)
    return min(exact, _DIRECTIONS), exact if is_small(system) else members + _DIRECTIONS, 0


def seconds_of_a_run(bench: Bench, together: float | None) -> float:
    """A first step may start the model, so later ones are timed apart. `together` is a member's part of a call."""
    system = bench.system
    lengths = np.ones(len(system.times) - 1) if system.model.ignores_length else system.times.lengths
    if together is not None:
        return float(together * lengths.sum() / lengths[0])
    first = float(np.median([seconds for k, seconds in bench.seconds if k == 1]))
    rates = [seconds / lengths[k - 1] for k, seconds in bench.seconds if k > 1]
    return first + float(np.median(rates) * lengths[1:].sum() if rates else 0.0)


def duration(seconds: float) -> str:
    unit, length = next((own for own in (("days", 86400), ("h", 3600), ("min", 60)) if seconds >= 2 * own[1]), ("s", 1))
    return f"{float(f'{seconds / length:.2g}'):g} {unit}"
