"""An experiment file as nested tables, with overrides applied and paths made absolute."""

import os
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from assim.errors import InputError
from assim.io.text import read_text

Table = dict[str, Any]

_OTHER_SPELLING = {"std": "variance", "variance": "std"}


def _is_path(key: str) -> bool:
    return key == "file" or key.endswith("_file")


def _anchored(key: str, value: Any, folder: Path) -> Any:
    """`value` with the paths in it made absolute from `folder`."""
    if isinstance(value, Mapping):
        return {name: _anchored(name, entry, folder) for name, entry in value.items()}
    if _is_path(key) and isinstance(value, str | os.PathLike):
        return str((folder / Path(value).expanduser()).absolute())
    if key in ("name", "operator", "tangent") and isinstance(value, str) and ".py:" in value:
        file, _, function = value.rpartition(":")
        return f"{_anchored('file', file, folder)}:{function}"
    return value


def input_files(table: Table) -> Iterator[Path]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from input_files(value)
        elif isinstance(value, str) and (_is_path(key) or ".py:" in value):
            yield Path(value if _is_path(key) else value.rpartition(":")[0])


def read_document(path: Path) -> Table:
    try:
        document = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"not valid TOML: {error}. Text goes in straight quotes (single ones for a path with backslashes), "
            "decimals take a point, and true and false are lower case."
        ) from None
    return dict(_anchored("", document, path.parent))


def parse_assignment(text: str) -> tuple[str, Any]:
    """KEY=VALUE from the command line. The value is TOML where it parses as such, and else text."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals or not key or not value:
        raise InputError(f"--set needs KEY=VALUE, as in method.members=20, not '{text}'.")
    if value.lower() in ("none", "true", "false"):
        return key, {"none": None, "true": True, "false": False}[value.lower()]
    try:
        parsed = tomllib.loads(f"value = {value}")
    except tomllib.TOMLDecodeError:
        return key, value
    literal = len(parsed) > 1 or (_is_path(key.rpartition(".")[2]) and not isinstance(parsed["value"], str))
    return key, value if literal else parsed["value"]


def assign(document: Table, key: str, value: Any) -> None:
    """Set a dotted key, or remove it if `value` is None. Paths are taken from the working directory."""
    *tables, leaf = key.split(".")
    for depth, name in enumerate(tables, 1):
        document = document.setdefault(name, {})
        if not isinstance(document, dict):
            raise InputError(f"'{key}' can't be set, since '{'.'.join(tables[:depth])}' is not a table.")
    if value is None:
        # An unknown key stays, to be reported like any other.
        if document.pop(leaf, None) is None:
            document[leaf] = None
        return
    document.pop(_OTHER_SPELLING.get(leaf, leaf), None)
    document[leaf] = _anchored(leaf, value, Path.cwd())
