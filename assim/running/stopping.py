"""Stopping at a checkpoint on SIGTERM, Ctrl-C or a deadline."""

import math
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

from assim.cluster.waiting import while_waiting

_STEPS_REMEMBERED = 5


class Stopped(KeyboardInterrupt):
    """The work was asked to stop, and can be resumed."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message)
        self.signal_number = signal_number


class StopRequest:
    """Asked once after every step. It is true after a signal, or if the next step would end past the deadline."""

    def __init__(self, stop_after: float | None) -> None:
        self._step_began = time.monotonic()
        self._deadline = math.inf if stop_after is None else self._step_began + stop_after
        self._steps = deque[float](maxlen=_STEPS_REMEMBERED)
        self._signals: list[int] = []
        self._working = False

    @property
    def signal_number(self) -> int:
        return self._signals[0] if self._signals else 0

    def __bool__(self) -> bool:
        now = time.monotonic()
        self._steps.append(now - self._step_began)
        self._step_began = now
        return bool(self._signals) or now + max(self._steps) >= self._deadline

    def stop(self, message: str) -> Stopped:
        return Stopped(f"{message} Go on with --resume (resume=True).", self.signal_number or signal.SIGTERM)

    def signalled(self, number: int) -> None:
        """A second signal stops the work at once. LSF's SIGINT and then SIGTERM count as one."""
        again = bool(self._signals) and (self._signals, number) != ([signal.SIGINT], signal.SIGTERM)
        self._signals.append(number)
        if again or not self._working:
            raise Stopped("Stopped at once. Any earlier checkpoint is kept.", number)
        print("\nassim: stopping after this step. Interrupt again to stop at once.", file=sys.stderr)

    @contextmanager
    def working(self) -> Iterator[None]:
        """While there are steps that are worth finishing."""
        before, self._working, self._step_began = self._working, True, time.monotonic()
        token = while_waiting.set(self._waiting)
        try:
            yield
        finally:
            while_waiting.reset(token)
            self._working = before

    def _waiting(self) -> None:
        self._step_began = time.monotonic()  # A wait for workers says nothing of a step's length.
        if self._signals:
            raise self.stop("Stopped while there was no worker. Any earlier checkpoint is kept.")


_current: list[StopRequest] = []


@contextmanager
def listening(stop_after: float | None, on_signal: Callable[[], None] = lambda: None) -> Iterator[StopRequest]:
    """Start the clock, and catch signals. All runs inside share the request, as those of a sweep must."""
    if threading.current_thread() is not threading.main_thread():
        yield StopRequest(stop_after)
        return
    if _current:
        yield _current[0]
        return
    request = StopRequest(stop_after)

    def note(number: int, frame: FrameType | None) -> None:
        on_signal()
        request.signalled(number)

    before = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
    _current.append(request)
    try:
        yield request
    finally:
        _current.clear()
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)


@contextmanager
def stop_requests(stop_after: float | None, catch_signals: bool) -> Iterator[StopRequest]:
    """The request for one run or sweep."""
    if not catch_signals:
        yield StopRequest(stop_after)
        return
    with listening(stop_after) as request, request.working():
        yield request
