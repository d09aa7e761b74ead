"""Showing how far a run has come: in a terminal, a log or a notebook."""

import html
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from assim.methods.base import Progress

_LOG_SECONDS = 10.0
_REDRAW_SECONDS = 0.2
Report = Callable[[Progress], None]


def _described(title: str, progress: Progress, seconds: float) -> str:
    total = progress.done if progress.finished else progress.total
    return f"{title}: {progress.done} of {total} after {seconds:.0f} s {progress.note}".strip()


def _log_lines(title: str) -> Report:
    """A line now and then, for a log file that someone follows."""
    start = last = time.monotonic()

    def report(progress: Progress) -> None:
        nonlocal last
        if progress.finished or time.monotonic() - last > _LOG_SECONDS:
            last = time.monotonic()
            print(_described(title, progress, last - start), file=sys.stderr, flush=True)

    return report


def _notebook_bar(title: str) -> Report:
    """Plain HTML, which needs no widgets and stays in a saved notebook."""
    from IPython.display import display

    start, last = time.monotonic(), 0.0
    handle = display({"text/plain": f"{title}: starting"}, raw=True, display_id=True)

    def report(progress: Progress) -> None:
        nonlocal last
        if progress.finished or time.monotonic() - last > _REDRAW_SECONDS:
            last = time.monotonic()
            text = _described(title, progress, last - start)
            bar = f'<progress value="{1 if progress.finished else progress.done / progress.total}"></progress>'
            handle.update({"text/plain": text, "text/html": f"{bar} {html.escape(text)}"}, raw=True)

    return report


@contextmanager
def progress_bar(title: str, shown: bool) -> Iterator[Report]:
    """A bar on standard error, or in the notebook's cell."""
    if not shown:
        yield lambda progress: None
        return
    from rich import progress as bars
    from rich.console import Console

    console = Console(stderr=True)
    if console.is_jupyter:
        yield _notebook_bar(title)
        return
    if not console.is_terminal:
        yield _log_lines(title)
        return

    columns = (title, bars.BarColumn(), bars.MofNCompleteColumn(), bars.TimeElapsedColumn(), "{task.description}")
    with bars.Progress(*columns, console=console, redirect_stdout=False) as bar:
        task = bar.add_task("starting", total=None)

        def report(progress: Progress) -> None:
            total = progress.done if progress.finished else progress.total
            bar.update(task, completed=progress.done, total=total, description=progress.note)

        yield report
