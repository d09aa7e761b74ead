"""Workers with little memory for their share of the members."""

import dask
import pytest

from assim.engine.allocator import return_freed
from assim.engine.connect import local_client
from assim.engine.dask import DaskEngine


def test_small_workers_get_smaller_parts_and_spill_sooner():
    with local_client(1, 1_350_000_000) as client:
        engine = DaskEngine(client)
        assert engine.lanes == 1
        engine.refresh(400_000_000)
        assert engine.lanes == 5
        client.run(return_freed)  # the engine ignores its errors
        shares = client.run(lambda dask_worker: dask_worker.memory_manager.memory_target_fraction)
        assert list(shares.values()) == [pytest.approx(0.4)]
    assert dask.config.get("distributed.worker.memory.target") == 0.6
