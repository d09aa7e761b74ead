"""When a run is checkpointed, and how it is taken up again."""

import math
import time
from pathlib import Path
from typing import Any

from assim.errors import RunError
from assim.methods.base import Context, Method, Progress
from assim.methods.registry import STATE_TYPES, from_format_1
from assim.running.checkpoints.fingerprint import Fingerprint
from assim.running.checkpoints.own_types import own_types
from assim.running.checkpoints.store import Checkpoints, read_manifest
from assim.running.recorder import Recorder
from assim.running.stopping import Stopped, StopRequest

# The scheduler remembers every task that led to the members. Reloading them lets it forget.
HISTORY_STEPS = 50
_MOST_LOSSES = 3  # with no step between them
_SETTLING_SECONDS = 1.0  # A node's workers don't all go at the same instant.


class Keeper:
    """Checkpoints in `folder`. With no `fingerprint` they are only for the workers' sake, and can't be resumed."""

    def __init__(
        self,
        folder: Path,
        method: Method,
        context: Context,
        recorder: Recorder,
        fingerprint: Fingerprint | None,
        every: float,
        stop: StopRequest,
        resuming: bool,
    ) -> None:
        self._folder, self._method, self._context, self._recorder = folder, method, context, recorder
        self._fingerprint, self._every, self._stop = fingerprint, every if fingerprint else math.inf, stop
        self._store = Checkpoints(folder, context.engine, STATE_TYPES | own_types(method), from_format_1)
        self._started = self._saved = time.perf_counter()
        self._steps, self._resuming = 0, resuming
        self._rewind, self._has_checkpoint, self._losses = recorder.rewinder(), resuming, 0

    @property
    def seconds(self) -> float:
        """Of assimilation, over all the runs that led here."""
        return time.perf_counter() - self._started

    def resumed_state(self) -> Any:
        """None for a run from the start."""
        if not self._resuming:
            return None
        manifest = read_manifest(self._folder)
        self._recorder.restore(self._store.load("recorded")["recorded"])
        self._started -= manifest["seconds"]
        self._rewind = self._recorder.rewinder()
        return self._reloaded()

    def recover(self, fault: RunError) -> None:
        """After a loss. The `fault` ends the run, if there have been too many."""
        self._losses += 1
        if self._losses > _MOST_LOSSES:
            raise fault from None
        time.sleep(_SETTLING_SECONDS)
        self._rewind()
        self._steps, self._context.tally.steps = HISTORY_STEPS, 0  # The next step is kept, in case losses go on.
        self._context.pace.forget()
        self._context.ahead.clear()
        self._context.engine.refresh()

    def recovered_state(self) -> Any:
        """The last checkpoint's, or None for the start."""
        return self._reloaded() if self._has_checkpoint else None

    def _reloaded(self) -> Any:
        return self._method.revive(self._context, self._store.load("state")["state"])

    def after_step(self, state: Any, progress: Progress) -> Any:
        """The state to go on from."""
        engine = self._context.engine
        self._steps += 1
        stopping = bool(self._stop) and not progress.finished
        if stopping and not self._fingerprint:
            message = f"Stopped after step {progress.done} of {progress.total}. This run can't be resumed."
            # Out of time is a failure here, or a batch job would be sent again and again.
            raise Stopped(message, self._stop.signal_number) if self._stop.signal_number else RunError(message)
        reload = engine.workers > 0 and not progress.finished and (self._steps >= HISTORY_STEPS or engine.outdated())
        if not (stopping or reload or time.perf_counter() - self._saved >= self._every):
            return state
        recorded = self._recorder.snapshot() if self._fingerprint else None
        header = {"fingerprint": self._fingerprint, "seconds": self.seconds, "done": progress.done}
        self._store.save(
            {"state": state, "recorded": recorded}, {**header, "total": progress.total, "note": progress.note}
        )
        if stopping:
            raise self._stop.stop(f"Stopped at a checkpoint, after step {progress.done} of {progress.total}.")
        self._saved, self._steps = time.perf_counter(), 0
        if not engine.workers:
            return state
        self._rewind, self._has_checkpoint = self._recorder.rewinder(), True
        self._losses = 0
        # The older checkpoint is gone, so nothing may depend on it any more.
        engine.refresh()
        return self._reloaded()
