import signal
from types import SimpleNamespace

import pytest

from assim.cluster.waiting import while_waiting
from assim.running.stopping import Stopped, stop_requests


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr("assim.running.stopping.time", clock)
    return clock


def test_it_stops_before_a_step_that_would_not_fit(clock):
    with stop_requests(100, catch_signals=True) as stop:
        for clock.now, expected in [(10, False), (40, False), (50, False), (75, True)]:
            assert bool(stop) == expected


def test_a_wait_for_workers_is_no_step(clock):
    with stop_requests(100, catch_signals=True) as stop:
        clock.now = 70
        while_waiting.get()()
        clock.now = 75
        assert not stop


def test_the_two_signals_of_bkill_count_as_one():
    with stop_requests(None, catch_signals=True) as stop:
        signal.raise_signal(signal.SIGINT)
        signal.raise_signal(signal.SIGTERM)
        assert stop
        with pytest.raises(Stopped, match="at once"):
            signal.raise_signal(signal.SIGTERM)
