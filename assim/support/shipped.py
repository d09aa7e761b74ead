"""The experiments, cluster files and notebooks that come with the package."""

import json
import os
from pathlib import Path
from typing import Literal

from assim.errors import InputError, suggest

Kind = Literal["experiment", "cluster file", "notebook"]
_FOLDERS: dict[Kind, tuple[str, str]] = {
    "experiment": ("experiments", ".toml"),
    "cluster file": ("cluster_configs", ".yaml"),
    "notebook": ("experiments", ".ipynb"),
}


def shipped(kind: Kind) -> dict[str, Path]:
    package, (name, suffix) = Path(__file__).parents[1], _FOLDERS[kind]
    in_wheel = package / "shipped_files" / name
    folder = in_wheel if in_wheel.is_dir() else package.parent / name
    return {path.stem: path for path in sorted(folder.glob(f"*{suffix}"))}


def title_of(path: Path) -> str:
    """A shipped file's first line is a comment or a heading that says what it is."""
    text = path.read_text(encoding="utf-8")
    text = "".join(json.loads(text)["cells"][0]["source"]) if path.suffix == ".ipynb" else text
    return text.partition("\n")[0].lstrip("# ")


def find_shipped(name: str, *kinds: Kind) -> Path:
    known = {stem: path for kind in kinds for stem, path in shipped(kind).items()}
    stem = name.removesuffix(".toml").removesuffix(".yaml").removesuffix(".ipynb")
    if stem not in known:
        raise InputError(f"'{name}' is neither a file nor a shipped {' or '.join(kinds)}. {suggest(stem, known)}")
    return known[stem]


def find_file(source: str | os.PathLike[str], kind: Kind) -> Path:
    """A user's file, or else the shipped one of that name."""
    path = Path(source).expanduser()
    if path.is_file():
        return path
    if kind == "cluster file" and path.suffix:  # The shipped one would ask the queue for other resources.
        raise InputError(f"The cluster file {source} does not exist. 'assim init' lists those to start from.")
    return find_shipped(os.fspath(source), kind)
