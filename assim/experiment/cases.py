"""The cases of a sweep: what each one runs, and the figures that it gives."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import xarray as xr

from assim.diagnostics.summary import divergence_warning
from assim.engine.base import Engine
from assim.errors import ClusterError, InputError, NonFiniteError, RunError
from assim.experiment.document import anchored
from assim.experiment.experiment import Experiment, method_if_known
from assim.running.checkpoints.fingerprint import of_code, of_method, of_problem
from assim.running.job import Job, Options
from assim.running.run import execute

Figures = dict[str, Any]
SCALARS = ("rmse", "spread", "withheld_rmse", "window_end_rmse", "cost", "model_runs", "seconds")


class Source(Protocol):
    """What is swept. Repeat r has the seed plus r."""

    def prepare(self, settings: Mapping[str, Any], repeat: int) -> "Experiment | Job":
        """Check the settings, without building the problem."""

    def marks(self) -> dict[str, Any]: ...


@dataclass(frozen=True)
class FromExperiment:
    experiment: Experiment
    methods: tuple[str, ...]  # the swept values of method.name
    folder: Path  # which swept paths are relative to. A worker may be in another.

    def prepare(self, settings: Mapping[str, Any], repeat: int) -> Experiment:
        swept = {key: anchored(key, value, self.folder) for key, value in settings.items()}
        own, settings = method_if_known(swept.get("method.name")), self.experiment.settings | swept
        if own:  # A setting of the other swept methods is no error here.
            kinds = (method_if_known(anchored("name", name, self.folder)) for name in self.methods)
            others = {key for kind in kinds if kind for key in kind.model_fields}
            unused = {f"method.{key}" for key in others - set(own.model_fields)}
            settings = {key: value for key, value in settings.items() if key not in unused}
        seed = settings.get("seed", self.experiment.seed)
        return self.experiment.with_settings(settings | {"seed": seed + repeat if isinstance(seed, int) else seed})

    def marks(self) -> dict[str, Any]:
        return self.experiment.marks()


@dataclass(frozen=True)
class FromProblem:
    job: Job

    def prepare(self, settings: Mapping[str, Any], repeat: int) -> Job:
        method = self.job.method
        values = method.model_dump(exclude_unset=True) | {k.removeprefix("method."): v for k, v in settings.items()}
        return Job(self.job.problem, type(method).from_table(values, "method"), self.job.seed + repeat)

    def marks(self) -> dict[str, Any]:
        return of_method(self.job.method) | {"seed": self.job.seed}


def job_of(source: Source, settings: Mapping[str, Any], repeat: int) -> Job:
    prepared = source.prepare(settings, repeat)
    return prepared if isinstance(prepared, Job) else replace(prepared.job(), keep_members=False)


def probe(source: Source, settings: Mapping[str, Any], first_release: bool) -> dict[str, Any]:
    """The fingerprint of one case's problem and code, if need be as the first release took it."""
    try:
        problem = job_of(source, settings, 0).problem
        problem = problem.as_first_released() if first_release else problem
        return of_problem(problem) | of_code(problem.system, first_release)
    except (InputError, RunError):
        return {}


def failure(error: BaseException) -> Figures:
    known = isinstance(error, InputError | RunError)
    message = str(error) if known else f"{type(error).__name__}: {error}"
    return {"status": "diverged" if isinstance(error, NonFiniteError) else "failed", "message": message}


def run_case(
    source: Source,
    settings: Mapping[str, Any],
    repeat: int,
    options: Options | None = None,
    engine: Engine | None = None,
) -> Figures:
    """A failure is a result like any other."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # A diverging case overflows on its way.
            with execute(job_of(source, settings, repeat), options or Options(), engine) as result:
                return _figures(result)
    except ClusterError:
        raise
    except Exception as error:
        return failure(error)


def _figures(result: xr.DataTree) -> Figures:
    attrs = result.attrs
    figures: Figures = {name: float(attrs[name]) for name in SCALARS if name in attrs}
    diverged = attrs["status"] == "completed" and divergence_warning(result["scores"].to_dataset())
    figures |= {"status": "diverged" if diverged else attrs["status"], "message": attrs.get("warning", "")}
    figures |= {"note": attrs["note"]} if "note" in attrs else {}
    if "iterations" in result.children and "cost" in result["iterations"] and "window" not in attrs:
        costs = result["iterations"].dataset["cost"].values
        figures["cost_by_iteration"] = np.r_[attrs.get("first_guess_cost", np.nan), costs].tolist()
    if "rmse" in (scores := result["scores"].dataset):
        figures["rmse_by_cycle"] = scores["rmse"].values.tolist()
    return figures
