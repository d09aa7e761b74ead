"""A BMI instance in a folder of its own, and in this process or in one of its own."""

import os
import pickle
import queue
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import cloudpickle

from assim.coupling.bmi_instance import Instance
from assim.coupling.external.guard import Guard
from assim.errors import InputError, ProgramError

_GRACE_SECONDS = 10  # for a model to end, before it is killed
_LOG_LINES = 10


def own_folder(source: Path | None) -> Path:
    """A new folder, with a copy of all that is in `source`."""
    folder = Path(tempfile.mkdtemp(prefix="assim-bmi-"))
    try:
        if source:
            shutil.copytree(source, folder, dirs_exist_ok=True)
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        raise
    return folder


class Here:
    """It removes the `folder` when it is closed."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._instance: Instance | None = None

    def start(self, factory: Callable[[], Any], config_file: str) -> None:
        self._instance = Instance(factory, config_file)

    def call(self, name: str, *arguments: Any) -> Any:
        try:
            return getattr(self._instance, name)(*arguments)
        except SystemExit as error:
            raise RuntimeError(f"it called exit({error.code!r})") from error

    def close(self) -> None:
        try:
            if self._instance:
                self._instance.close()
        finally:
            shutil.rmtree(self._folder, ignore_errors=True)


class Apart:
    """Like `Here`, in a child process that works in the `folder`. The child ends when this process does."""

    def __init__(self, folder: Path, timeout: float) -> None:
        self._folder, self._timeout, self._timed_out = folder, timeout, False
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        paths = os.pathsep.join(str(Path(path).absolute()) for path in [*sys.path, str(Path(__file__).parents[2])])
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, str(folder)],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": paths},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            start_new_session=True,  # Ctrl-C is for the run, which then closes its instances.
        )
        # The child ends by itself, but not while its model holds the GIL, and not what it has started.
        self._guard = Guard(self._process, delay=_GRACE_SECONDS + 1)

    def start(self, factory: Callable[[], Any], config_file: str) -> None:
        self.call("start", factory, config_file)

    def call(self, name: str, *arguments: Any) -> Any:
        requests, answers = self._process.stdin, self._process.stdout
        assert requests
        assert answers
        try:
            request = cloudpickle.dumps((name, arguments))
        except Exception as error:
            raise InputError(f"The BMI model can't be sent to its process: {error}. Try process=False.") from error
        timer = threading.Timer(self._timeout, self._time_out)
        timer.start()
        try:
            pickle.dump(request, requests)
            requests.flush()
            outcome, answer = pickle.load(answers)
        except (EOFError, OSError, pickle.UnpicklingError):
            raise ProgramError(self._death() + self._log_tail()) from None
        finally:
            timer.cancel()
        if outcome == "refused":
            raise InputError(answer)
        if outcome == "failed":
            raise ProgramError(answer + self._log_tail())
        return answer

    def _time_out(self) -> None:
        self._timed_out = True
        self._guard.kill()

    def _death(self) -> str:
        status = self._process.wait()
        if self._timed_out:
            return f"it was killed after its time limit of {self._timeout:g} s"
        return f"its process exited with status {status}" if status >= 0 else f"its process died of signal {-status}"

    def _log_tail(self) -> str:
        self._log.seek(max(0, self._log.seek(0, os.SEEK_END) - 2000))
        lines = self._log.read().decode(errors="replace").strip().splitlines()[-_LOG_LINES:]
        return "".join(f"\n  {line}" for line in ["Its output ends:", *lines]) if lines else ""

    def close(self) -> None:
        try:
            self._process.communicate(timeout=_GRACE_SECONDS)  # The end of its input tells it to finalize.
        except subprocess.TimeoutExpired:
            pass
        finally:
            self._guard.close()
            self._log.close()
            shutil.rmtree(self._folder, ignore_errors=True)


def _listen(source: Any, requests: "queue.SimpleQueue[bytes | None]", folder: Path) -> None:
    """Pass the requests on. Once the parent has gone, don't let a long or stuck step keep this process alive."""
    with suppress(EOFError, OSError, pickle.UnpicklingError):
        while True:
            requests.put(pickle.load(source))
    requests.put(None)
    time.sleep(_GRACE_SECONDS)
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(1)


def _answer(here: Here, request: bytes) -> tuple[str, Any]:
    try:
        name, arguments = pickle.loads(request)
        if name == "start":
            here.start(*arguments)
            return "done", None
        return "done", here.call(name, *arguments)
    except InputError as error:
        return "refused", str(error)
    except Exception as error:
        return "failed", f"{type(error).__name__}: {error}"


def _serve(folder: Path) -> None:
    source, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # The model may print and read, but not on the parent's line.
    os.dup2(2, 1)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    here, requests = Here(folder), queue.SimpleQueue[bytes | None]()
    threading.Thread(target=_listen, args=(source, requests, folder), daemon=True).start()
    try:
        while (request := requests.get()) is not None:
            answer = _answer(here, request)
            sys.stdout.flush()
            pickle.dump(answer, answers)
            answers.flush()
    finally:
        here.close()


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
