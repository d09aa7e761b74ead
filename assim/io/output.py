"""Writing a file so that a failure never damages an existing one."""

import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from types import TracebackType
from typing import Self

from assim.errors import InputError, RunError


class Output:
    """A claim on `path`, checked before the work starts, with a scratch folder on the same disk."""

    def __init__(self, path: str | os.PathLike[str], overwrite: bool) -> None:
        self.path = Path(os.path.realpath(Path(path).expanduser()))
        self._overwrite = overwrite
        try:
            if self.path.exists() and not self.path.is_file():
                raise InputError(f"The output {path} is a folder or a device. Give a file's name.")
            if self.path.exists() and not overwrite:
                raise InputError(f"{path} exists. Choose another name, or pass --overwrite (overwrite=True).")
            self.scratch = Path(tempfile.mkdtemp(prefix=".assim-", dir=self.path.parent))
        except OSError as error:
            raise InputError(f"The output {path} can't be written: {self.path.parent}: {error.strerror}.") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: TracebackType | None) -> None:
        shutil.rmtree(self.scratch, ignore_errors=True)

    def write(self, writer: Callable[[Path], object]) -> None:
        """Have `writer` fill a draft, and move that into place once it is on the disk."""
        draft = self.scratch / "draft"
        try:
            writer(draft)
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
            if self._overwrite or not self.path.exists():
                draft.replace(self.path)
                return
            spare = draft.replace(self.path.with_stem(self.path.stem + self.scratch.name))
        except (OSError, RuntimeError) as error:  # netCDF4 reports a full disk as a RuntimeError.
            raise RunError(f"{self.path} could not be written: {error}. Is the disk full?") from error
        raise RunError(f"{self.path} appeared during the run and was left alone. The result is in {spare}.")
