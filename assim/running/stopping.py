"""Stopping at a checkpoint on SIGTERM, Ctrl-C or a deadline."""

import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import FrameType


class Stopped(KeyboardInterrupt):
    """The work was asked to stop, and can be resumed."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message)
        self.signal_number = signal_number


@dataclass
class StopRequest:
    deadline: float
    signal_number: int = 0

    def __bool__(self) -> bool:
        return bool(self.signal_number) or time.monotonic() >= self.deadline

    def stop(self, message: str) -> Stopped:
        return Stopped(f"{message} Go on with --resume (resume=True).", self.signal_number or signal.SIGTERM)


_current: list[StopRequest] = []


@contextmanager
def stop_requests(stop_after: float | None, catch_signals: bool) -> Iterator[StopRequest]:
    """A request that turns true on the first signal. A second one stops the work at once."""
    request = StopRequest(time.monotonic() + stop_after if stop_after is not None else float("inf"))
    if not catch_signals or threading.current_thread() is not threading.main_thread():
        yield request
        return
    if _current:  # A run inside a sweep.
        yield _current[0]
        return

    def note(number: int, frame: FrameType | None) -> None:
        if request.signal_number:
            raise Stopped("Stopped at once. Any earlier checkpoint is kept.", number)
        request.signal_number = number
        print("\nassim: stopping after this step. Interrupt again to stop at once.", file=sys.stderr)

    before = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
    _current.append(request)
    try:
        yield request
    finally:
        _current.clear()
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)
