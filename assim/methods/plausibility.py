"""How large a misfit the stated errors explain."""

from scipy.special import chdtri

from assim.problem.system import System


def plausible_cost(system: System) -> float:
    """At the minimum, twice the cost is chi-squared(m). This allows its far tail, with variances half too small."""
    return float(chdtri(max(system.observation_count, 1), 1e-6))
