"""An experiment file, ready to run."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
import xarray as xr

from assim.core.problem import Problem
from assim.errors import InputError, suggest
from assim.experiment.document import Table, assign, input_files, read_document
from assim.experiment.problem import Recipe
from assim.experiment.sections import Tables, required
from assim.experiment.shipped import find_experiment
from assim.methods.base import Method
from assim.methods.registry import METHODS
from assim.runner import run_with_attributes


class Experiment:
    """A TOML file, or the name of a shipped one, with `settings` such as {"method.members": 20} laid over it.

    Attributes:
        problem, method, seed: The arguments of `assim.run`.
        notes: What was left out of the file because the method was changed.
    """

    def __init__(self, source: str | os.PathLike[str], settings: Mapping[str, Any] | None = None) -> None:
        self._path = find_experiment(source)
        self._label = os.fspath(source)
        self.notes: list[str] = []
        with self._naming_the_file():
            self._document = read_document(self._path)
            self._override(dict(settings or {}))
            tables = Tables.from_table(self._document, "")
            self._recipe = Recipe.of(tables)
            self.seed = tables.seed
            values = dict(tables.method)
            self.method = _method_named(values.pop("name", None)).from_table(values, "method")

    @contextmanager
    def _naming_the_file(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self._label}: {error}") from error

    def _override(self, settings: dict[str, Any]) -> None:
        table = self._document.get("method")
        if "method.name" in settings and isinstance(table, dict) and settings["method.name"] != table.get("name"):
            new, old = _method_named(settings["method.name"]), METHODS.get(str(table.get("name")))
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
            assign(self._document, key, value)

    @cached_property
    def problem(self) -> Problem:
        with self._naming_the_file():
            return self._recipe.build()

    def run(self, **options: Any) -> xr.DataTree:
        """`assim.run` with these `options`. The result also holds the resolved experiment, as TOML."""
        output = Path(options.get("output") or "").expanduser()
        inputs = (self._path, *input_files(self._document))
        if output.is_file() and any(path.exists() and output.samefile(path) for path in inputs):
            raise InputError(f"The output {output} is one of the experiment's inputs. Choose another name with -o.")
        method = {"name": self.method.name, **self.method.model_dump()}
        resolved = tomli_w.dumps(_for_toml(self._document | {"seed": self.seed, "method": method}))
        return run_with_attributes(self.problem, self.method, {"experiment": resolved}, seed=self.seed, **options)

    def __repr__(self) -> str:
        return f"<Experiment {self._label}: {self.method!r}, seed {self.seed}>"


def _method_named(name: object) -> type[Method]:
    required(name, "method.name", f"one of {', '.join(METHODS)}")
    if str(name) not in METHODS:
        raise InputError(f"'method.name' is '{name}', which is no method. {suggest(str(name), METHODS)}")
    return METHODS[str(name)]


def _for_toml(table: Mapping[str, Any]) -> Table:
    def plain(value: Any) -> Any:
        if isinstance(value, Mapping):
            return _for_toml(value)
        return str(value) if isinstance(value, Path) else np.asarray(value).tolist() if _is_numeric(value) else value

    return {key: plain(value) for key, value in table.items() if value is not None}


def _is_numeric(value: Any) -> bool:
    return isinstance(value, np.ndarray | np.generic | range)
