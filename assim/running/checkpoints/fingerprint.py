"""What a run depends on, in a few numbers, to notice a change before resuming it."""

import dis
import hashlib
import inspect
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from types import CodeType
from typing import Any

import numpy as np

from assim.covariance.roots import Root
from assim.errors import InputError, RunError
from assim.methods.base import Method
from assim.problem.assembly import Assembled
from assim.problem.system import System
from assim.state.member_files import MemberFiles
from assim.state.times import to_numbers
from assim.support.arrays import Array

Fingerprint = dict[str, Any]

# The version of the rules by which problems are set up, draws addressed and steps chosen. The first release has none.
RULES = {"rules": 2}

# Another processor rounds differently, which a model may magnify.
CODE = ("the model", "the observation operator")
_NOISY_STEPS = 3
_NOISE_ALLOWED = 10.0


def _digest(values: Array | None) -> dict[str, Any] | None:
    if values is None:
        return None
    flat, sums = np.ravel(values), np.zeros(2)
    for start in range(0, len(flat), 2**20):
        part = np.nan_to_num(flat[start : start + 2**20].astype(float), nan=0.5, posinf=0.25, neginf=-0.25)
        sums += part @ np.cos(start + np.arange(len(part))), part @ part
    return {"shape": list(np.shape(values)), "probe": sums[0], "norm": float(np.sqrt(sums[1]))}


def of_file(path: Path) -> str:
    """A file's content, or a folder's names and sizes."""
    try:
        if path.is_dir():
            listing = sorted(
                (str(entry.relative_to(path)), entry.stat().st_size) for entry in path.rglob("*") if entry.is_file()
            )
            return f"sha256 {hashlib.sha256(repr(listing).encode()).hexdigest()}"
        with path.open("rb") as file:
            return f"sha256 {hashlib.file_digest(file, 'sha256').hexdigest()}"
    except OSError as error:
        return f"sha256 of nothing: {error.strerror}"


def _of_root(root: Root | None, size: int) -> dict[str, Any] | None:
    return _digest(root.apply(np.sin(1.0 + np.arange(size)))) if root else None


def began_in_first_release(stored: Mapping[str, Any] | None) -> bool:
    """Such a run is compared on the marks that it stored, and finishes by the rules that it began with."""
    return stored is not None and not RULES.keys() <= stored.keys()


def _by_field(system: System, vector: Array | None) -> dict[str, Any] | None:
    """A large field would hide a change in a small one."""
    return None if vector is None else {name: _digest(vector[own.span]) for name, own in system.layout.fields.items()}


def of_code(system: System, first_release: bool = False) -> Fingerprint:
    """What the model and the observation operator make of one state. This runs on a worker."""
    state = system.background * (1 + 1e-3 * np.cos(np.arange(system.layout.size))) + 1e-6
    member, last = None, len(system.times) - 1
    if system.bounds and not first_release:  # As a member, it stays within them between the model's calls too.
        state, member = system.bounds.clip(state, range(len(state))), 0
    first = int(next(iter(system.observed_times()), 0))
    batch = system.batches[first]
    try:
        if first_release or not last:
            model = _digest(system.advance(state[None], 1, member) if last else None)
        else:  # No restart of a later time is at hand.
            later = () if system.memories or system.model.timeless else ((last + 1) // 2, last)
            model = _of_steps(system, lambda k: system.advance(state[None], k, member)[0], sorted({1, *later}))
        seen = system.observe(state[None], batch, first) if batch else None
    except RunError:  # The run itself will say so, with the member.
        return {}
    return {"the model": model, "the observation operator": _digest(seen)}


def _of_steps(system: System, step: Callable[[int], Array], times: list[int]) -> dict[str, Any]:
    """With each field's `noise`: how far the model's answers to one input lie apart."""
    answers = [step(1), step(1)]
    answers += [step(1) for _ in range(0 if np.array_equal(answers[0], answers[1]) else _NOISY_STEPS)]
    marks = {}
    for k in times:
        moved = answers[0] if k == 1 else step(k)
        for name, field in system.layout.fields.items():
            noise = float(np.linalg.norm(np.ptp([own[field.span] for own in answers], axis=0)))
            marks[f"{name} at {k}"] = (_digest(moved[field.span]) or {}) | {"noise": noise}
    return marks


def of_method(method: Method) -> Fingerprint:
    # Defaults are left out, so that a later release's new setting is no change.
    settings = json.loads(method.model_dump_json(exclude_defaults=True))
    marks = {f"method.{key}": value for key, value in {"name": method.name, **settings}.items()}
    if source := "".join(map(_source_of, method.own_classes())):
        marks["the method's code"] = f"sha256 {hashlib.sha256(source.encode()).hexdigest()}"
    return marks


def _source_of(kind: type) -> str:
    """That of the class's functions, with the functions and the plain constants of their own file that they use."""
    waiting, texts = [member for member in vars(kind).values() if inspect.isfunction(member)], []
    seen = set(waiting)
    for function in waiting:
        try:
            texts.append(inspect.getsource(function))
        except OSError:  # It was made by exec.
            code = function.__code__
            constants = [value for value in code.co_consts if isinstance(value, int | float | str)]
            texts.append(f"{code.co_code.hex()} {constants} {code.co_names}")
        for name in sorted(_global_names(function.__code__)):
            value = function.__globals__.get(name)
            if inspect.isfunction(value) and value.__module__ == function.__module__ and value not in seen:
                seen.add(value)
                waiting.append(value)
            elif isinstance(value, int | float | str):
                texts.append(f"{name} = {value!r}")
    return "".join(texts)


def _global_names(code: CodeType) -> set[str]:
    own = {step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"}
    return own.union(*(_global_names(inner) for inner in code.co_consts if isinstance(inner, CodeType)))


def _of_background(problem: Assembled) -> Any:
    if isinstance(members := problem.members, MemberFiles):
        return [of_file(path) for path in dict.fromkeys(place.path for place in members.places)]
    return _digest(problem.system.background if members is None else members)


def of_problem(problem: Assembled) -> Fingerprint:
    system, rows = problem.system, problem.rows
    columns = [rows.source.values, rows.std, rows.flags, rows.time_index]
    places = system.places.select_dtypes("number").to_numpy(float, na_value=np.nan)
    marks: Fingerprint = {}
    for path in dict.fromkeys(system.model.files()):
        key = f"the model's file {path.name}"  # Members' first restarts may share a name.
        marks[key] = marks.get(key, "") + of_file(path)
    if system.bounds:
        marks["the bounds"] = repr(system.bounds.limits)
    if system.transforms:
        marks["the transforms"] = repr(system.transforms.scales)
    if system.valid:
        marks["the valid ranges"] = repr(system.valid.limits)
    if any(system.memories):
        marks["the restarts and carried fields"] = hashlib.sha256(b"".join(system.memories)).hexdigest()
    if spans := rows.spans:
        marks["the observations' intervals"] = _digest(np.concatenate([spans.rows, spans.first, spans.weights.data]))
    if (errors := system.model_error) and not errors.constant:
        sizes = np.array([root.variance().sum() for root in errors.roots])
        marks["the model error in time"] = _digest(sizes[errors.choices] * errors.weights**2)
    for total in system.totals:
        marks[f"the conserved total of {total.name}"] = _digest(total.weights)
    for limits in system.constraints:
        probe = system.background + np.cos(np.arange(len(system.times)))[:, None] * 1e-3
        marks[f"the {limits.name}"] = _digest(limits.excess(probe))
    if not problem.first_release:
        marks |= _finer_marks(problem)
    return marks | {
        "the times": _digest(np.r_[to_numbers(system.times.values[:1]) % 1e6, system.times.lengths]),
        "the fields": {name: list(field.shape) for name, field in system.layout.fields.items()},
        "the background": _of_background(problem),
        "the background error": _of_root(system.background_error, system.layout.size),
        "the model error": _of_root(errors.roots[0] if errors else None, system.layout.size),
        "the observations": _digest(np.array(columns)),
        "the observations' places": _digest(places),
        "the truth": _digest(problem.truth),
    }


def _finer_marks(problem: Assembled) -> Fingerprint:
    """Those that the first release did not take."""
    system, marks = problem.system, dict[str, Any]()
    if problem.rows.source.covariance is not None:
        batches = filter(None, map(system.batches.__getitem__, system.observed_times().tolist()))
        whitened = [batch.error.whiten(np.cos(np.arange(len(batch.rows)))) for batch in batches]
        marks["the observations' covariance"] = _digest(np.concatenate([np.zeros(0), *whitened]))
    if len(system.layout.fields) > 1:
        probe, later = np.sin(1.0 + np.arange(system.layout.size)), system.model_error
        roots = {"background error": system.background_error, "model error": later.roots[0] if later else None}
        marks["the background of a field"] = _by_field(system, system.background)
        for name, root in roots.items():
            marks[f"the {name} of a field"] = _by_field(system, root.apply(probe) if root else None)
    return marks


def _same(key: str, before: Any, now: Any) -> bool:
    if not isinstance(before, dict) or not isinstance(now, dict):
        return bool(before == now)
    if not all(isinstance(value.get("probe"), float) for value in (before, now)):
        return before.keys() == now.keys() and all(_same(key, before[part], now[part]) for part in before)
    noise = max(before.get("noise", 0.0), now.get("noise", 0.0))
    slack = (1e-6 if key in CODE else 1e-11) * before["norm"] + _NOISE_ALLOWED * noise
    return before["shape"] == now["shape"] and all(abs(before[part] - now[part]) <= slack for part in ("probe", "norm"))


def require_unchanged(stored: Mapping[str, Any], current: Mapping[str, Any], what: object) -> None:
    """Settings are named where they explain a change, and else the parts of the problem."""
    current = json.loads(json.dumps(current))
    changed = [key for key in {**stored, **current} if not _same(key, stored.get(key), current.get(key))]

    def described(key: str) -> str:
        before, now = (json.dumps(side[key]) if key in side else "not set" for side in (stored, current))
        return f"the content of {key}" if "sha256" in before + now else f"{key} (was {before}, now {now})"

    if changed:
        named = [described(key) for key in changed if not key.startswith("the ")] or changed
        raise InputError(
            f"{what} can't be resumed, since this has changed: {'; '.join(named)}. "
            "Change it back, choose another output, or start again with --overwrite."
        )
