"""How many runs of the model LM-EnKS has made, and may yet need."""

from assim.methods.base import Context
from assim.methods.variational.base import VariationalState
from assim.methods.variational.plan import is_small, rank_of
from assim.methods.variational.reach import unplaced_count
from assim.methods.variational.sampling import Sampling, plan_of

SLOPE_RUNS = 4


def runs_of(context: Context) -> float:
    """Through all of the context's times, so far."""
    return context.tally.steps / max(len(context.system.times) - 1, 1)


def runs_after_next(method: Sampling, context: Context, state: VariationalState) -> float:
    """The most runs that will have been made after one more iteration and the posterior."""
    system, plan, members = context.system, plan_of(state), method.count_at(len(state.search.rows))
    exact, measured = 2 * rank_of(system), int(system.noise_ranks().sum()) * (2 if system.max_failures else 1)
    unplaced = context.call(unplaced_count) if method.radii() or plan.radii else 0
    sampled = members + 4 + unplaced + (2 + unplaced) * max(len(plan.radii), 1)
    step, spread = {
        "exact": (exact, exact),
        "direct": (
            measured + 2,
            measured * bool(system.memories or system.calibration) + 2 + members + exact * is_small(system),
        ),
        "regressed": (plan.samples + 1, plan.samples + 1),
        "adjoint": (1, 1),
    }.get(
        plan.kind,
        (sampled, (2 if system.memories or system.calibration else 1) * members + 2 + exact * is_small(system)),
    )
    start = 0 if state.search.rows else {"smoother": 3 * (step + 4), "growing": 2}.get(state.first_guess, 0)
    return runs_of(context) + start * (not state.first_guess_cost) + step + 3 + spread + SLOPE_RUNS
