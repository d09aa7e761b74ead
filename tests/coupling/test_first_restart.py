"""A model that is started once in each process, from a restart that comes with the background."""

import numpy as np
import pytest
import xarray as xr

import assim

MODEL = """
import functools
import xarray as xr
import assim

@functools.cache
def rate():
    return 2.0

def step(x, restart):
    restart["count"] += 1
    return x + rate() * restart["count"]

def start():
    return assim.with_restart(xr.Dataset({"x": ("site", [0.0, 1.0])}), {"count": 10})
"""
EXPERIMENT = """
model.name = "counter.py:step"
time = { cycles = 3, step = 1.0 }
background = { function = "counter.py:start", std = 1.0 }
method = { name = "etkf", members = 4 }
"""


def test_a_cached_function_and_the_first_restart_reach_the_workers(tmp_path, client):
    (tmp_path / "counter.py").write_text(MODEL)
    (tmp_path / "counter.toml").write_text(EXPERIMENT)
    result = assim.Experiment(tmp_path / "counter.toml").run(client=client)
    np.testing.assert_allclose(result["analysis"]["x"][-1], [46, 47])
    assert assim.restarts(result) == [{"count": 12}] * 4


def test_members_may_start_from_restarts_of_their_own():
    members, restarts = xr.Dataset({"x": (("member", "site"), np.eye(2))}), [{"count": 1}, {"count": 2, "more": b"a"}]
    assert assim.restarts(assim.with_restart(members, restarts)) == restarts
    with pytest.raises(assim.InputError, match="a list of 2"):
        assim.with_restart(members, restarts[:1])
