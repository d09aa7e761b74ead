"""An experiment file as nested tables, with overrides applied and paths made absolute."""

import itertools
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from assim.coupling.external.process import split_command
from assim.errors import InputError
from assim.support.settings import MOST_LEVELS, require_shallow, shortened, too_deep, with_lower_keys
from assim.support.text import read_text, require_readable

Table = dict[str, Any]

_OTHER_SPELLING = {"std": "variance", "variance": "std"}
_BY_FIELD = ("parameters", "fields", "bounds", "constraints")  # Their keys are the user's own names.
# Strings of TOML's four kinds, and comments. One that is never closed matches too, so the search stays linear.
_STRING_OR_COMMENT = re.compile(
    r'"""(?:\\.?|[^\\])*?(?:"{3,5}|\Z)|"(?:\\.|[^"\\\n])*"?'
    r"|'''.*?(?:'{3,5}|\Z)|'[^'\n]*'?"
    r"|#[^\n]*",
    re.DOTALL,
)
_DEEP_KEY = re.compile(rf"(?:\.[ \t]*[\w-]+[ \t]*){{{MOST_LEVELS}}}")
# Below these keys all values are paths, under names of the user's own.
_PROGRAM_PATHS = re.compile(r"(?:^|\.)model\.(templates|first_restarts)(?:\.|$)")


def _is_path(key: str) -> bool:
    return key in ("file", "folder") or key.endswith("_file")


def anchored(key: str, value: Any, folder: Path) -> Any:
    """The `value` of a dotted key, with the paths in it made absolute from `folder`."""
    return _anchored(key, key.rpartition(".")[2], value, folder)


def _anchored(dotted: str, key: str, value: Any, folder: Path) -> Any:
    if isinstance(value, Mapping):
        return {name: _anchored(f"{dotted}.{name}", name, entry, folder) for name, entry in value.items()}
    if _PROGRAM_PATHS.search(dotted):
        if isinstance(value, list):
            return [_anchored(dotted, key, entry, folder) for entry in value]
        return anchored("file", value, folder)
    if key == "files" and isinstance(value, list):
        return [anchored("file", entry, folder) for entry in value]
    if key == "command" and isinstance(value, str | list):
        try:
            return split_command(value, folder)
        except ValueError as error:
            raise InputError(f"the command can't be split into words: {error}.") from None
    if _is_path(key) and isinstance(value, str | os.PathLike):
        return str((folder / Path(value).expanduser()).absolute())
    if (
        key in ("name", "operator", "tangent", "adjoint", "jacobian", "function", "factory", "write", "read")
        and isinstance(value, str)
        and ".py:" in value
    ):
        file, _, function = value.rpartition(":")
        return f"{anchored('file', file, folder)}:{function}"
    return value


def flattened(table: Table, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from flattened(value, f"{prefix}{key}.")
        elif value is not None:
            yield f"{prefix}{key}", value


def file_named(key: str, value: Any) -> Path | None:
    """The input file that a key's value names, if it does."""
    leaf = key.rpartition(".")[2]
    if not isinstance(value, str) or leaf == "folder":
        return None
    if _PROGRAM_PATHS.search(key):
        return None if "{member" in value else Path(value)
    return Path(value) if _is_path(leaf) else Path(value.rpartition(":")[0]) if ".py:" in value else None


def input_files(table: Table) -> list[Path]:
    return [path for key, value in flattened(table) if (path := file_named(key, value))]


def _parse_toml(text: str, what: str) -> Table:
    # tomllib recurses into brackets, and its memory grows with the square of a dotted key: check the text first.
    bare = _STRING_OR_COMMENT.sub("_", text)
    depths = itertools.accumulate(1 if bracket in "[{" else -1 for bracket in re.findall(r"[][{}]", bare))
    if max(depths, default=0) > MOST_LEVELS or _DEEP_KEY.search(bare):
        raise too_deep(what)
    document = tomllib.loads(text)
    require_shallow(document, what)
    return document


def require_shallow_setting(key: str, value: Any) -> None:
    """Each part of a dotted key is a level too."""
    require_shallow(value, f"'{shortened(key)}'", above=key.count(".") + 1)


def read_document(path: Path) -> Table:
    try:
        require_readable(document := _parse_toml(read_text(path), "a table or an array"))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"not valid TOML: {error}. Text goes in straight quotes (single ones for a path with backslashes), "
            "decimals take a point, and true and false are lower case."
        ) from None
    document = with_lower_keys(document)
    for name, table in document.items():
        if isinstance(table, dict) and name not in _BY_FIELD:
            document[name] = with_lower_keys(table)
    return dict(anchored("", document, path.parent))


def parse_assignment(text: str) -> tuple[str, Any]:
    """KEY=VALUE from the command line. The value is TOML where it parses as such, and else text."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals or not key or not value:
        raise InputError(f"--set needs KEY=VALUE, as in method.members=20, not '{shortened(text)}'.")
    require_shallow_setting(key, None)
    if value.lower() in ("none", "true", "false"):
        return key, {"none": None, "true": True, "false": False}[value.lower()]
    if re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", value) and not _is_path(key.rpartition(".")[2]):
        return key, int(value) if value.lstrip("+-").isdigit() else float(value)  # TOML refuses .5 and 05.
    try:
        parsed = _parse_toml(f"value = {value}", f"'{shortened(key)}'")
    except tomllib.TOMLDecodeError:
        return key, value
    literal = len(parsed) > 1 or (_is_path(key.rpartition(".")[2]) and not isinstance(parsed["value"], str))
    return key, value if literal else parsed["value"]


def parse_sweep(text: str) -> tuple[str, list[Any]]:
    """KEY=V1,V2 from the command line. Commas inside brackets, braces or quotes don't separate."""
    key, equals, values = text.partition("=")
    parts, depth, quote = [""], 0, ""
    for character in values:
        if character in "\"'" and quote in ("", character) and (quote or depth or not parts[-1].strip()):
            quote = "" if quote else character
        depth += 0 if quote else (character in "[{") - (character in "]}")
        if character == "," and not depth and not quote:
            parts.append("")
        else:
            parts[-1] += character
    if not equals or not key.strip() or not all(map(str.strip, parts)):
        raise InputError(f"--over needs KEY=V1,V2, as in method.members=10,20, not '{shortened(text)}'.")
    return key.strip(), [parse_assignment(f"{key}={part}")[1] for part in parts]


def assign(document: Table, key: str, value: Any) -> None:
    """Set a dotted key, or remove it if `value` is None."""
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
    document[leaf] = value
