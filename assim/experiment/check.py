"""Trying an experiment without running it."""

import time

import numpy as np

from assim.errors import InputError
from assim.methods.base import Method
from assim.problem.assembly import Assembled
from assim.problem.system import System
from assim.running.recorder import result_bytes


def check(problem: Assembled, method: Method) -> dict[str, str]:
    """Try the model and the observation operator, and say what a run would take. Faults raise errors."""
    system = method.prepare(problem)
    state, findings = _within_bounds(system, system.background[None]), {}
    member = 0 if system.bounds else None  # A member stays within them between the model's calls too.
    if len(system.times) > 1:
        first = system.advance(state, 1, member)
        start = time.perf_counter()
        second = system.advance(state, 1, member)
        findings["model"] = f"{time.perf_counter() - start:.2g} s for one member and cycle"
        if not np.array_equal(first, second):
            findings["warning"] = "The model gives two results for one state. Runs won't repeat, and 4DVAR will fail."
        else:
            _require_independent_members(problem, first, member)
    for k, batch in enumerate(system.batches):
        if batch:
            system.observe(state, batch, k)
    remarks = {"note": problem.notes, "warning": [findings.get("warning", ""), *problem.warnings]}
    findings |= {name: " ".join(sentences).strip() for name, sentences in remarks.items() if any(sentences)}
    findings["memory"] = f"about {_size(method.memory(problem))} to run, and {_size(result_bytes(problem))} of results"
    return findings


def _require_independent_members(problem: Assembled, alone: np.ndarray, member: int | None) -> None:
    system = problem.system
    together = system.advance(
        _within_bounds(system, np.array([system.background, system.background * 1.001])), 1, member
    )
    if not np.allclose(together[0], alone[0], rtol=1e-5, atol=1e-6 * np.abs(alone).max()):
        raise InputError("The model's result for one member depends on the others. Members lie along the first axis.")


def _within_bounds(system: System, states: np.ndarray) -> np.ndarray:
    return system.bounds.clip(states, range(states.shape[1])) if system.bounds else states


def _size(count: int) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{max(count / 1e6, 0.1):.1f} MB"
