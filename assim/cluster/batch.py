"""Batch scripts, and the queue's commands for them. dask-jobqueue knows each queue's directives."""

import math
import re
import shlex
import signal
import subprocess
import threading
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from assim.cluster.config import Cluster
from assim.errors import RunError

_COMMAND_SECONDS = 120
# Paths here are relative to the run's folder, so no user's text reaches a directive.
_QUEUE_LOGS = {
    "slurm": ["-o logs/job-%j.log"],
    "pbs": ["-j oe", "-o logs/"],
    "lsf": ["-o logs/job-%J.log"],
    "sge": ["-o logs/"],
}
STATUS_COMMANDS = {"slurm": "squeue -j", "pbs": "qstat", "lsf": "bjobs", "sge": "qstat -j"}
_UNKNOWN_JOB = r"invalid job id|unknown job|has finished|do(es)? not exist|> is not found"


@cache
def job_class(scheduler: str) -> Any:
    """Importing dask-jobqueue replaces the Ctrl-C handler, and works only in the main thread."""
    if threading.current_thread() is not threading.main_thread():
        raise RunError("A batch cluster can be started only from the main thread.")
    handler = signal.getsignal(signal.SIGINT)
    import dask_jobqueue

    signal.signal(signal.SIGINT, handler or signal.SIG_DFL)
    return getattr(dask_jobqueue, f"{scheduler.upper()}Cluster").job_cls


def _resources(
    scheduler: str, cores: int, memory: int, seconds: int, nodes: int
) -> tuple[dict[str, Any], list[str], list[str]]:
    """Arguments for the job class, directives to add, and directives to leave out."""
    megabytes, minutes = math.ceil(memory / 2**20), math.ceil(seconds / 60)
    clock = f"{seconds // 3600:02d}:{seconds // 60 % 60:02d}:{seconds % 60:02d}"
    if scheduler == "slurm":
        several = [f"--nodes={nodes}", "--ntasks-per-node=1"] if nodes > 1 else []
        return {"walltime": clock, "job_mem": f"{megabytes}M"}, several, ["-n 1"] if several else []
    if scheduler == "pbs":
        select = f"select={nodes}:ncpus={cores}:mem={megabytes}mb"
        return {"walltime": clock, "resource_spec": select}, ["-l place=scatter"] if nodes > 1 else [], []
    if scheduler == "lsf":
        several = [f'-R "span[ptile={cores}]"'] if nodes > 1 else []
        arguments = {"walltime": f"{minutes // 60:02d}:{minutes % 60:02d}", "ncpus": cores * nodes}
        return arguments, several, ["span[hosts=1]"] if several else []
    slots = [f"-pe smp {cores * nodes}"] if cores * nodes > 1 else []
    return {"walltime": clock, "resource_spec": f"m_mem_free={math.ceil(megabytes / cores)}M"}, slots, []


def script(
    cluster: Cluster,
    role: str,
    command: Sequence[object],
    *,
    start_in: Path,
    log: Path,
    cores: int,
    memory: int,
    seconds: int,
    nodes: int = 1,
) -> str:
    """A job that runs `command`. Only the cluster file's `setup` and `directives` are code; all else is quoted."""
    arguments, added, skipped = _resources(cluster.scheduler, cores, memory, seconds, nodes)
    # Slurm would expand a % in the folder's own name, and fail. The job's log is opened by the script anyway.
    added += ["-o /dev/null"] if re.search(r"[%\\]", str(log)) else _QUEUE_LOGS[cluster.scheduler]
    added = [line for line in added if not any(skip in line for skip in cluster.skip_directives)]
    name = re.sub(r"[^A-Za-z0-9_.-]", "_", f"{cluster.name}-{role}")
    job = job_class(cluster.scheduler)(
        scheduler="unused",
        name=role,
        job_name=name if name[0].isalpha() else f"j{name}",
        cores=cores,
        processes=1,
        memory=memory,
        queue=cluster.queue,
        job_extra_directives=added + cluster.directives,
        job_directives_skip=skipped + cluster.skip_directives,
        **{"account" if cluster.scheduler in ("slurm", "pbs") else "project": cluster.account},
        **arguments,
    )
    body = [
        f"exec >> {shlex.quote(str(log))} 2>&1",
        f"cd {shlex.quote(str(start_in))} || exit 1",
        *cluster.setup,
        f"exec {shlex.join(map(str, command))}",
    ]
    shell = ["#$ -S /bin/bash"] if cluster.scheduler == "sge" else []
    return "\n".join(["#!/usr/bin/env bash", job.job_header, *shell, "", *body, ""])


def _call(command: list[str], folder: Path, text: str = "") -> str:
    try:
        done = subprocess.run(command, cwd=folder, input=text, capture_output=True, text=True, timeout=_COMMAND_SECONDS)
    except FileNotFoundError:
        raise RunError(f"'{command[0]}' was not found. Run this where the queue's commands are.") from None
    except (OSError, subprocess.TimeoutExpired) as error:
        raise RunError(f"'{command[0]}' failed: {error}") from None
    if done.returncode:
        raise RunError(f"'{command[0]}' refused the job: {(done.stderr or done.stdout).strip()}")
    return done.stdout


def submit(cluster: Cluster, text: str, folder: Path) -> str:
    """The new job's id. The script goes in on standard input, which is the only way that LSF reads directives."""
    kind = job_class(cluster.scheduler)
    reply = _call(shlex.split(kind.submit_command), folder, text)
    if not (match := re.search(kind.job_id_regexp, reply.strip().rpartition("\n")[2])):
        raise RunError(f"'{kind.submit_command}' gave no job id: {reply.strip()}")
    return match["job_id"]


def cancel(cluster: Cluster, jobs: Sequence[str], folder: Path) -> None:
    if jobs:
        with suppress(RunError):  # Some may have ended.
            _call([*shlex.split(job_class(cluster.scheduler).cancel_command), *jobs], folder)


def is_queued(cluster: Cluster, job: str, folder: Path) -> bool:
    """Whether the job waits or runs. A queue that does not answer is a RunError.

    LSF also lists ended jobs, with DONE or EXIT.
    """
    try:
        reply = _call([*STATUS_COMMANDS[cluster.scheduler].split(), job], folder)
    except RunError as error:
        if re.search(_UNKNOWN_JOB, str(error), re.IGNORECASE):
            return False
        raise
    return bool(re.search(rf"\b{re.escape(job)}\b", reply)) and not re.search(r"\b(DONE|EXIT)\b|not found", reply)


def margin(seconds: int) -> int:
    """How long before its walltime a job winds up."""
    return min(max(seconds // 10, 20), 600, seconds // 2)
