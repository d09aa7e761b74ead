"""`assim.run`: from a problem and a method to a result."""

import os
import time
import warnings
from collections.abc import Mapping
from contextlib import nullcontext
from functools import partial
from typing import TYPE_CHECKING, Any

import psutil
import xarray as xr

from assim.core.problem import Problem
from assim.core.random import Stream
from assim.driver import drive, progress_bar
from assim.engine.connect import open_engine
from assim.errors import FitWarning, InputError
from assim.io.netcdf import open_result, write_result
from assim.io.output import Output
from assim.methods.base import Context, Method
from assim.results.recorder import Recorder, result_bytes
from assim.results.tree import build_tree

if TYPE_CHECKING:
    from distributed import Client


def run(
    problem: Problem,
    method: Method,
    *,
    seed: int = 0,
    client: "Client | str | None" = None,
    workers: int | None = None,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> xr.DataTree:
    """Assimilate the problem's observations.

    Args:
        seed: Fixes every random draw, whatever the number of workers.
        client: A Dask Client, or a scheduler's address.
        workers: Start this many local Dask workers instead. With neither, the run is in this process.
        output: A NetCDF file for the result. A large result streams there, and comes back lazily.
        overwrite: Replace an existing output, once the run has succeeded.
        progress: Show a progress bar.
    """
    return run_with_attributes(
        problem, method, {}, seed=seed, client=client, workers=workers, output=output, overwrite=overwrite,
        progress=progress,
    )  # fmt: skip


def run_with_attributes(
    problem: Problem,
    method: Method,
    attrs: Mapping[str, Any],
    *,
    seed: int,
    client: "Client | str | None" = None,
    workers: int | None = None,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> xr.DataTree:
    if not isinstance(problem, Problem):
        raise InputError(f"The first argument must be an assim.Problem, not {type(problem).__name__}.")
    if not isinstance(method, Method):
        raise InputError(f"The method must be one such as assim.ETKF(members=40), not {method!r}.")
    system, stream = method._system(problem), Stream(seed).at("method")
    if client is None:
        require_memory(method._memory(problem) + (0 if output else result_bytes(problem)), method)
    with Output(output, overwrite) if output is not None else nullcontext() as target:
        recorder = Recorder(problem, target.scratch if target else None)
        with open_engine(client, workers) as engine, progress_bar(method.name, progress) as report:
            context = Context(system, engine.share(system), problem._members, engine, stream, recorder)
            start = time.perf_counter()
            outcome = drive(method, context, report)
            seconds = time.perf_counter() - start
            if outcome.ensemble:
                recorder.members(*outcome.ensemble)
        described = {"method": method.name, "method_settings": method.model_dump_json(), "seed": seed}
        measured = {"seconds": seconds, "workers": engine.workers}
        result = build_tree(problem, recorder, outcome, {**attrs, **described, **measured})
        if target:
            target.write(partial(write_result, result))
            result = open_result(target.path) if recorder.streamed else result
    if "warning" in result.attrs:
        warnings.warn(result.attrs["warning"], FitWarning, stacklevel=3)
    return result


def require_memory(needed: int, method: Method) -> None:
    if needed > (total := psutil.virtual_memory().total):
        raise InputError(
            f"'{method.name}' would need about {needed / 1e9:,.1f} GB for this problem, but this machine has "
            f"{total / 1e9:.1f} GB. Use an ensemble method, fewer members, a shorter lag or window, or a cluster."
        )
