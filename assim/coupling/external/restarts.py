"""Files and folders that go from a member's run to its next."""

import itertools
import os
from collections.abc import Mapping
from pathlib import Path, PurePath
from typing import TypeAlias

from assim.coupling.external.templates import Template
from assim.errors import InputError, ProgramError, suggest
from assim.state.member import Member

Content: TypeAlias = bytes | dict[str, bytes]  # a file, or a folder's files by their paths in it

# Restarts get this date before a run. One that still has it afterwards is stale, however coarse the disk's clock.
_LONG_AGO = 1_000_000_000


def is_inside(name: str) -> bool:
    """Whether it is a path below the folder that it starts from."""
    path = PurePath(name)
    return bool(path.parts) and not path.anchor and ".." not in path.parts


def _files_in(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path] if path.is_file() else []
    found = (Path(folder, name) for folder, _, names in os.walk(path, followlinks=True) for name in names)
    return sorted(file for file in found if file.is_file())


def _content(path: Path) -> Content:
    if path.is_dir():
        return {file.relative_to(path).as_posix(): file.read_bytes() for file in _files_in(path)}
    return path.read_bytes()


def _place(content: Content, path: Path) -> None:
    if isinstance(content, bytes):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
        return
    if not isinstance(content, dict) or not all(isinstance(name, str) and is_inside(name) for name in content):
        raise InputError(f"A member's restart '{path.name}' is neither a file's bytes nor a folder's files.")
    path.mkdir(parents=True, exist_ok=True)
    for name, own in content.items():
        _place(own, path / name)


class RestartFiles:
    """`names` has, for each name that the program reads, the one that it writes."""

    def __init__(self, names: Mapping[str, str], first: Mapping[str, Path]) -> None:
        self.names = dict(names)
        self._first = {name: Template.of_word(str(path.absolute()), "first restart") for name, path in first.items()}
        for name, template in self._first.items():
            if name not in names:
                choice = suggest(name, names) if names else "List it in restarts too."
                raise InputError(f"first_restarts has '{name}', which is no restart that the model reads. {choice}")
            template.check({"member": 0})
            self._first_path(name, 0)

    def _first_path(self, name: str, member: int) -> Path:
        if not (path := Path(self._first[name].filled({"member": member}))).exists():
            each = " Each member needs one, and they count from 0." if self._first[name].names else ""
            raise InputError(f"The model's first restart {path} does not exist.{each}")
        return path

    def first_files(self) -> list[Path]:
        files = []
        for template in self._first.values():
            members = itertools.count() if template.names else [0]
            paths = (Path(template.filled({"member": member})) for member in members)
            files += [file for path in itertools.takewhile(Path.exists, paths) for file in _files_in(path)]
        return files

    def place(self, folder: Path, member: Member) -> None:
        for name, written in self.names.items():
            (folder / written).parent.mkdir(parents=True, exist_ok=True)
            if name in member.restart:
                _place(member.restart[name], folder / name)
            elif member.restart:
                raise InputError(
                    f"The members' restarts hold {list(member.restart)}, but the model reads '{name}'. Keep the "
                    "restarts of the run before, or drop the background's 'assim_restart' to start afresh."
                )
            elif name in self._first:
                _place(_content(self._first_path(name, member.number or 0)), folder / name)

    def age(self, folder: Path) -> None:
        """Just before the program starts, since a user's `write` may have edited them."""
        for name in {*self.names, *self.names.values()}:
            for file in _files_in(folder / name):
                if file.resolve().is_relative_to(folder.resolve()):  # A link may lead to a user's own file.
                    os.utime(file, (_LONG_AGO, _LONG_AGO))

    def collect(self, folder: Path) -> dict[str, Content]:
        for name in self.names.values():
            files = _files_in(folder / name)
            if not any(file.stat().st_size for file in files):
                raise ProgramError(f"it wrote no restart {name}, or an empty one")
            for file in files:
                if abs(file.stat().st_mtime - _LONG_AGO) <= 2:
                    raise ProgramError(f"its restart {file.relative_to(folder)} is still the one that it was given")
        return {name: _content(folder / written) for name, written in self.names.items()}
