"""Each check fires on a model that is broken in just that way, and on no sound one."""

import re
from functools import partial

import numpy as np
import pandas as pd
import pytest

import assim

FILTER, VARIATIONAL = assim.ETKF(members=5), assim.LMEnKS(members=5)


def problem(model, times=range(5), **more):
    rows = pd.DataFrame({"time": list(times)[-1:], "index": 0, "value": 1.0})
    stated = {"background": np.array([1.0, 2.0]), "background_error": assim.Diagonal(std=0.3)}
    return assim.Problem(model=model, times=times, observations=assim.Observations(rows, std=0.1), **stated | more)


def sound(x, restart, dt):
    for _ in range(round(dt)):
        restart["store"] = 0.5 * restart.get("store", 0.0) + 0.3 * x
        x = 0.7 * x + np.sin(restart["store"])
    return x


def noisy(x, rng):
    return 0.9 * x + 0.1 * rng.normal(size=2)


def only_warning(report):
    assert len(report.warnings) == 1, report
    assert not report.ok
    assert report["warning"] == report.warnings[0]
    return report["warning"]


@pytest.mark.parametrize("method", [None, FILTER, VARIATIONAL, assim.ESMDA()], ids=str)
@pytest.mark.parametrize("model", [sound, noisy, np.sin, lambda x: np.sin(x).astype(np.float32)])
def test_a_sound_model_passes_in_few_steps(model, method):
    report = assim.check(problem(model), method)
    assert report.ok, report
    assert int(report["checked with"].split()[0]) <= 70
    assert all(f"\n{topic} " in f"\n{report}" for topic in ("model", "restarts", "noise", "time", "memory"))


def test_noise_that_is_not_from_rng():
    own = np.random.default_rng(0)
    assert "two results" in only_warning(assim.check(problem(lambda x, rng: noisy(x, own))))
    assert "another differs" in assim.check(problem(noisy))["member and rng"]
    assert "adds no spread" in assim.check(problem(lambda x, rng: noisy(x, np.random.default_rng(0))))["member and rng"]


def test_memory_outside_the_restart():
    shared, by_member = {}, {}

    def interleaves_badly(x, t, dt):
        if t == 0:
            shared.clear()
        return sound(x, shared, dt)

    def copies_badly(x, t, dt, member):
        if t == 0:
            by_member[member] = {}
        return sound(x, by_member[member], dt)

    assert "another's steps in between" in only_warning(assim.check(problem(interleaves_badly)))
    assert "from a copy" in only_warning(assim.check(problem(copies_badly)))


def test_memory_that_is_lost_between_calls():
    assert "Two short steps" in only_warning(assim.check(problem(lambda x, dt: sound(x, {}, dt))))


def test_a_model_that_ignores_dt_is_wrong_only_for_uneven_times():
    assert assim.check(problem(lambda x, dt: 0.5 * x)).ok
    assert "Two short steps" in only_warning(assim.check(problem(lambda x, dt: 0.5 * x, [0, 1, 3])))


def test_rounding_limits_the_linear_steps():
    stated = problem(lambda x: np.round(0.9 * x, 4))
    report = assim.check(stated, VARIATIONAL)
    assert report.ok
    # Rounding to q has the standard deviation q / sqrt(12), and the spread is 0.27.
    assert 1 / 3 < float(report["noise"].split()[0]) / (1e-4 / 12**0.5 / 0.27) < 3
    assert re.match(r"from 0\.0?01 to 1 ", report["linear steps"])
    assert "tau is" in only_warning(assim.check(stated, assim.LMEnKS(tau=1e-5)))


def test_curvature_limits_the_linear_steps():
    assert re.search(r"or less to 0\.0+1 ", assim.check(problem(lambda x: np.sin(100 * x)))["linear steps"])


def test_a_rough_model_is_a_fault_only_for_differences():
    stated = problem(lambda x: 0.9 * x + 0.2 * np.sin(1e13 * x))
    assert "At no step size" in assim.check(stated, VARIATIONAL)["warning"]
    assert "more digits" in assim.check(stated, VARIATIONAL).warnings[0]
    assert assim.check(stated, FILTER).ok


def test_members_that_fail_and_bounds_that_prevent_it():
    seen = []

    def fussy(x):
        seen.append(x[0])
        return np.array([x[0] + 0 * np.sqrt(x[0] - 0.99), x[1]])

    assert "of 20 members of the prior failed" in only_warning(assim.check(problem(fussy), FILTER, members=20))
    assert assim.check(problem(fussy, max_failures=0.9), FILTER, members=20).ok
    seen.clear()
    assert assim.check(problem(fussy, bounds={"x": (0.99, 2.1)}), VARIATIONAL, members=20).ok
    assert 0.99 <= min(seen) <= max(seen) <= 2.1


@pytest.mark.filterwarnings("ignore::assim.FitWarning")
@pytest.mark.parametrize("method", [FILTER, assim.ESMDA(members=5), VARIATIONAL, assim.EKF(), assim.LM()], ids=str)
def test_the_count_of_runs_is_near_a_real_runs(method):
    calls = []
    stated = problem(lambda x: calls.append(0) or x + 0.01 * np.sin(x), range(21))
    report = assim.check(stated, method)
    assert report["checked with"].startswith(f"{len(calls)} ")
    counts = [int(count) for count in re.findall(r"\d+", report["model runs"].partition(", of")[0])]
    calls.clear()
    assim.run(stated, method)
    assert 0.5 * counts[0] <= len(calls) / 20 <= 1.1 * counts[-1]


def test_calibrations_ensembles_and_one_time():
    rows = assim.Observations(pd.DataFrame({"value": [1.0, 2.0]}), std=0.1)
    calibration = partial(assim.Calibration, parameters={"a": assim.Parameter(mean=1, std=0.5)}, observations=rows)
    assert assim.check(calibration(lambda a: [a, a**2])).ok
    assert "does not respond" in only_warning(assim.check(calibration(lambda a: [1.0, 2.0])))
    assert list(assim.check(problem(sound, [0]), FILTER)) == ["memory"]
    members = assim.run(problem(sound), FILTER)["ensemble"]
    assert assim.check(problem(sound, range(4, 9), background=members, background_error=None), FILTER).ok
    with pytest.raises(assim.InputError, match="can't move"):
        assim.check(problem(sound), assim.EKF())


def test_bmi_instances_that_share_their_state():
    class Model:
        def initialize(self, config_file):
            self.x, self.day = np.zeros(2), 0
            self.store = self.shared if hasattr(self, "shared") else {}
            self.store.clear()
            alive.add(self)

        def update(self):
            self.x[:], self.day = sound(self.x, self.store, 1), self.day + 1

        def finalize(self):
            alive.remove(self)

        def get_value_ptr(self, name):
            return self.x

        def get_current_time(self):
            return self.day

    alive, stated = set(), problem(assim.models.BMI(Model, process=False))
    report = assim.check(stated, FILTER)
    assert report.ok
    assert "no checkpoints" in report["note"]
    Model.shared = {}
    assert "process=False" in only_warning(assim.check(stated, FILTER))
    assert not alive


def test_a_program_from_the_command_line(command):
    status, out, _ = command("check", "external_lorenz63", "--members", "1", "--no-differences")
    assert status == 0
    assert {"model", "restarts", "steps", "time", "memory", "status"} <= {line[:17].strip() for line in out.split("\n")}
    assert "warning" not in out
