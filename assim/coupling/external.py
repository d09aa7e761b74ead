"""A model that is a program, which reads and writes NetCDF."""

import errno
import math
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
from pydantic import Field, NonNegativeInt, PositiveFloat, field_validator

from assim.coupling.model import Model, Propagator, Roles, Traits
from assim.coupling.user_function import RowFailure
from assim.errors import InputError, ProgramError, suggest
from assim.state.fields import NETCDF_LOCK, read_fields
from assim.state.layout import Layout
from assim.state.times import Interval, Times
from assim.support.arrays import Array
from assim.support.settings import Settings

_PLACEHOLDER = re.compile(r"(?<!\$)\{(\w+(?::[\w.]*)?)\}")
_OFFERED = ("input", "output", "time", "dt", "member", "python")
_STDERR_LINES = 10
_REMEDIES = {
    errno.ENOENT: "Give its path, starting with / or ./, and for a script check its #! line and line ends.",
    errno.EACCES: "Make it executable, with chmod +x.",
    errno.ENOEXEC: "A script needs a first line such as #!/bin/sh.",
}


def split_command(command: str | Sequence[Any], folder: Path) -> list[str]:
    """The command's words, with those that start with ./ or ../ made absolute from `folder`."""
    words = shlex.split(command) if isinstance(command, str) else [str(word) for word in command]
    return [os.path.normpath(folder.absolute() / word) if word.startswith(("./", "../")) else word for word in words]


class External(Settings, Model):
    """A program that advances one member from each time to the next. No shell is involved.

    It runs in a new folder, reads the state from input.nc there, and writes the same fields to output.nc.

    Args:
        command: Its words. {input}, {output}, {time}, {dt}, {member}, {python} and the names of estimated
            parameters in braces are filled in. Words that start with ./ or ../ are paths from here.
        timeout: The seconds after which an attempt is killed.
        retries: How many more attempts a failure gets.
        files: Files or folders that are linked into each attempt's folder, such as a namelist.
        folder: Where attempts' folders are made. Those of failed attempts are kept. By default, the temporary one.
    """

    command: list[str] = Field(min_length=1)
    timeout: PositiveFloat = 3600.0
    retries: NonNegativeInt = 1
    files: list[Path] = Field(default_factory=list)
    folder: Path | None = None

    @field_validator("command", mode="before")
    @classmethod
    def _words(cls, command: Any) -> Any:
        return split_command(command, Path()) if isinstance(command, str | list | tuple) else command

    def bind(self, layout: Layout, times: Times, roles: Roles) -> Propagator:
        offered = (*_OFFERED, *roles.parameters.fields)
        for name in _PLACEHOLDER.findall(" ".join(self.command)):
            if name not in offered:
                raise InputError(
                    f"The model's command has the unknown placeholder {{{name}}}. {suggest(name, offered)}"
                )
        if absent := [path for path in self.files if not path.exists()]:
            raise InputError(f"The model's file {absent[0]} does not exist.")
        files = [path.absolute() for path in self.files]
        if len({"input.nc", "output.nc", "stdout", "stderr", *(path.name for path in files)}) != len(files) + 4:
            raise InputError(
                "The model's files need different names, other than input.nc, output.nc, stdout and stderr."
            )
        return _Program(self, files, self.folder.absolute() if self.folder else None, layout)


@dataclass(frozen=True)
class _Program(Propagator):
    model: External
    linked: list[Path]
    parent: Path | None
    layout: Layout

    @property
    def traits(self) -> Traits:
        return Traits(vectorized=False, individual=True)

    def files(self) -> list[Path]:
        named = (path for path in map(Path, self.model.command) if path.is_absolute() and path.is_file())
        return [*self.linked, *named]

    def advance(self, states: Array, interval: Interval, /, **parameters: Array) -> Array:
        moved = np.empty_like(states)
        for row, state in enumerate(states):
            assert interval.member
            member = -1 if interval.member.number is None else interval.member.number
            own = {name: float(values[row]) for name, values in parameters.items()}
            try:
                moved[row] = self._with_retries(state, interval, member, own)
            except (ProgramError, OSError) as error:
                raise RowFailure(row) from error
        return moved

    def _with_retries(self, state: Array, interval: Interval, member: int, parameters: dict[str, float]) -> Array:
        if self.parent:
            self.parent.mkdir(parents=True, exist_ok=True)
        who, attempt = f"member{member}" if member >= 0 else "single", 0
        while True:
            attempt += 1
            folder = Path(tempfile.mkdtemp(prefix=f"cycle{interval.index}-{who}-attempt{attempt}-", dir=self.parent))
            try:
                self._prepare(folder, state, interval, parameters)
                self._run(folder, {"time": interval.start, "dt": interval.length, "member": member, **parameters})
                moved = self._read(folder)
            except ProgramError as error:
                if attempt > self.model.retries:
                    raise ProgramError(f"{error}, in attempt {attempt}. See {folder}.{_stderr_tail(folder)}") from None
            else:
                shutil.rmtree(folder, ignore_errors=True)
                return moved

    def _prepare(self, folder: Path, state: Array, interval: Interval, parameters: dict[str, float]) -> None:
        for path in self.linked:
            (folder / path.name).symlink_to(path)
        fields = self.layout.to_dataset(state).assign(parameters).assign_coords(time=interval.start)
        with NETCDF_LOCK:
            fields.assign_attrs(dt=interval.length).to_netcdf(folder / "input.nc", engine="netcdf4")

    def _run(self, folder: Path, values: Mapping[str, Any]) -> None:
        values = {**values, "input": folder / "input.nc", "output": folder / "output.nc", "python": sys.executable}
        if hasattr(values["time"], "isoformat"):
            values["time"] = values["time"].isoformat()
        command = [_PLACEHOLDER.sub(lambda match: str(values[match[1]]), word) for word in self.model.command]
        with (folder / "stdout").open("wb") as out, (folder / "stderr").open("wb") as err:
            try:
                process = subprocess.Popen(
                    command, cwd=folder, stdin=subprocess.DEVNULL, stdout=out, stderr=err, start_new_session=True
                )
            except OSError as error:
                if error.errno not in _REMEDIES:
                    raise
                shutil.rmtree(folder, ignore_errors=True)
                remedy = _REMEDIES[error.errno]
                raise InputError(
                    f"The model's program '{command[0]}' can't be run: {error.strerror}. {remedy}"
                ) from None
        try:
            status = process.wait(self.model.timeout)
        except subprocess.TimeoutExpired:
            raise ProgramError(f"it was killed after its time limit of {self.model.timeout:g} s") from None
        finally:
            _kill(process)
        if status:
            raise ProgramError(f"it exited with status {status}" if status > 0 else f"it died of signal {-status}")

    def _read(self, folder: Path) -> Array:
        if not (folder / "output.nc").exists():
            raise ProgramError("it wrote no output.nc")
        try:
            fields = read_fields(folder / "output.nc", list(self.layout.fields), decode_times=False)
            if "time" in fields.dims:  # A model may write every step.
                fields = fields.isel(time=-1)
            moved = self.layout.flatten(fields, "output.nc")
        except (InputError, IndexError) as error:
            raise ProgramError(str(error).rstrip(".")) from None
        for name, field in self.layout.fields.items():
            gaps = np.isnan(moved[field.span])
            if gaps.any() and _unwritten(folder / "output.nc", name) > math.prod(field.shape) - len(gaps):
                raise ProgramError(f"'{name}' in output.nc has values that were never written")
        return moved


def _unwritten(path: Path, name: str) -> int:
    """The count of fill values at the last time. A NaN is not one: the model computed it."""
    with NETCDF_LOCK, netCDF4.Dataset(path) as stored:
        variable = stored[name]
        values = variable[tuple(-1 if dim == "time" else slice(None) for dim in variable.dimensions) or ...]
    return int(np.sum(np.ma.getmaskarray(values) & ~np.isnan(np.ma.getdata(values))))


def _kill(process: "subprocess.Popen[bytes]") -> None:
    """End the program and whatever it started."""
    if sys.platform != "win32":
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
    process.kill()
    process.wait()


def _stderr_tail(folder: Path) -> str:
    with (folder / "stderr").open("rb") as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - 2000))
        lines = file.read().decode(errors="replace").strip().splitlines()[-_STDERR_LINES:]
    return "".join(f"\n  {line}" for line in ["Its standard error ends:", *lines]) if lines else ""
