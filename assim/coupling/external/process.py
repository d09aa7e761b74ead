"""Running a program in a folder, and keeping the folders of its failures."""

import errno
import os
import shlex
import shutil
import subprocess
import threading
import time
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from assim.coupling.external.guard import Abandoned, Guard, is_abandoned
from assim.errors import InputError, ProgramError

_QUOTED_LINES = 10
_POLL_SECONDS = 1.0
_REMEDIES = {
    errno.ENOENT: "Give its path, starting with / or ./, and for a script check its #! line and line ends.",
    errno.EACCES: "Make it executable, with chmod +x.",
    errno.ENOEXEC: "A script needs a first line such as #!/bin/sh.",
}
# Each process removes only the folders that it made, so runs that share a parent leave each other's alone.
_KEPT: dict[Path, list[Path]] = {}
_KEPT_LOCK = threading.Lock()


def split_command(command: str | Sequence[Any], folder: Path) -> list[str]:
    """The command's words, with those that start with ./ or ../ made absolute from `folder`."""
    words = shlex.split(command) if isinstance(command, str) else [str(word) for word in command]
    return [os.path.normpath(folder.absolute() / word) if word.startswith(("./", "../")) else word for word in words]


def run_program(command: list[str], folder: Path, timeout: float) -> None:
    with (folder / "stdout").open("wb") as out, (folder / "stderr").open("wb") as err:
        try:
            process = subprocess.Popen(
                command, cwd=folder, stdin=subprocess.DEVNULL, stdout=out, stderr=err, start_new_session=True
            )
        except OSError as error:
            if error.errno not in _REMEDIES:
                raise
            remedy = _REMEDIES[error.errno]
            raise InputError(f"The model's program '{command[0]}' can't be run: {error.strerror}. {remedy}") from None
    with closing(Guard(process)):
        status = _wait(process, timeout)
    if status:
        raise ProgramError(f"it exited with status {status}" if status > 0 else f"it died of signal {-status}")


def _wait(process: "subprocess.Popen[bytes]", timeout: float) -> int:
    deadline = time.monotonic() + timeout
    while (left := deadline - time.monotonic()) > 0:
        with suppress(subprocess.TimeoutExpired):
            return process.wait(min(left, _POLL_SECONDS))
        if is_abandoned():
            raise Abandoned("The model's program was ended, since its run had stopped.")
    raise ProgramError(f"it was killed after its time limit of {timeout:g} s")


def last_words(folder: Path) -> str:
    """The end of the standard error, or else of the standard output, where Fortran programs tend to complain."""
    for name, title in (("stderr", "error"), ("stdout", "output")):
        with suppress(OSError), (folder / name).open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - 2000))
            if lines := [line for line in file.read().decode(errors="replace").splitlines() if line.strip()]:
                return "".join(f"\n  {line}" for line in [f"Its standard {title} ends:", *lines[-_QUOTED_LINES:]])
    return ""


def keep_among_latest(folder: Path, count: int) -> None:
    with _KEPT_LOCK:
        kept = _KEPT.setdefault(folder.parent, [])
        kept.append(folder)
        older = [kept.pop(0) for _ in range(len(kept) - count)]
    for path in older:
        shutil.rmtree(path, ignore_errors=True)
