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
from assim.problem.assembly import Assembled

_USUAL_ITERATIONS = 3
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
    least, most = size + 1, 2 * size + 1
    if isinstance(method, LMEnKS):
        least, most = method.members, method.max_members or method.members
    passes = 2 if method.first_guess == "smoother" else 1  # and the posterior's
    ends = passes * least
    system = method.prepare(problem)
    if isinstance(method, LMEnKS) and method.is_direct(system):
        least = most = int(system.noise_ranks().sum())
    usual, longest = min(_USUAL_ITERATIONS, method.iterations), method.iterations + 3  # with the first guess's passes
    return ends + usual * (least + 1), ends + longest * (most + 2) + probes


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
