"""A sweep's cases, and the table of their figures."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from assim.errors import InputError
from assim.experiment.cases import SCALARS, Figures, FromExperiment, FromProblem, Source
from assim.experiment.document import file_named
from assim.experiment.experiment import Experiment
from assim.methods.base import Method
from assim.problem.problem import Problem
from assim.running.checkpoints.fingerprint import of_file
from assim.running.job import Job
from assim.state.result_files import RESULT_FORMAT
from assim.support.version import __version__

_MOST_CASES = 10**6
_SERIES = {"cost_by_iteration": "iteration", "rmse_by_cycle": "cycle"}

Case = tuple[dict[str, Any], int]  # the settings, and the repeat


class Plan:
    """A sweep's checked arguments."""

    def __init__(
        self,
        experiment: Any,
        method: Method | None,
        over: Mapping[str, Any] | None,
        repeats: int | None,
        seed: int | None,
    ) -> None:
        self._attrs: dict[str, Any] = {}
        if isinstance(experiment, Problem):
            self.over = _checked_values(over or {})
            self.source: Source = FromProblem(Job(experiment.assembled, method, seed or 0))  # type: ignore[arg-type]
            self._seed = seed or 0
        elif method is not None:
            raise InputError("An experiment has its own method. Pass the swept settings as over={...}.")
        else:
            experiment = experiment if isinstance(experiment, Experiment) else Experiment(experiment)
            experiment = experiment if seed is None else experiment.with_settings(experiment.settings | {"seed": seed})
            self.over = _checked_values(over or experiment.sweep_table.over)
            repeats = experiment.sweep_table.repeats if repeats is None else repeats
            self.source = FromExperiment(experiment, tuple(map(str, self.over.get("method.name", ()))), Path.cwd())
            self._seed, self._attrs = experiment.seed, {"experiment": experiment.resolved()}
        self.repeats = 1 if repeats is None else repeats
        if not isinstance(self.repeats, int | np.integer) or self.repeats < 1:
            raise InputError(f"repeats must be 1 or more, not {repeats!r}.")
        if not self.over and self.repeats == 1:
            raise InputError("There is nothing to sweep. Give --over KEY=V1,V2 (over={...}), or repeats.")
        if "seed" in self.over and self.repeats > 1:
            raise InputError("Repeats are consecutive seeds, so sweep over either seed or repeats.")
        if (count := self.repeats * math.prod(map(len, self.over.values()))) > _MOST_CASES:
            raise InputError(f"The sweep has {count:,} cases. The most is {_MOST_CASES:,}.")
        self.first_valid = self._first_valid()

    def _combinations(self) -> Iterator[dict[str, Any]]:
        return (dict(zip(self.over, values, strict=True)) for values in itertools.product(*self.over.values()))

    def _first_valid(self) -> dict[str, Any]:
        """A misspelt key spoils every case. One bad value is only a failed case."""
        errors = []
        for settings in self._combinations():
            try:
                self.source.prepare(settings, 0)
            except InputError as error:
                errors.append(error)
            else:
                return settings
        raise errors[0]

    def cases(self) -> list[Case]:
        return [(settings, repeat) for settings in self._combinations() for repeat in range(self.repeats)]

    def marks(self) -> dict[str, Any]:
        swept = {f"sweep over {key}": list(map(str, values)) for key, values in self.over.items()}
        for key, values in self.over.items():
            if files := [path.expanduser() for value in values if (path := file_named(key, str(value)))]:
                swept[f"files swept as {key}"] = list(map(of_file, files))
        return self.source.marks() | swept | {"swept keys": list(self.over), "repeats": int(self.repeats)}

    def table(self, figures: Sequence[Figures]) -> xr.Dataset:
        coords = {key: _coordinate(values) for key, values in self.over.items()} | {"repeat": np.arange(self.repeats)}
        dims, shape = tuple(coords), tuple(map(len, coords.values()))
        table = xr.Dataset(
            coords=coords, attrs={"assim_format": RESULT_FORMAT, "versions": f"assim {__version__}", **self._attrs}
        )
        if notes := [case["note"] for case in figures if "note" in case]:
            table.attrs["note"] = notes[0]
        for name in SCALARS:
            if name in ("rmse", "cost", "seconds") or any(name in case for case in figures):
                table[name] = dims, np.reshape([case.get(name, np.nan) for case in figures], shape)
        for name in ("status", "message"):
            table[name] = dims, np.array([case[name] for case in figures], dtype=object).reshape(shape)
        for name, dim in _SERIES.items():
            if longest := max(len(case.get(name, ())) for case in figures):
                rows = [[*case.get(name, ()), *[np.nan] * (longest - len(case.get(name, ())))] for case in figures]
                table[name] = xr.DataArray(np.reshape(rows, (*shape, longest)), {dim: np.arange(longest)}, (*dims, dim))
        return (
            table if "seed" in self.over else table.assign_coords(seed=("repeat", self._seed + np.arange(self.repeats)))
        )


def _checked_values(over: Mapping[str, Any]) -> dict[str, list[Any]]:
    if not isinstance(over, Mapping):
        raise InputError('over must be a dict, as in {"method.members": [10, 20]}.')
    if both := [key for key in over if key.endswith(".std") and f"{key[:-3]}variance" in over]:
        raise InputError(f"'{both[0]}' and its variance are one setting. Sweep over one of them.")
    checked = {}
    for key, given in over.items():
        if isinstance(given, str | Mapping) or not np.iterable(given) or not (values := list(given)):
            raise InputError(f"'{key}' needs a list of values to sweep over, not {given!r}.")
        checked[key] = [value.item() if isinstance(value, np.generic | xr.DataArray) else value for value in values]
        if len(set(_coordinate(checked[key]).tolist())) < len(values):
            raise InputError(f"'{key}' has the same value twice.")
    return checked


def _coordinate(values: list[Any]) -> np.ndarray:
    """Numbers or truth values if all are, and else text."""
    kinds = {type(value) for value in values}
    if kinds <= {int, float} or kinds == {bool}:
        return np.array(values)
    return np.array(["none" if value is None else str(value) for value in values], dtype=object)


def figures_in(table: xr.Dataset) -> list[Figures]:
    """The inverse of `Plan.table`."""
    count = table["status"].size
    columns = {
        name: table[name].values.reshape(count).tolist() for name in (*SCALARS, "status", "message") if name in table
    }
    columns |= {name: table[name].values.reshape(count, -1).tolist() for name in _SERIES if name in table}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
