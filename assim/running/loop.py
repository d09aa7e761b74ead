"""The one loop that steps every method."""

from collections.abc import Callable
from typing import Any

from assim.errors import InputError
from assim.methods.base import Context, Method, Outcome, Progress
from assim.running.progress import Report


def drive(
    method: Method, context: Context, state: Any, report: Report, keep: Callable[[Any, Progress], Any]
) -> Outcome:
    """Step from a resumed `state`, or else from the start. `keep` may checkpoint each state, and replace it."""
    state = method.start(context) if state is None else state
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
