"""The experiment files that come with the package."""

import os
from pathlib import Path

from assim.errors import InputError, suggest


def shipped_experiments() -> dict[str, Path]:
    package = Path(__file__).parent.parent
    in_wheel = package / "shipped" / "experiments"
    folder = in_wheel if in_wheel.is_dir() else package.parent / "experiments"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def title_of(path: Path) -> str:
    """A shipped file's first line is a comment that says what it is."""
    return path.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")


def find_shipped(name: str) -> Path:
    shipped = shipped_experiments()
    stem = name.removesuffix(".toml")
    if stem not in shipped:
        raise InputError(f"'{name}' is neither a file nor a shipped experiment. {suggest(stem, shipped)}")
    return shipped[stem]


def find_experiment(source: str | os.PathLike[str]) -> Path:
    """A user's file, or else the shipped one of that name."""
    path = Path(source).expanduser()
    return path if path.is_file() else find_shipped(os.fspath(source))
