"""The one loop that steps every method."""

from collections.abc import Callable
from typing import Any

from assim.engine.base import WorkLost
from assim.errors import InputError
from assim.methods.base import Context, Method, Outcome, Progress
from assim.running.checkpoints.keeper import Keeper
from assim.running.progress import Report


def drive(method: Method, context: Context, keeper: Keeper, report: Report, end: Callable[[Outcome], None]) -> Outcome:
    """To the `end`, which takes the last members from the workers.

    After a loss it goes back to the last checkpoint. A model with noise of its own would make other members the
    second time, which the updates since then were not made for.
    """
    begin = keeper.resumed_state
    while True:
        try:
            with context.engine.watched():
                end(outcome := _steps(method, context, begin, report, keeper.after_step))
            return outcome
        except WorkLost as loss:
            keeper.recover(loss.fault)
            begin = keeper.recovered_state


def _steps(
    method: Method, context: Context, begin: Callable[[], Any], report: Report, keep: Callable[[Any, Progress], Any]
) -> Outcome:
    """Step from the state that `begin` gives, or else from the start. `keep` may checkpoint each, and replace it."""
    if (state := begin()) is None:
        state = method.start(context)
    while True:
        progress = method.progress(context, state)
        _require(progress, Progress, method, "progress")
        report(progress)
        if progress.finished:
            _require(outcome := method.finish(context, state), Outcome, method, "finish")
            return outcome
        state = method.step(context, state)
        state = keep(state, method.progress(context, state))


def _require(value: object, kind: type, method: Method, function: str) -> None:
    if not isinstance(value, kind):
        raise InputError(
            f"{type(method).__name__}.{function} must return an assim.methods.{kind.__name__}, "
            f"not {type(value).__name__}."
        )
