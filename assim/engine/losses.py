"""Noticing that results were lost with their worker, before Dask's recomputed ones are used."""

import weakref
from collections import Counter
from functools import partial
from typing import Any

from distributed import Client

# A client has one handler for a topic, so all of its runs share this.
_LOSSES = weakref.WeakKeyDictionary[Client, Counter[str]]()
RUN_LETTERS = 12


def losses_of(client: Client) -> Counter[str]:
    """How many workers have gone with the only copy of a result, by the run that starts its key's token.

    The scheduler says so before it recomputes anything, on the stream on which it later reports the new results.
    """
    if client not in _LOSSES:
        _LOSSES[client] = Counter()
        client.subscribe_topic("all", partial(_note, _LOSSES[client]))
    return _LOSSES[client]


def _note(losses: Counter[str], event: tuple[float, Any]) -> None:
    if isinstance(message := event[1], dict) and message.get("action") == "remove-worker":
        losses.update({str(key).rpartition("-")[2][:RUN_LETTERS] for key in message["lost-computed-tasks"]})
