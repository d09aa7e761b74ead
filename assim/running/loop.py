"""The one loop that steps every method."""

from collections.abc import Callable
from typing import Any

from assim.methods.base import Context, Method, Outcome, Progress
from assim.running.progress import Report


def drive(
    method: Method, context: Context, state: Any, report: Report, keep: Callable[[Any, Progress], Any]
) -> Outcome:
    """Step from a resumed `state`, or else from the start. `keep` may checkpoint each state, and replace it."""
    state = method.start(context) if state is None else state
    while True:
        progress = method.progress(context, state)
        report(progress)
        if progress.finished:
            return method.finish(context, state)
        state = method.step(context, state)
        state = keep(state, method.progress(context, state))
