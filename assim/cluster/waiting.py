"""A wait for workers may take hours, so whoever listens for signals is asked as it goes on."""

from collections.abc import Callable
from contextvars import ContextVar

# It raises to end the wait.
while_waiting: ContextVar[Callable[[], None]] = ContextVar("while_waiting", default=lambda: None)
