"""An experiment file, ready to run."""

import copy
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
import xarray as xr

from assim.errors import InputError, suggest
from assim.experiment.document import (
    Table,
    anchored,
    assign,
    file_named,
    flattened,
    input_files,
    read_document,
    require_shallow_setting,
)
from assim.experiment.recipe import Recipe
from assim.experiment.sections import SweepSection, Tables, required
from assim.methods.base import Method
from assim.methods.registry import METHODS
from assim.problem.problem import Problem
from assim.running.checkpoints.fingerprint import of_file, of_method
from assim.running.run import Job, Options, execute, warned
from assim.support.shipped import find_file

# How an external model is run, which may need changing after a failure.
_INCIDENTAL = ("model.timeout", "model.retries", "model.folder")


class Experiment:
    """A TOML file, or the name of a shipped one, with `settings` such as {"method.members": 20} laid over it.

    Attributes:
        problem, method, seed: The arguments of `assim.run`.
        notes: What was left out of the file because the method was changed.
    """

    def __init__(self, source: str | os.PathLike[str], settings: Mapping[str, Any] | None = None) -> None:
        self._path, self._label = find_file(source, "experiment").absolute(), os.fspath(source)
        with self._naming_the_file():
            self._original = read_document(self._path)
        self._apply(settings or {})

    def _apply(self, settings: Mapping[str, Any]) -> None:
        self.notes: list[str] = []
        with self._naming_the_file():
            for key, value in settings.items():
                require_shallow_setting(key, value)
            self._settings = {
                key: anchored(key.rpartition(".")[2], value, Path.cwd()) for key, value in settings.items()
            }
            self._document = copy.deepcopy(self._original)
            self._override(self._settings)
            tables = Tables.from_table(self._document, "")
            self._recipe = Recipe.of(tables)
            self.seed, self._keep_members = tables.seed, tables.keep_members
            sweep = SweepSection.from_table(tables.sweep, "sweep")
            self._sweep = SweepSection(over=dict(flattened(sweep.over)), repeats=sweep.repeats)
            values = dict(tables.method)
            self.method = _method_named(values.pop("name", None)).from_table(values, "method")

    def _with(self, settings: Mapping[str, Any]) -> "Experiment":
        """The file, as it was read, under other settings."""
        other = copy.copy(self)
        other._apply(settings)
        return other

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "problem"}

    @contextmanager
    def _naming_the_file(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self._label}: {error}") from error

    def _override(self, settings: dict[str, Any]) -> None:
        table = self._document.get("method")
        if "method.name" in settings and isinstance(table, dict) and settings["method.name"] != table.get("name"):
            new, old = _method_named(settings["method.name"]), METHODS.get(str(table.get("name")).lower())
            # Only real settings of the old method are dropped, so a misspelt key is still an error.
            usable = set(new.model_fields)
            if "window" in usable and "window" not in table and "method.window" not in settings:
                usable.remove("inflation")
            dropped = [key for key in table if old and key in old.model_fields and key not in usable]
            for key in dropped:
                del table[key]
            if dropped:
                self.notes.append(
                    f"'{new.name}' lacks these settings, so they are dropped: method.{', method.'.join(dropped)}."
                )
        for key, value in settings.items():
            assign(self._document, key, copy.deepcopy(value))

    @cached_property
    def problem(self) -> Problem:
        with self._naming_the_file():
            return self._recipe.build()

    def _resolved(self) -> str:
        method = {"name": self.method.name, **self.method.model_dump(exclude_unset=True)}
        return tomli_w.dumps(_for_toml(self._document | {"seed": self.seed, "method": method}))

    def _marks(self) -> dict[str, Any]:
        """The keys that decide the result. A file counts by its content, so it may be moved."""
        tables = {name: table for name, table in _for_toml(self._document).items() if name not in ("method", "sweep")}
        marks = {}
        for key, value in flattened(tables):
            if path := file_named(key, value):
                value = of_file(path) + value.removeprefix(str(path))
            if key not in _INCIDENTAL:
                marks[key] = json.loads(json.dumps(value, default=str))
        return marks | {"seed": self.seed} | of_method(self.method)

    def _job(self, with_marks: bool = False) -> Job:
        attrs, marks = {"experiment": self._resolved()}, self._marks() if with_marks else {}
        return Job(self.problem, self.method, self.seed, attrs, marks, keep_members=self._keep_members)

    def _require_separate(self, output: str | os.PathLike[str] | None) -> None:
        path, inputs = Path(output or "").expanduser(), (self._path, *input_files(self._document))
        if path.is_file() and any(source.exists() and path.samefile(source) for source in inputs):
            raise InputError(f"The output {output} is one of the experiment's inputs. Choose another name with -o.")

    def run(self, **options: Any) -> xr.DataTree:
        """`assim.run` with these `options`. The result also holds the resolved experiment, as TOML."""
        if "keep_members" in options:
            return self._with(self._settings | {"keep_members": options.pop("keep_members")}).run(**options)
        how = Options.of(options)
        self._require_separate(how.output)
        return warned(execute(self._job(with_marks=how.output is not None), how))

    def __repr__(self) -> str:
        return f"<Experiment {self._label}: {self.method!r}, seed {self.seed}>"


def _method_named(name: object) -> type[Method]:
    required(name, "method.name", f"one of {', '.join(METHODS)}")
    if (key := str(name).strip().lower()) not in METHODS:
        raise InputError(f"'method.name' is '{name}', which is no method. {suggest(str(name), METHODS)}")
    return METHODS[key]


def _for_toml(table: Mapping[str, Any]) -> Table:
    def plain(value: Any) -> Any:
        if isinstance(value, Mapping):
            return _for_toml(value)
        return str(value) if isinstance(value, Path) else np.asarray(value).tolist() if _is_numeric(value) else value

    return {key: plain(value) for key, value in table.items() if value is not None}


def _is_numeric(value: Any) -> bool:
    return isinstance(value, np.ndarray | np.generic | range)
