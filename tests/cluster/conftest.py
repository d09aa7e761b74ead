import os

import pytest


class Commands:
    """Stands in for a queue's programs."""

    def __init__(self, folder):
        self._folder = folder

    def set(self, name, script=""):
        (self._folder / name).write_text(f'#!/bin/sh\ncd "${{0%/*}}"\necho "$*" >> {name}.calls\n{script}\n')
        (self._folder / name).chmod(0o755)

    def fail(self, name, complaint="Socket timed out on send/recv operation"):
        self.set(name, f"echo '{complaint}' >&2; exit 1")

    def number_jobs(self, suffix=""):
        self.set("sbatch", f'n=$(wc -l < sbatch.calls); cat > script$n; echo "Submitted batch job $n{suffix}"')

    def calls(self, name):
        path = self._folder / f"{name}.calls"
        return path.read_text().splitlines() if path.exists() else []

    def script(self, number):
        return (self._folder / f"script{number}").read_text()


@pytest.fixture
def fake(tmp_path_factory, monkeypatch):
    """A Slurm that takes jobs, numbers them from 1, and lists none."""
    folder = tmp_path_factory.mktemp("queue")
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
    commands = Commands(folder)
    commands.number_jobs()
    commands.set("squeue")
    commands.set("scancel")
    return commands
