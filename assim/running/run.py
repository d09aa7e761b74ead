"""`assim.run`: from a problem and a method to a result."""

import json
import os
import tempfile
import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field, fields, replace
from functools import partial
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from assim.cluster.placement import Placement
from assim.engine.base import Engine
from assim.errors import FitWarning, InputError, suggest
from assim.methods.base import Context, Method
from assim.methods.registry import METHODS
from assim.methods.signing import members_signature
from assim.problem.problem import Problem
from assim.problem.system import System
from assim.running.checkpoints import fingerprint
from assim.running.checkpoints.keeper import Keeper
from assim.running.checkpoints.store import read_manifest
from assim.running.loop import drive
from assim.running.progress import progress_bar
from assim.running.recorder import Recorder, result_bytes
from assim.running.result import build_tree
from assim.running.stopping import StopRequest, stop_requests
from assim.state.result_files import open_result, write_result
from assim.support.limits import require_memory
from assim.support.output import Output
from assim.support.random import Stream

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
    relabel: Callable[[xr.DataTree], xr.DataTree] | None = None
    checkpointed: bool = True
    keep_members: bool = False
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
        if not isinstance(self.keep_members, bool | np.bool_):
            raise InputError(f"keep_members must be true or false, not {self.keep_members!r}.")
        if self.keep_members and not self.method._has_members():
            raise InputError(
                f"'{self.method.name}' has no members to keep. The ensemble filters, enks, cg_enkf and lm_enks have."
            )
        Stream(self.seed)

    def marks(self) -> fingerprint.Fingerprint:
        own = fingerprint.of_method(self.method) | fingerprint.of_problem(self.problem)
        own |= {"keep_members": True} if self.keep_members else {}
        own |= {} if self.problem._first_release else fingerprint.RULES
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
    keep_members: bool = False,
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
        keep_members: Also keep the analysis members of all times, as the group `members`.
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
    return warned(execute(Job(problem, method, seed, keep_members=keep_members), options))


def warned(result: xr.DataTree) -> xr.DataTree:
    if "warning" in result.attrs:
        warnings.warn(result.attrs["warning"], FitWarning, stacklevel=3)
    return result


def execute(job: Job, options: Options, engine: Engine | None = None) -> xr.DataTree:
    """Run the job on the given `engine`, or else where the options say."""
    placement = options.placement()
    _require_memory(job, options, here=placement.on_this_machine and not (engine and engine.workers))
    system = job.method._system(job.problem)  # It may refuse, and must do so before the output is claimed.
    with ExitStack() as stack:
        target, stop = options.claim(stack)
        stored = earlier_fingerprint(target) if target else None
        if fingerprint.began_in_first_release(stored):
            job = replace(job, problem=job.problem._as_first_released())
            system = job.method._system(job.problem)
        marks = job.marks() if target and job.checkpointed else None
        if target and marks and stored is not None:  # All but the code is compared before any worker is started.
            fingerprint.require_unchanged(stored, stored_code(stored) | marks, target.path)
        recorder = Recorder(job.problem, target.folder if target else None)
        with ExitStack() as computing:
            engine = engine or computing.enter_context(placement.engine(target.path if target else None))
            context = _context(job, system, engine, recorder)
            if target and marks:
                marks |= context.call(fingerprint.of_code, not context.first_release)
                if stored is not None:
                    fingerprint.require_unchanged(stored, marks, target.path)
                if target.finished:
                    return open_result(target.path)
            folder = target.folder if target else _scratch(computing, engine)
            keeper = Keeper(folder, job.method, context, recorder, marks, options.checkpoint_every, stop)
            report = computing.enter_context(progress_bar(job.method.name, options.progress))
            state = keeper.resume() if target and target.resuming else None
            outcome = drive(job.method, context, state, report, keeper.after_step)
            recorder.flush()
            measured = {"seconds": keeper.seconds, "workers": engine.workers}
            recorder.ending(outcome)
        described = {"method": job.method.name, "method_settings": job.method.model_dump_json(), "seed": job.seed}
        described |= {"fingerprint": json.dumps(marks)} if marks else {}
        result = build_tree(job.problem, recorder, outcome, {**job.attrs, **described, **measured})
        result = job.relabel(result) if job.relabel else result
        if target:
            target.write(partial(write_result, result))
            return open_result(target.path) if recorder.streamed else result
        return result


def _require_memory(job: Job, options: Options, here: bool) -> None:
    """`here` says that the method computes on this machine."""
    problem, method = job.problem, job.method
    ensembles = 1 + len(problem._system.times) if job.keep_members else 1
    kept = 0 if options.output else result_bytes(problem) + ensembles * method._ensemble_bytes(problem)
    needed = method._memory(problem)
    if here:
        remedy = "Use an ensemble method, fewer members, a shorter lag or window, or a cluster."
        require_memory(needed + kept, f"For this problem, '{method.name}'", remedy)
    require_memory(kept, "The result", "Give an output, to which it then streams.")


def _context(job: Job, system: System, engine: Engine, recorder: Recorder) -> Context:
    problem = job.problem
    engine.refresh(job.method._ensemble_bytes(problem))
    shared, stream = engine.share(system), Stream(job.seed).at("method")
    members = problem._members
    # The seed alone would give each call of a chain the same noise.
    if members is not None and job.method._draws(system) and not problem._first_release:
        members = members if engine.workers else np.asarray(members)  # Files are then read only once.
        stream = stream.at(*members_signature(members, system, shared, engine))
    flags = job.spare_members, job.keep_members, problem._first_release
    return Context(system, shared, members, engine, stream, recorder, *flags)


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
        try:
            return dict(json.loads(finished.attrs["fingerprint"]))
        except (ValueError, TypeError, RecursionError):
            raise InputError(f"{target.path} exists, and its fingerprint is damaged. Pass --overwrite.") from None
