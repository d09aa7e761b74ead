"""The command that starts workers, and the script of a job that runs it."""

import sys
from pathlib import Path

from assim.cluster import batch
from assim.cluster.config import Cluster
from assim.cluster.queues import Job

# A model that holds the GIL keeps its worker from answering. A dead node is found by TCP's keep-alive instead.
CONNECT_TIMEOUT = "1h"
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS")


def core_variables(cluster: Cluster) -> dict[str, str]:
    """With one core the threads are left to Dask, which respects a user's own setting."""
    return dict.fromkeys(("ASSIM_CORES", *(_THREAD_VARIABLES if cluster.cores > 1 else ())), str(cluster.cores))


def lifetime(cluster: Cluster) -> tuple[int, int]:
    """The seconds after which a job's worker retires, and those that Dask may add or subtract."""
    margin = batch.margin(cluster.walltime or 0)
    return (cluster.walltime or 0) - margin - margin // 2, margin // 2


def worker_command(cluster: Cluster, address: str, keys: Path) -> list[object]:
    # Not every launcher passes the environment on.
    variables = core_variables(cluster) | {"DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": CONNECT_TIMEOUT}
    command: list[object] = ["env", *(f"{name}={value}" for name, value in variables.items())]
    command += [sys.executable, "-m", "distributed.cli.dask_worker", address, "--nthreads", 1]
    command += ["--nworkers", cluster.workers_per_job, "--memory-limit", cluster.memory, "--death-timeout", 60]
    command += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    if cluster.host in ("127.0.0.1", "localhost"):
        command += ["--host", "127.0.0.1"]
    if cluster.interface:
        command += ["--interface", cluster.interface]
    if cluster.scratch:
        command += ["--local-directory", cluster.scratch]
    if cluster.tls:
        certificate = keys / "certificate.pem"
        command += ["--protocol", "tls", "--tls-ca-file", certificate, "--tls-cert", certificate]
        command += ["--tls-key", keys / "key.pem"]
    return command


def worker_name(stem: str, job: Job) -> str:
    """As `worker_script` gives it."""
    return f"{stem}.{job.task}"


def worker_script(cluster: Cluster, address: str, stem: str, keys: Path, folder: Path, tasks: int) -> str:
    name, (seconds, stagger) = f"{stem}.{batch.TASK}", lifetime(cluster)
    command = worker_command(cluster, address, keys)
    command += ["--name", name, "--lifetime", f"{seconds}s", "--lifetime-stagger", f"{stagger}s"]
    asked = batch.Resources(cluster.job_cores, cluster.job_memory, cluster.walltime or 0)
    return batch.script(cluster, "worker", command, asked, folder / "logs" / f"{name}.log", tasks)
