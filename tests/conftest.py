import logging
import os
from pathlib import Path

# Tests run two at a time, and beside their own workers.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import dask
import pytest
from distributed import Client, LocalCluster

from assim.cli import main
from assim.engine.connect import KEEP_RESTARTING


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("ASSIM_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("The public data files are absent. Set ASSIM_TEST_DATA to their folder.")
    return folder


@pytest.fixture(scope="session")
def clusters():
    """A real cluster with the asked number of worker processes. Each size is started once."""
    started = {}

    def client_with(workers, threads=1):
        if (workers, threads) not in started:
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=threads,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
            )
            started[workers, threads] = Client(cluster, set_as_default=False)
            if workers:
                started[workers, threads].wait_for_workers(workers)
        return started[workers, threads]

    with dask.config.set(KEEP_RESTARTING):
        yield client_with
    for client in started.values():
        cluster = client.cluster
        client.close()
        cluster.close()


@pytest.fixture
def client(clusters):
    return clusters(2)


@pytest.fixture
def large_ensembles(monkeypatch):
    """Make small ensembles take the path of large ones, where no task sees all of one."""
    monkeypatch.setattr("assim.engine.dask.INLINE_VALUES", 0)
    monkeypatch.setattr("assim.engine.pace.CHEAP_SECONDS", 0)
    monkeypatch.setattr("assim.engine.ensemble._ONE_TASK_VALUES", 0)


@pytest.fixture
def command(tmp_path, monkeypatch, capfd):
    """Runs `assim ...` in an empty folder, and gives the exit status, standard output and standard error."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capfd.readouterr()

    return run
