"""Code that runs on one worker, and yet has the model run on all of them.

A task may not wait for others. So it ends where it first needs runs that it has no answer for, and is started again
with the answer. The code must therefore be pure, and ask only a few times.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from assim.engine.base import Handle, InProcess
from assim.engine.ensemble import Blocks
from assim.engine.exchange import as_slice
from assim.errors import ClusterError, RunError
from assim.methods.base import Context, apply_to_rows, steps_of
from assim.problem.system import System
from assim.support.arrays import Array

MapRows = Callable[..., Array]  # as `Context.map_rows`
_USUAL_ROWS = 16


class _Unanswered(Exception):
    pass


class _Summary(NamedTuple):
    steps: int  # of the model
    shape: tuple[int, ...] = ()  # of the rows that are to be run, if any


def stays_in_one_task(context: Context, rows: int) -> bool:
    """Whether sharing out so many runs at a time is of no use."""
    return context.engine.lanes == 1 or not context.engine.workers or context.pace.is_cheap(rows)


def relayed(context: Context, function: Callable[..., Any], *args: Any, rows: int = _USUAL_ROWS) -> Handle:
    """The result of `function(system, map_rows, *args)`, which runs about so many `rows` at once, or its error."""
    engine, answers = context.engine, list[Any]()
    shared_out = not stays_in_one_task(context, rows)
    while True:
        attempt = context.task(_attempt, function, list(args), answers if shared_out else None, engine.lanes)
        try:
            summary = engine.get(engine.item(attempt, 0))
        except RunError as error:
            if isinstance(error, ClusterError) or not answers or not _has_failed(context, answers[-1]):
                raise
            answers[-1] = error  # The code may expect runs to fail.
            continue
        if not summary.shape:
            context.tally.steps += summary.steps
            return engine.item(attempt, 1)
        wanted, asked, arguments = (engine.item(attempt, index) for index in (1, 2, 3))
        blocks = Blocks.cut(engine, asked, *summary.shape)
        parts = context.pace.map(
            apply_to_rows, blocks.members, context.shared, wanted, arguments, blocks=[blocks.parts]
        )
        answers.append(Blocks(engine, blocks.members, blocks.size, parts).whole())


def _has_failed(context: Context, runs: Handle) -> bool:
    try:
        context.engine.ask(type, runs)
    except RunError:
        return True
    return False


def _attempt(
    system: System, function: Callable[..., Any], args: list[Any], answers: list[Any] | None, lanes: int
) -> Any:
    """With no `answers`, it runs the model itself."""
    waiting, steps = list(answers or ()), 0

    def map_rows(wanted: Callable[..., Array], rows: Array, *arguments: Any) -> Array:
        nonlocal steps
        steps += steps_of(system, wanted, len(rows))
        if answers is None or not len(rows):
            blocks = [wanted(system, rows[as_slice(part)], *arguments) for part in InProcess(lanes).split(len(rows))]
            return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
        if not waiting:
            raise _Unanswered(_Summary(0, rows.shape), wanted, rows, list(arguments))
        if isinstance(answer := waiting.pop(0), RunError):
            raise answer
        return answer

    try:
        result = function(system, map_rows, *args)
    except _Unanswered as question:
        return question.args
    return _Summary(steps), result
