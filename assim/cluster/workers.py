"""Workers from a queue or inside an allocation, and the scheduler that they join."""

import itertools
import logging
import os
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from distributed import Client, LocalCluster, Scheduler, Security
from distributed.utils import get_ip_interface

from assim.cluster import batch
from assim.cluster.config import Cluster
from assim.engine.base import Engine
from assim.engine.connect import local_client
from assim.engine.dask import DaskEngine
from assim.errors import ClusterError, InputError, RunError

_POLL_SECONDS = 2.0
_GRACE_SECONDS = 10.0  # A crashed worker is restarted inside its job in less.
_QUEUE_POLL_SECONDS = 60.0
_FAILED_STARTS = 3


def worker_command(cluster: Cluster, address: str, name: str | None, keys: Path) -> list[object]:
    command: list[object] = [sys.executable, "-m", "distributed.cli.dask_worker", address, "--nthreads", 1]
    command += ["--nworkers", cluster.workers_per_job, "--memory-limit", cluster.memory, "--death-timeout", 60]
    command += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    if name:  # Dask adds or subtracts the stagger.
        margin = batch.margin(cluster.walltime or 0)
        lifetime = (cluster.walltime or 0) - margin - margin // 2
        command += ["--name", name, "--lifetime", f"{lifetime}s", "--lifetime-stagger", f"{margin // 2}s"]
    if cluster.host in ("127.0.0.1", "localhost"):
        command += ["--host", "127.0.0.1"]
    if cluster.interface:
        command += ["--interface", cluster.interface]
    if cluster.scratch:
        command += ["--local-directory", cluster.scratch]
    if cluster.tls:
        certificate = keys / "certificate.pem"
        command += [
            "--protocol",
            "tls",
            "--tls-ca-file",
            certificate,
            "--tls-cert",
            certificate,
            "--tls-key",
            keys / "key.pem",
        ]
    return command


def worker_script(cluster: Cluster, address: str, name: str, keys: Path, folder: Path) -> str:
    return batch.script(
        cluster,
        "worker",
        worker_command(cluster, address, name, keys),
        start_in=Path.cwd(),
        log=folder / "logs" / f"{name}.log",
        cores=cluster.workers_per_job,
        memory=cluster.workers_per_job * (cluster.memory or 0),
        seconds=cluster.walltime or 0,
    )


class _Jobs:
    """Keeps the asked number of worker jobs in the queue, replacing each one whose workers have gone."""

    def __init__(self, cluster: Cluster, client: Client, keys: Path, folder: Path) -> None:
        self._cluster, self._client, self._keys, self._folder = cluster, client, keys, folder
        self._names = (f"worker{os.getpid()}.{number}" for number in itertools.count())
        self._ids: dict[str, str] = {}
        self._seen: dict[str, float] = {}
        self._asked, self._failed_starts = time.monotonic(), 0
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self.trouble = ""

    def __enter__(self) -> "_Jobs":
        try:
            self._fill()
        except BaseException:
            self.__exit__()
            raise
        self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._closing.set()
        if self._thread.is_alive():
            self._thread.join()
        batch.cancel(self._cluster, list(self._ids.values()), self._folder)

    def _fill(self) -> None:
        while len(self._ids) < self._cluster.jobs and self._failed_starts < _FAILED_STARTS * self._cluster.jobs:
            name = next(self._names)
            text = worker_script(self._cluster, self._client.scheduler.address, name, self._keys, self._folder)
            self._ids[name] = batch.submit(self._cluster, text, self._folder)

    def _watch(self) -> None:
        pause = _POLL_SECONDS
        while not self._closing.wait(pause):
            try:
                self._drop_ended()
                self._fill()
                pause = _POLL_SECONDS
            except (RunError, OSError) as error:  # The queue may be back later. The engine's wait has the limit.
                self.trouble, pause = str(error), _QUEUE_POLL_SECONDS

    def _drop_ended(self) -> None:
        now = time.monotonic()
        names = self._client.run_on_scheduler(_worker_names)
        self._seen |= {name: now for name in self._ids if name in names}
        ended = [name for name, seen in self._seen.items() if now - seen > _GRACE_SECONDS]
        if now - self._asked > _QUEUE_POLL_SECONDS:
            self._asked, waiting = now, self._ids.keys() - self._seen.keys()
            failed = [name for name in waiting if not batch.is_queued(self._cluster, self._ids[name], self._folder)]
            self._failed_starts += len(failed)
            self.trouble = f"{self._failed_starts} worker jobs ended without connecting." if failed else self.trouble
            ended += failed
        batch.cancel(self._cluster, [self._ids.pop(name) for name in ended], self._folder)
        self._seen = {name: seen for name, seen in self._seen.items() if name in self._ids}


def _worker_names(dask_scheduler: Scheduler) -> set[str]:
    """Without the suffix that tells one job's workers apart."""
    return {str(worker.name).partition("-")[0] for worker in dask_scheduler.workers.values()}


@contextmanager
def _launched(cluster: Cluster, address: str, keys: Path, folder: Path) -> Iterator["subprocess.Popen[bytes]"]:
    launcher = cluster.launcher or []
    if cluster.launcher is None and cluster.jobs > 1:
        launcher = [
            "srun",
            f"--ntasks={cluster.jobs}",
            "--ntasks-per-node=1",
            f"--cpus-per-task={cluster.workers_per_job}",
        ]
    command = [*launcher, *map(str, worker_command(cluster, address, None, keys))]
    with (folder / "logs" / "workers.log").open("ab") as log:
        try:
            process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, process_group=0)
        except OSError as error:
            raise RunError(f"The launcher '{command[0]}' can't be run: {error.strerror}.") from None
    try:
        yield process
    finally:
        process.terminate()
        with suppress(subprocess.TimeoutExpired):
            process.wait(10)
        process.kill()


def _host(cluster: Cluster) -> str:
    try:
        return str(get_ip_interface(cluster.interface)) if cluster.interface else cluster.host or socket.gethostname()
    except ValueError as error:
        raise InputError(f"The cluster's interface: {error}") from None


@contextmanager
def open_cluster(cluster: Cluster, folder: Path) -> Iterator[Engine]:
    """Start the cluster, with its logs and keys in `folder`, and stop it on leaving."""
    if cluster.scheduler == "local":
        with local_client(cluster.workers, cluster.memory, cluster.scratch) as client:
            yield DaskEngine(client)
        return
    with ExitStack() as stack:
        host, security = _host(cluster), Security.temporary() if cluster.tls else None
        try:
            (folder / "logs").mkdir(parents=True, exist_ok=True)
            keys = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="keys-", dir=folder)))  # private
            if security:
                (keys / "certificate.pem").write_text(security.tls_worker_cert)
                (keys / "key.pem").write_text(security.tls_worker_key)
        except OSError as error:
            raise InputError(f"The run's folder {folder} can't be written: {error.strerror}.") from None
        scheduler = LocalCluster(
            n_workers=0,
            host=host,
            security=security,
            protocol="tls" if security else "tcp",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        )
        client = stack.enter_context(Client(stack.enter_context(scheduler), set_as_default=False))
        jobs = launcher = None
        if cluster.layout == "queue":
            jobs = stack.enter_context(_Jobs(cluster, client, keys, folder))
        else:
            launcher = stack.enter_context(_launched(cluster, client.scheduler.address, keys, folder))

        def advice() -> str:
            if launcher and launcher.poll() is not None:
                raise ClusterError(
                    f"The workers' launcher ended with status {launcher.returncode}. Look in {folder / 'logs'}."
                )
            return (
                f"{jobs.trouble if jobs else ''} Look in {folder / 'logs'}. If the queue is just busy, raise 'wait' in "
                f"the cluster file. If workers can't reach {host}, set 'interface'."
            ).strip()

        yield DaskEngine(client, cluster.wait, advice, cluster.workers)
