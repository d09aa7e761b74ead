"""The one loop that steps every method."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from assim.methods.base import Context, Method, Outcome, Progress

Report = Callable[[Progress], None]


def drive(method: Method, context: Context, report: Report) -> Outcome:
    state = method._start(context)
    while True:
        progress = method._progress(context, state)
        report(progress)
        if progress.finished:
            return method._finish(context, state)
        state = method._step(context, state)


@contextmanager
def progress_bar(title: str, shown: bool) -> Iterator[Report]:
    """A bar on standard error, or in the notebook's cell."""
    if not shown:
        yield lambda progress: None
        return
    from rich import progress as bars
    from rich.console import Console

    columns = (title, bars.BarColumn(), bars.MofNCompleteColumn(), bars.TimeElapsedColumn(), "{task.description}")
    with bars.Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task("starting", total=None)

        def report(progress: Progress) -> None:
            total = progress.done if progress.finished else progress.total
            bar.update(task, completed=progress.done, total=total, description=progress.note)

        yield report
