"""Running a model whose members are live instances, which can't be saved, copied or moved."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial

from assim.coupling import live
from assim.errors import InputError
from assim.methods.base import Context, Method
from assim.methods.ensemble.esmda import ESMDA
from assim.methods.variational.lm_enks import LMEnKS
from assim.problem.assembly import Assembled
from assim.problem.system import System
from assim.state.member import Memory

_WHY = "A BMI model can't be saved or copied"
NO_RESUME = f"{_WHY}, so a filter on it keeps no checkpoints, and starts again if it is stopped or loses a worker."
NO_SEQUEL = f"{_WHY}, so no forecast or later run can go on from the result."


def can_resume(problem: Assembled, method: Method) -> bool:
    """Between two steps of a method that runs the model through all times, no instance is alive."""
    return not problem.system.model.traits.live or isinstance(method, ESMDA | LMEnKS)


def _outlive_tasks(method: Method) -> bool:
    """Whether instances wait on their workers from one time to the next."""
    return method.first_guess == "smoother" if isinstance(method, LMEnKS) else not isinstance(method, ESMDA)


def require_possible(problem: Assembled, method: Method) -> None:
    if not problem.system.model.traits.live:
        return
    if problem.link:
        raise InputError(
            f"{NO_SEQUEL} For a forecast, let the problem's times go on after its last observation. To start new "
            "instances from the members' fields alone, use result['ensemble'].to_dataset().drop_vars('time') as the "
            "background, with times or start."
        )
    if isinstance(method, LMEnKS) and method.window:
        raise InputError(f"{_WHY}, so a window's runs can't start where the last window ended. Leave out window.")
    if problem.system.max_failures and _outlive_tasks(method):
        other = "give LMEnKS first_guess='background'" if isinstance(method, LMEnKS) else "use ESMDA"
        raise InputError(f"{_WHY}, so a member that fails can't be replaced. Leave out max_failures, or {other}.")


def _starting_with(system: System, memory: Memory) -> System:
    return replace(system, memories=[memory])


@contextmanager
def instances_of(context: Context, method: Method) -> Iterator[Context]:
    """The context for a run whose instances stay on their workers, and are all finalized however it ends."""
    if not context.system.model.traits.live:
        yield context
        return
    (run, memory), engine = live.new_run(), context.engine
    release = partial(live.release, run)
    with engine.pinned(release, f"{_WHY}, so its members are lost too.") if _outlive_tasks(method) else nullcontext():
        try:
            shared = engine.submit(_starting_with, context.shared, memory)
            yield replace(context, system=_starting_with(context.system, memory), shared=shared)
        finally:
            engine.everywhere(release)
