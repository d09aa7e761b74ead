"""A run that a test can slow down or hold, and the means to watch it in a real queue."""

import json
import os
import subprocess
import time
import uuid
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import assim

AWKWARD = 'it\'s a "$(touch owned)" `touch owned`; 100%j'
needs_slurm = pytest.mark.skipif(not os.environ.get("ASSIM_TEST_SLURM"), reason="Run it under '.ci/slurm run'.")

MODEL = """
import os
import socket
import time
from pathlib import Path

import numpy as np


def step(x):
    if "ASSIM_CORES" in os.environ:
        Path(f"seen-on-{socket.gethostname()}").touch()
    while Path("hold").exists():
        Path("held").touch()
        time.sleep(0.1)
    time.sleep(float(Path("seconds").read_text() or 0))
    return x + 0.3 * np.sin(np.roll(x, 1))
"""
EXPERIMENT = """
[model]
name = "ring.py:step"
[time]
cycles = 400
step = 1
[truth]
initial = [1.0, 2.0, 3.0]
[background]
std = 0.5
[model_error]
std = 0.2
[observations]
std = 0.3
[method]
name = "etkf"
members = 12
"""


def until(condition):
    """The condition's value, once it is true."""
    deadline = time.monotonic() + 300
    while not (value := condition()):
        assert time.monotonic() < deadline, [path.read_text()[-3000:] for path in Path().rglob("*.log")]
        time.sleep(0.3)
    return value


def output_of(*command):
    return subprocess.check_output(command, text=True)


class Run:
    """In the working folder. Its jobs have a name of their own, so tests can share a queue."""

    def __init__(self, command, settings=None, **cluster):
        self.command, self.name, self.settings = command, f"t{uuid.uuid4().hex[:8]}", settings or {}
        usual = {"scheduler": "slurm", "workers": 1, "memory": "1GB", "walltime": "00:10:00", "driver_memory": "1GB"}
        Path("c.yaml").write_text(json.dumps(usual | {"name": self.name, "wait": 200} | cluster))
        Path("ring.py").write_text(MODEL)
        Path("ring.toml").write_text(EXPERIMENT)
        Path("seconds").write_text("0.05")

    def line(self, *more):
        settings = [f"--set={key}={value}" for key, value in self.settings.items()]
        return ["submit", "ring.toml", "--cluster=c.yaml", "--checkpoint-every=1", *settings, *more]

    def ask(self, *line):
        status, out, err = self.command(*line, "--json")
        assert status == 0, err
        return json.loads(out)

    def submit(self, *more):
        return self.ask(*self.line(*more))["job"]

    def status(self):
        return self.ask("status", "ring.nc")

    def log(self):
        return Path("ring.run/logs/driver.log").read_text()

    def saved_steps(self):
        manifest = Path("ring.nc.checkpoint/checkpoint.json")
        return json.loads(manifest.read_text())["done"] if manifest.exists() else 0

    def progress(self):
        before = self.saved_steps()
        until(lambda: self.saved_steps() > before)

    def hold(self):
        Path("hold").touch()
        until(Path("held").exists)

    def slurm_jobs(self, role=None, show="%i", states="PD,R,CG"):
        names = ",".join(f"{self.name}-{own}" for own in ([role] if role else ["driver", "worker"]))
        return output_of("squeue", "-h", "-r", f"--name={names}", f"--format={show}", f"--states={states}").split()

    def wait_for_the_end(self):
        until(lambda: not self.slurm_jobs())
        assert not list(Path().rglob("keys-*"))

    def hurry(self):
        Path("seconds").write_text("")
        Path("hold").unlink(missing_ok=True)

    def assert_undisturbed(self, atol=1e-8):
        assert self.status()["status"] == "finished", self.log()
        expected = assim.Experiment("ring.toml", self.settings).run()["analysis"]["x"]
        with assim.open_result("ring.nc") as result:
            assert_allclose(result["analysis"]["x"], expected, atol=atol, rtol=0)
            return float(abs(result["analysis"]["x"] - expected).max())
