"""Batch scripts. dask-jobqueue knows each queue's directives."""

import math
import re
import shlex
import signal
import subprocess
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from assim.cluster.config import Cluster
from assim.cluster.queues import QUEUES
from assim.errors import RunError

START_VARIABLE = "ASSIM_JOB_START"
TASK = "\0"  # In a script's command or log, it stands for the job's number in its array. No path can hold it.
# Paths here are relative to the run's folder, so no user's text reaches a directive.
_COMMON = {
    "slurm": ["-o logs/job-%j.log"],
    "pbs": ["-j oe", "-o logs/", "-V"],
    "lsf": ["-o logs/job-%J.log"],
    "sge": ["-o logs/", "-V"],
}
_ARRAYS = {"slurm": "--array=1-{tasks}", "pbs": "-J 1-{tasks}", "lsf": '-J "{name}[1-{tasks}]"', "sge": "-t 1-{tasks}"}
_LARGEST_ARRAY = 1000  # Slurm's and LSF's default limit


@dataclass(frozen=True)
class Resources:
    """`cores` and `memory` are for each node."""

    cores: int
    memory: int
    seconds: int
    nodes: int = 1


@cache
def _job_class(scheduler: str) -> Any:
    """Importing dask-jobqueue replaces the Ctrl-C handler, and works only in the main thread."""
    if threading.current_thread() is not threading.main_thread():
        raise RunError("A batch cluster can be started only from the main thread.")
    handler = signal.getsignal(signal.SIGINT)
    import dask_jobqueue

    signal.signal(signal.SIGINT, handler or signal.SIG_DFL)
    return getattr(dask_jobqueue, f"{scheduler.upper()}Cluster").job_cls


@cache
def _grid_engine_memory() -> str:
    """Only the commercial Grid Engine has m_mem_free, and the others refuse a job that asks for it."""
    try:
        known = subprocess.run(["qconf", "-sc"], capture_output=True, text=True, timeout=60, check=True).stdout
    except (OSError, subprocess.SubprocessError):
        return "m_mem_free"
    return "m_mem_free" if "m_mem_free" in known else "mem_free"


def _requests(scheduler: str, asked: Resources, own: str) -> tuple[dict[str, Any], list[str], list[str]]:
    """Arguments for the job class, directives to add, and directives to leave out. `own` are the user's directives."""
    cores, nodes, seconds = asked.cores, asked.nodes, asked.seconds
    megabytes, minutes = math.ceil(asked.memory / 2**20), math.ceil(seconds / 60)
    clock = f"{seconds // 3600:02d}:{seconds // 60 % 60:02d}:{seconds % 60:02d}"
    if scheduler == "slurm":
        several = [f"--nodes={nodes}", "--ntasks-per-node=1"] if nodes > 1 else []
        return {"walltime": clock, "job_mem": f"{megabytes}M"}, several, ["-n 1"] if several else []
    if scheduler == "pbs":
        select = f"select={nodes}:ncpus={cores}:mem={megabytes}mb"
        return {"walltime": clock, "resource_spec": select}, ["-l place=scatter"] if nodes > 1 else [], []
    if scheduler == "lsf":
        several = [f'-R "span[ptile={cores}]"'] if nodes > 1 else []
        reserved = [] if "rusage[" in own else [f'-R "rusage[mem={megabytes}MB/host]"']  # -M only limits it.
        arguments = {"walltime": f"{minutes // 60:02d}:{minutes % 60:02d}", "ncpus": cores * nodes}
        return arguments, several + reserved, ["span[hosts=1]"] if several else []
    slots = [f"-pe smp {cores}"] if cores > 1 and "-pe " not in own else []
    return {"walltime": clock, "resource_spec": f"{_grid_engine_memory()}={math.ceil(megabytes / cores)}M"}, slots, []


def _kept(cluster: Cluster, directive: str) -> bool:
    return not any(skip in directive for skip in cluster.skip_directives)


def array_tasks(cluster: Cluster, jobs: int) -> int:
    """How many of the `jobs` one array takes, or 0 if they go one by one. PBS has no array of one."""
    tasks = min(jobs, _LARGEST_ARRAY)
    return tasks if tasks > 1 and _kept(cluster, _ARRAYS[cluster.scheduler].format(name="", tasks=tasks)) else 0


def _header(cluster: Cluster, role: str, asked: Resources, log: Path, tasks: int) -> str:
    scheduler = cluster.scheduler
    name = re.sub(r"[^A-Za-z0-9_.-]", "_", f"{cluster.name}-{role}")
    name = name if name[0].isalpha() else f"j{name}"
    arguments, added, skipped = _requests(scheduler, asked, " ".join(cluster.directives))
    # Slurm would expand a % in the folder's own name, and fail. The job's log is opened by the script anyway.
    quiet = re.search(r"[%\\]", str(log))
    added += ["-o /dev/null" if quiet and line.startswith("-o ") else line for line in _COMMON[scheduler]]
    if tasks:
        added.append(_ARRAYS[scheduler].format(name=name, tasks=tasks))
        added += ["-r y"] if scheduler == "pbs" else []  # It takes no other array.
        skipped += [f"-J {name}"] if scheduler == "lsf" else []
    if scheduler == "sge" and role == "driver":
        added.append("-notify")  # Otherwise qdel gives no signal before it kills.
    job = _job_class(scheduler)(
        scheduler="unused",
        name=role,
        job_name=name,
        cores=asked.cores,
        processes=1,
        memory=asked.memory,
        queue=cluster.queue,
        job_extra_directives=[line for line in added if _kept(cluster, line)] + cluster.directives,
        job_directives_skip=skipped + cluster.skip_directives,
        **{"account" if scheduler in ("slurm", "pbs") else "project": cluster.account},
        **arguments,
    )
    return f"{job.job_header}\n#$ -S /bin/bash" if scheduler == "sge" else str(job.job_header)


def script(cluster: Cluster, role: str, command: Sequence[object], asked: Resources, log: Path, tasks: int = 0) -> str:
    """A job, or an array of `tasks`, that runs `command` in this process's folder.

    Only the cluster file's `setup` and `directives` are code; all else is quoted.
    """
    task = f'"${QUEUES[cluster.scheduler].task_variable}"' if tasks else "0"

    def quoted(word: object) -> str:
        return task.join(map(shlex.quote, str(word).split(TASK)))

    body = [
        f"export {START_VARIABLE}=$(date +%s)",
        f"exec >> {quoted(log)} 2>&1",
        f"cd {quoted(Path.cwd())} || exit 1",
        *cluster.setup,
        f"exec {' '.join(map(quoted, command))}",
    ]
    return "\n".join(["#!/usr/bin/env bash", _header(cluster, role, asked, log, tasks), "", *body, ""])


def margin(seconds: int) -> int:
    """How long before its walltime a job winds up."""
    return min(max(seconds // 10, 20), 600, seconds // 2)
