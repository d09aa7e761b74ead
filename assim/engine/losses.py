"""Noticing that results were lost with their worker, before Dask's recomputed ones are used."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from distributed import Client

# A client has one handler for a topic, so all of its runs share it.
_WATCHED: dict[str, dict[str, threading.Event]] = {}
_LOCK = threading.Lock()


@contextmanager
def watching(client: Client, run: str) -> Iterator[threading.Event]:
    """An event that is set once a worker has gone with the only copy of a result whose key holds `run`.

    The scheduler says so before it recomputes anything, on the stream on which it later reports the new results.
    """
    with _LOCK:
        if not (runs := _WATCHED.setdefault(client.id, {})):
            client.subscribe_topic("all", partial(_note, runs))
        runs[run] = threading.Event()
    try:
        yield runs[run]
    finally:
        with _LOCK:
            del runs[run]
            if not runs:  # The scheduler would log an error on telling a client of its own closing.
                del _WATCHED[client.id]
                with suppress(Exception):  # Dask raises a bare one if the client is closed.
                    client.unsubscribe_topic("all")


def _note(runs: dict[str, threading.Event], event: tuple[float, Any]) -> None:
    if isinstance(message := event[1], dict) and message.get("action") == "remove-worker":
        for run, lost in list(runs.items()):
            if any(run in str(key) for key in message["lost-computed-tasks"]):
                lost.set()
