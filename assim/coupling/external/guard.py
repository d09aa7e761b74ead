"""Ending a program, with all that it started, once nobody waits for it."""

import os
import signal
import subprocess
import sys
from contextlib import suppress

_GRACE_SECONDS = 2  # mpirun and srun need SIGTERM, and a moment, to end their ranks.
# Its input ends when this process does, however that happens.
_WATCH = f'read _; sleep "$2"; kill -s TERM -- "-$1" || exit; sleep {_GRACE_SECONDS}; kill -s KILL -- "-$1"'


class Abandoned(BaseException):
    """Dask has dropped the task. It is no Exception, so that it never counts as a failure of the model."""


def is_abandoned() -> bool:
    """Dask can't interrupt a task whose run has stopped. It only marks it."""
    if "distributed" not in sys.modules:
        return False
    from distributed import get_worker

    try:
        worker = get_worker()
        return bool(worker.state.tasks[worker.get_current_task()].state == "cancelled")
    except (ValueError, KeyError, AttributeError):  # This is no task.
        return False


class Guard:
    """For a `process` that leads a session. If this process dies first, that one is ended `delay` seconds later."""

    def __init__(self, process: "subprocess.Popen[bytes]", delay: int = 0) -> None:
        self._process, self._watcher = process, None
        if sys.platform == "win32":
            return
        try:
            self._watcher = subprocess.Popen(
                ["/bin/sh", "-c", _WATCH, "assim-guard", str(process.pid), str(delay)],
                env={"PATH": f"{os.defpath}{os.pathsep}{os.environ.get('PATH', '')}"},
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )
        except BaseException:
            self.kill()
            raise

    def _signal(self, number: int) -> None:
        if sys.platform != "win32":
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, number)

    def kill(self) -> None:
        """End the process and whatever it started."""
        try:
            if self._process.poll() is None:
                self._signal(signal.SIGTERM)
                with suppress(subprocess.TimeoutExpired):
                    self._process.wait(_GRACE_SECONDS)
        finally:
            self._signal(getattr(signal, "SIGKILL", signal.SIGTERM))
            self._process.kill()
            self._process.wait()

    def close(self) -> None:
        self.kill()
        if self._watcher:
            with self._watcher:
                self._watcher.kill()
