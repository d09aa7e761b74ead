"""`assim.sweep`: the product of settings, with repeats, as one Dataset."""

import itertools
import json
import math
import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from assim.core.problem import Problem
from assim.driver import progress_bar
from assim.engine.base import Engine
from assim.errors import InputError, RunError
from assim.experiment.cases import SCALARS, Figures, FromExperiment, FromProblem, Source, failure, job_of, run_case
from assim.experiment.experiment import Experiment
from assim.io.checkpoint import write_manifest
from assim.io.netcdf import RESULT_FORMAT
from assim.io.output import MANIFEST, Output, replace_text
from assim.methods.base import Method, Progress
from assim.results.fingerprint import require_unchanged
from assim.results.recorder import result_bytes
from assim.runner import Job, Options, earlier_fingerprint
from assim.version import __version__

# A case that needs more than this, or than a quarter of a worker's memory, gets the whole cluster.
LARGE_BYTES = 2**29
_MOST_CASES = 10**6

Case = tuple[dict[str, Any], int]  # the settings, and the repeat


def sweep(
    experiment: Experiment | Problem | str | os.PathLike[str],
    method: Method | None = None,
    *,
    over: Mapping[str, Any] | None = None,
    repeats: int | None = None,
    seed: int | None = None,
    **options: Any,
) -> xr.Dataset:
    """Run every combination of settings.

    Args:
        experiment: An `Experiment`, its file or its name. Or a `Problem`, with a `method` whose settings are swept.
        over: The values of each key, as in {"method.members": [10, 20]}. By default, the file's [sweep] table.
        repeats: Repeat r uses the seed plus r, so its cases share a twin's truth and observations.
        **options: Those of `assim.run`, such as `workers`, `output` and `resume`.
    """
    plan, how = Plan(experiment, method, over, repeats, seed), Options.of(options)
    if isinstance(plan.source, FromExperiment):
        plan.source.experiment._require_separate(how.output)
    placement, cases = how.placement(), plan.cases()
    with ExitStack() as stack:
        target, stop = how.claim(stack)
        marks = plan.marks() if target else {}
        if target and (stored := earlier_fingerprint(target)) is not None:
            require_unchanged(stored, marks, target.path)
            if target.finished:
                return xr.load_dataset(target.path, engine="netcdf4")
        figures = _finished_cases(target) if target else {}
        waiting = {number: case for number, case in enumerate(cases) if number not in figures}
        with placement.engine(target.path if target else None) as engine, progress_bar("sweep", how.progress) as report:
            if target:
                write_manifest(target.folder, {"fingerprint": marks})
                stack.callback(_drop_if_empty, target)
            for done in _run_all(plan.source, waiting, engine, target, how):
                if done:
                    figures[done[0]] = done[1]
                    if target:
                        replace_text(target.folder / f"case-{done[0]}.json", json.dumps(done[1]))
                report(Progress(len(figures), len(cases), len(figures) == len(cases)))
                if stop and len(figures) < len(cases):
                    raise stop.stop(f"Stopped with {len(figures)} of {len(cases)} cases finished.")
        table = plan.table([figures[number] for number in range(len(cases))])
        if target:
            table.attrs["fingerprint"] = json.dumps(marks)
            target.write(lambda path: table.to_netcdf(path, engine="netcdf4"))
        return table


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
            self.source: Source = FromProblem(Job(experiment, method, seed or 0))  # type: ignore[arg-type]
            self._seed = seed or 0
        elif method is not None:
            raise InputError("An experiment has its own method. Pass the swept settings as over={...}.")
        else:
            experiment = experiment if isinstance(experiment, Experiment) else Experiment(experiment)
            experiment = experiment if seed is None else experiment._with(experiment._settings | {"seed": seed})
            self.over = _checked_values(over or experiment._sweep.over)
            repeats = experiment._sweep.repeats if repeats is None else repeats
            self.source = FromExperiment(experiment, tuple(map(str, self.over.get("method.name", ()))))
            self._seed, self._attrs = experiment.seed, {"experiment": experiment._resolved()}
        self.repeats = 1 if repeats is None else repeats
        if not isinstance(self.repeats, int | np.integer) or self.repeats < 1:
            raise InputError(f"repeats must be 1 or more, not {repeats!r}.")
        if not self.over and self.repeats == 1:
            raise InputError("There is nothing to sweep. Give --over KEY=V1,V2 (over={...}), or repeats.")
        if "seed" in self.over and self.repeats > 1:
            raise InputError("Repeats are consecutive seeds, so sweep over either seed or repeats.")
        if (count := self.repeats * math.prod(map(len, self.over.values()))) > _MOST_CASES:
            raise InputError(f"The sweep has {count:,} cases. The most is {_MOST_CASES:,}.")
        self._require_a_valid_case()

    def _combinations(self) -> Iterator[dict[str, Any]]:
        return (dict(zip(self.over, values, strict=True)) for values in itertools.product(*self.over.values()))

    def _require_a_valid_case(self) -> None:
        """A misspelt key spoils every case. One bad value is only a failed case."""
        errors = []
        for settings in self._combinations():
            try:
                self.source.prepare(settings, 0)
            except InputError as error:
                errors.append(error)
            else:
                return
        raise errors[0]

    def cases(self) -> list[Case]:
        return [(settings, repeat) for settings in self._combinations() for repeat in range(self.repeats)]

    def marks(self) -> dict[str, Any]:
        swept = {f"sweep over {key}": list(map(str, values)) for key, values in self.over.items()}
        return self.source.marks() | swept | {"swept keys": list(self.over), "repeats": int(self.repeats)}

    def table(self, figures: Sequence[Figures]) -> xr.Dataset:
        coords = {key: _coordinate(values) for key, values in self.over.items()} | {"repeat": np.arange(self.repeats)}
        dims, shape = tuple(coords), tuple(map(len, coords.values()))
        table = xr.Dataset(
            coords=coords, attrs={"assim_format": RESULT_FORMAT, "versions": f"assim {__version__}", **self._attrs}
        )
        for name in SCALARS:
            if name in ("rmse", "cost", "seconds") or any(name in case for case in figures):
                table[name] = dims, np.reshape([case.get(name, np.nan) for case in figures], shape)
        for name in ("status", "message"):
            table[name] = dims, np.array([case[name] for case in figures], dtype=object).reshape(shape)
        for name, dim in (("cost_by_iteration", "iteration"), ("rmse_by_cycle", "cycle")):
            if longest := max(len(case.get(name, ())) for case in figures):
                rows = [[*case.get(name, ()), *[np.nan] * (longest - len(case.get(name, ())))] for case in figures]
                table[name] = xr.DataArray(np.reshape(rows, (*shape, longest)), {dim: np.arange(longest)}, (*dims, dim))
        return (
            table if "seed" in self.over else table.assign_coords(seed=("repeat", self._seed + np.arange(self.repeats)))
        )


def _checked_values(over: Mapping[str, Any]) -> dict[str, list[Any]]:
    checked = {}
    for key, given in over.items():
        if isinstance(given, str | Mapping) or not np.iterable(given) or not (values := list(given)):
            raise InputError(f"'{key}' needs a list of values to sweep over, not {given!r}.")
        checked[key] = [value.item() if isinstance(value, np.generic) else value for value in values]
        if len(set(_coordinate(checked[key]).tolist())) < len(values):
            raise InputError(f"'{key}' has the same value twice.")
    return checked


def _coordinate(values: list[Any]) -> np.ndarray:
    """Numbers or truth values if all are, and else text."""
    kinds = {type(value) for value in values}
    if kinds <= {int, float} or kinds == {bool}:
        return np.array(values)
    return np.array(["none" if value is None else str(value) for value in values], dtype=object)


def _finished_cases(target: Output) -> dict[int, Figures]:
    return {
        int(path.stem.removeprefix("case-")): json.loads(path.read_text()) for path in target.folder.glob("case-*.json")
    }


def _drop_if_empty(target: Output) -> None:
    if not any(target.folder.glob("case-*")):
        (target.folder / MANIFEST).unlink(missing_ok=True)


def _is_large(source: Source, settings: dict[str, Any], engine: Engine, problems: dict[str, Problem]) -> bool:
    """Cases that differ only in the method share the problem that their size is judged by."""
    try:
        key = repr({name: value for name, value in settings.items() if not name.startswith("method.")})
        if key not in problems:
            problems.clear()
            problems[key] = job_of(source, settings, 0).problem
        needed = source.prepare(settings, 0).method._memory(problems[key]) + result_bytes(problems[key])
    except (InputError, RunError):  # The case itself will record this.
        return False
    return needed > min(LARGE_BYTES, engine.task_memory / 4)


def _run_all(
    source: Source, cases: Mapping[int, Case], engine: Engine, target: Output | None, how: Options
) -> Iterator[tuple[int, Figures] | None]:
    """Each case's number and figures as it ends, and None now and then while waiting."""
    problems: dict[str, Problem] = {}
    distinct = {repr(settings): settings for settings, _ in cases.values()}
    large = {label for label, settings in distinct.items() if _is_large(source, settings, engine, problems)}
    problems.clear()
    small = [number for number, (settings, _) in cases.items() if repr(settings) not in large]
    shared = engine.share(source)
    for done in engine.each(run_case, ((shared, *cases[number]) for number in small)):
        yield done and (small[done[0]], failure(done[1]) if isinstance(done[1], Exception) else done[1])
    for number in sorted(cases.keys() - set(small)):
        options = Options()
        if target:  # It has checkpoints of its own, inside the sweep's.
            output = target.folder / f"case-{number}" / "run.nc"
            output.parent.mkdir(exist_ok=True)
            options = Options(output=output, resume=True, checkpoint_every=how.checkpoint_every)
        yield number, run_case(source, *cases[number], options, engine)
        if options.output:
            shutil.rmtree(Path(options.output).parent, ignore_errors=True)
