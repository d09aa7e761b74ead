"""`assim.run`: from a problem and a method to a result."""

import json
import os
import tempfile
import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, fields
from functools import partial
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

from assim.core.problem import Problem
from assim.core.random import Stream
from assim.driver import drive, progress_bar
from assim.engine.base import Engine
from assim.errors import FitWarning, InputError, suggest
from assim.io.checkpoint import read_manifest
from assim.io.netcdf import open_result, write_result
from assim.io.output import Output
from assim.limits import require_memory
from assim.methods.base import Context, Method
from assim.methods.registry import METHODS
from assim.placement import Placement
from assim.results import fingerprint
from assim.results.keeper import Keeper
from assim.results.recorder import Recorder, result_bytes
from assim.results.tree import build_tree
from assim.stopping import StopRequest, stop_requests

if TYPE_CHECKING:
    from distributed import Client

CHECKPOINT_SECONDS = 60.0


@dataclass(frozen=True)
class Job:
    """What decides a result. An experiment adds its resolved text to `attrs`, and its keys to `settings`."""

    problem: Problem
    method: Method
    seed: int
    attrs: Mapping[str, Any] = field(default_factory=dict)
    settings: Mapping[str, Any] = field(default_factory=dict)
    relabel: Callable[[xr.DataTree], xr.DataTree] | None = None  # of a single analysis, which has no checkpoints
    spare_members: bool = False  # whether the background ensemble may be overwritten

    def __post_init__(self) -> None:
        if not isinstance(self.problem, Problem):
            raise InputError(f"The first argument must be an assim.Problem, not {type(self.problem).__name__}.")
        if not isinstance(self.method, Method):
            raise InputError(f"The method must be one such as assim.ETKF(members=40), not {self.method!r}.")
        if self.problem._system.totals and not self.method._keeps_totals():
            raise InputError(f"'{self.method.name}' can't conserve totals. The filters enkf, etkf and letkf can.")
        if self.problem._system.bounds and not self.method._keeps_bounds:
            able = ", ".join(name for name, method in METHODS.items() if method._keeps_bounds)
            raise InputError(f"'{self.method.name}' can't keep fields within bounds. These can: {able}.")
        if self.problem._system.constraints and not self.method._keeps_constraints:
            raise InputError(f"'{self.method.name}' can't keep constraints. 'robust' can.")
        Stream(self.seed)

    def marks(self) -> fingerprint.Fingerprint:
        own = fingerprint.of_method(self.method) | fingerprint.of_problem(self.problem)
        return {**self.settings, "seed": int(self.seed), **own}


@dataclass(frozen=True, kw_only=True)
class Options:
    """How a job is run. `assim.run` describes them."""

    client: "Client | str | None" = None
    workers: int | None = None
    cluster: str | os.PathLike[str] | None = None
    output: str | os.PathLike[str] | None = None
    overwrite: bool = False
    resume: bool = False
    checkpoint_every: float = CHECKPOINT_SECONDS
    stop_after: float | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        if self.output is None and (self.resume or self.stop_after is not None):
            raise InputError("resume and stop_after need an output, beside which the checkpoints are kept.")
        # All is checked here, since claiming the output to overwrite it discards its checkpoint.
        for name, seconds in (("checkpoint_every", self.checkpoint_every), ("stop_after", self.stop_after or 0)):
            if not isinstance(seconds, Real) or not seconds >= 0:
                raise InputError(f"{name} must be a number of seconds, not {seconds!r}.")
        if self.workers is not None and (not isinstance(self.workers, Integral) or self.workers < 0):
            raise InputError(f"workers must be 0 (this process) or more, not {self.workers!r}.")

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Options":
        known = [option.name for option in fields(cls)]
        if unknown := [name for name in given if name not in known]:
            raise InputError(f"There is no option '{unknown[0]}'. {suggest(unknown[0], known)}")
        return cls(**given)

    def placement(self) -> Placement:
        return Placement(self.client, self.workers, self.cluster)

    def claim(self, stack: ExitStack) -> tuple[Output | None, StopRequest]:
        """The output, and the request to stop, for as long as the `stack` lasts."""
        target = None if self.output is None else stack.enter_context(Output(self.output, self.overwrite, self.resume))
        return target, stack.enter_context(stop_requests(self.stop_after, target is not None))


def run(
    problem: Problem,
    method: Method,
    *,
    seed: int = 0,
    client: "Client | str | None" = None,
    workers: int | None = None,
    cluster: str | os.PathLike[str] | None = None,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    resume: bool = False,
    checkpoint_every: float = CHECKPOINT_SECONDS,
    stop_after: float | None = None,
    progress: bool = False,
) -> xr.DataTree:
    """Assimilate the problem's observations.

    Args:
        seed: Fixes every random draw, whatever the number of workers.
        client: A Dask Client, or a scheduler's address.
        workers: Start this many local Dask workers instead.
        cluster: Or start the cluster that this file describes. With none of the three, the run is in this process.
        output: A NetCDF file for the result. A large result streams there, and comes back lazily.
        overwrite: Replace an existing output, once the run has succeeded.
        resume: Go on from the output's last checkpoint, or from the start if there is none.
        checkpoint_every: The seconds between checkpoints. 0 is after every step.
        stop_after: Stop at a checkpoint after this many seconds, as Ctrl-C would.
        progress: Show a progress bar.
    """
    options = Options(
        client=client, workers=workers, cluster=cluster, output=output, overwrite=overwrite, resume=resume,
        checkpoint_every=checkpoint_every, stop_after=stop_after, progress=progress,
    )  # fmt: skip
    return warned(execute(Job(problem, method, seed), options))


def warned(result: xr.DataTree) -> xr.DataTree:
    if "warning" in result.attrs:
        warnings.warn(result.attrs["warning"], FitWarning, stacklevel=3)
    return result


def execute(job: Job, options: Options, engine: Engine | None = None) -> xr.DataTree:
    """Run the job on the given `engine`, or else where the options say."""
    problem, method, placement = job.problem, job.method, options.placement()
    needed, remedy = (
        method._memory(problem),
        "Use an ensemble method, fewer members, a shorter lag or window, or a cluster.",
    )
    kept = 0 if options.output else result_bytes(problem) + method._ensemble_bytes(problem)
    if placement.on_this_machine and not (engine and engine.workers):
        require_memory(needed + kept, f"For this problem, '{method.name}'", remedy)
    require_memory(kept, "The result", "Give an output, to which it then streams.")
    system = method._system(problem)
    with ExitStack() as stack:
        target, stop = options.claim(stack)
        marks = job.marks() if target and not job.relabel else None
        stored = earlier_fingerprint(target) if target else None
        if target and marks and stored is not None:  # All but the code is compared before any worker is started.
            fingerprint.require_unchanged(stored, stored_code(stored) | marks, target.path)
        recorder = Recorder(problem, target.folder if target else None)
        with ExitStack() as computing:
            engine = engine or computing.enter_context(placement.engine(target.path if target else None))
            engine.refresh(method._ensemble_bytes(problem))
            stream = Stream(job.seed).at("method")
            context = Context(
                system, engine.share(system), problem._members, engine, stream, recorder, job.spare_members
            )
            if target and marks:
                marks |= context.call(fingerprint.of_code)
                if stored is not None:
                    fingerprint.require_unchanged(stored, marks, target.path)
                if target.finished:
                    return open_result(target.path)
            folder = target.folder if target else _scratch(computing, engine)
            keeper = Keeper(folder, method, context, recorder, marks, options.checkpoint_every, stop)
            report = computing.enter_context(progress_bar(method.name, options.progress))
            outcome = drive(
                method, context, keeper.resume() if target and target.resuming else None, report, keeper.after_step
            )
            recorder.flush()
            measured = {"seconds": keeper.seconds, "workers": engine.workers}
            if outcome.ensemble:
                recorder.members(*outcome.ensemble)
        described = {"method": method.name, "method_settings": method.model_dump_json(), "seed": job.seed}
        described |= {"fingerprint": json.dumps(marks)} if marks else {}
        result = build_tree(problem, recorder, outcome, {**job.attrs, **described, **measured})
        result = job.relabel(result) if job.relabel else result
        if target:
            target.write(partial(write_result, result))
            return open_result(target.path) if recorder.streamed else result
        return result


def _scratch(stack: ExitStack, engine: Engine) -> Path:
    """Where a run with no output reloads its workers' members from."""
    if not engine.workers:
        return Path()
    return Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="assim-", ignore_cleanup_errors=True)))


def stored_code(stored: Mapping[str, Any]) -> fingerprint.Fingerprint:
    return {key: stored[key] for key in fingerprint.CODE if key in stored}


def earlier_fingerprint(target: Output) -> fingerprint.Fingerprint | None:
    """That of the checkpoint or the finished output which is being resumed."""
    if target.resuming:
        return dict(read_manifest(target.folder).get("fingerprint") or {})
    if not target.finished:
        return None
    with open_result(target.path) as finished:
        if "fingerprint" not in finished.attrs:
            raise InputError(f"{target.path} exists, and does not say what it was made from. Pass --overwrite.")
        return dict(json.loads(finished.attrs["fingerprint"]))
