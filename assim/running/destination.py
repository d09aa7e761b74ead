"""Where a run's checkpoints and its result go: to a file and the folder beside it, or nowhere."""

import json
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import xarray as xr

from assim.engine.base import Engine, Handle
from assim.errors import InputError
from assim.methods.base import Context
from assim.problem.system import System
from assim.running.checkpoints import fingerprint
from assim.running.checkpoints.keeper import Keeper
from assim.running.checkpoints.store import read_manifest
from assim.running.job import Job, Options
from assim.running.live import NO_RESUME, can_resume
from assim.running.recorder import Recorder
from assim.running.stopping import StopRequest
from assim.state.result_files import open_result, write_result
from assim.support.output import Output

# From this size of a state on, workers read the problem and write the result's rows themselves.
SCRIBE_BYTES = 2**20
_PROBLEM = "problem.pickle"


class Destination:
    """That of a run with no output, which keeps nothing.

    Attributes:
        job: The job as it is to be run, which for a checkpoint of the first release is by that one's rules.
        marks: What a later run must match to resume this one, if any can.
    """

    path: Path | None = None
    marks: fingerprint.Fingerprint | None = None

    def __init__(self, job: Job, options: Options, stop: StopRequest, scratch: Path | None = None) -> None:
        self.job, self.recorder = job, Recorder(job.problem, scratch)
        self._every, self._stop = options.checkpoint_every, stop

    def shared(self, engine: Engine, system: System) -> Handle:
        """The `system` on the workers, whose estimates the recorder then takes."""
        folder = self._common_folder(engine)
        shared = engine.share(system, folder and folder / _PROBLEM)
        self.recorder.attach(engine, shared, folder)
        return shared

    def _common_folder(self, engine: Engine) -> Path | None:
        return None

    def finished_result(self, context: Context) -> xr.DataTree | None:
        """The result, if an earlier run of the same job has left it."""
        return None

    @contextmanager
    def checkpoints(self, context: Context) -> Iterator[Keeper]:
        """Workers reload their members now and then, so even this run needs a folder if it has any."""
        if not context.engine.workers:
            yield self._keeper(Path(), context, None, resuming=False)
            return
        with tempfile.TemporaryDirectory(prefix="assim-", ignore_cleanup_errors=True) as folder:
            yield self._keeper(Path(folder), context, None, resuming=False)

    def write(self, result: xr.DataTree) -> xr.DataTree:
        return result

    def _keeper(self, folder: Path, context: Context, marks: fingerprint.Fingerprint | None, resuming: bool) -> Keeper:
        return Keeper(folder, self.job.method, context, self.recorder, marks, self._every, self._stop, resuming)


class _FileDestination(Destination):
    def __init__(self, job: Job, options: Options, stop: StopRequest, target: Output) -> None:
        self._target, self._stored, self.path = target, earlier_fingerprint(target), target.path
        if fingerprint.began_in_first_release(self._stored):
            job = replace(job, problem=job.problem.as_first_released())
        super().__init__(job, options, stop, target.folder)
        self.marks = job.marks() if job.checkpointed else None
        if self.marks and self._stored is not None:  # All but the code is compared before any worker is started.
            code = {key: self._stored[key] for key in fingerprint.CODE if key in self._stored}
            fingerprint.require_unchanged(self._stored, code | self.marks, target.path)

    def _common_folder(self, engine: Engine) -> Path | None:
        large = self.job.problem.system.background.nbytes >= SCRIBE_BYTES
        return self._target.folder if large and engine.workers and engine.all_see(self._target.folder) else None

    def finished_result(self, context: Context) -> xr.DataTree | None:
        """The marks of the model and the operator, which only workers can run, are taken and compared here."""
        if not self.marks:
            return None
        self.marks |= context.call(fingerprint.of_code, context.first_release)
        if self._stored is not None:
            fingerprint.require_unchanged(self._stored, self.marks, self._target.path)
        return open_result(self._target.path) if self._target.finished else None

    @contextmanager
    def checkpoints(self, context: Context) -> Iterator[Keeper]:
        if can_resume(self.job.problem, self.job.method):
            yield self._keeper(self._target.folder, context, self.marks, self._target.resuming)
            return
        print(f"assim: note: {NO_RESUME}", file=sys.stderr)
        with super().checkpoints(context) as keeper:
            yield keeper

    def write(self, result: xr.DataTree) -> xr.DataTree:
        if self.marks:
            result.attrs["fingerprint"] = json.dumps(self.marks)
        self._target.write(partial(write_result, result))
        return open_result(self._target.path) if self.recorder.streamed else result


@contextmanager
def open_destination(job: Job, options: Options) -> Iterator[Destination]:
    with ExitStack() as stack:
        target, stop = options.claim(stack)
        yield _FileDestination(job, options, stop, target) if target else Destination(job, options, stop)


def earlier_fingerprint(target: Output) -> fingerprint.Fingerprint | None:
    """That of the checkpoint or the finished output which is being resumed."""
    if target.resuming:
        return dict(read_manifest(target.folder).get("fingerprint") or {})
    if not target.finished:
        return None
    with open_result(target.path) as finished:
        if "fingerprint" not in finished.attrs:
            raise InputError(f"{target.path} exists, and does not say what it was made from. Pass --overwrite.")
        try:
            return dict(json.loads(finished.attrs["fingerprint"]))
        except (ValueError, TypeError, RecursionError):
            raise InputError(f"{target.path} exists, and its fingerprint is damaged. Pass --overwrite.") from None
