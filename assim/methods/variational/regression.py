"""Each interval's sparse Jacobian, regressed row by row from perturbed runs.

Element i of the response is fitted on the perturbations of the few elements that the model ties it to. This is the
local ensemble tangent linear model.
"""

import operator
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from assim.engine.base import Handle
from assim.engine.exchange import as_slice
from assim.engine.held import Pieces
from assim.errors import RunError
from assim.linalg.row_regression import best_ridge, regress_rows
from assim.methods.base import Context
from assim.methods.failures import naming_the_option
from assim.methods.variational.neighbours import Slots, source_tables
from assim.methods.variational.point import Subproblem
from assim.methods.variational.trajectory import Linearized
from assim.problem.system import System
from assim.support.arrays import Array
from assim.support.random import Stream

_VALUES_A_TASK = 2**22
_ROOM = 6.0
_LEAST_RIDGE = 1e-9


class Samples(NamedTuple):
    """Perturbations (N, n) before an interval, and the responses after it."""

    inputs: Array
    outputs: Array


@dataclass(frozen=True)
class MatrixStep:
    matrix: sparse.csr_array | Array

    def forward(self, rows: Array) -> Array:
        return np.asarray(self.matrix @ rows.T).T

    def backward(self, rows: Array) -> Array:
        return np.asarray(self.matrix.T @ rows.T).T


@dataclass(frozen=True)
class Pattern:
    """The elements that each element depends on. Coefficients are one flat array, in the order of the `tables`.

    With no slots, each may depend on all. Every element then has a run of its own, and the coefficients are the matrix.
    """

    slots: list[Slots]
    tables: list[Array]
    scale: Array  # (n,), by which elements are perturbed

    @classmethod
    def of(cls, system: System, slots: list[Slots], scale: Array) -> "Pattern":
        return cls(slots, source_tables(system.layout, slots) if slots else [], scale)

    def perturbations(self, stream: Stream, rows: range) -> Array:
        if self.slots:
            return stream.normal(rows, len(self.scale)) * self.scale
        return (np.flatnonzero(self.scale)[as_slice(rows), None] == np.arange(len(self.scale))) * self.scale

    def fit(self, samples: Samples, before: Array | None) -> Array:
        """What the pattern leaves out is noise. Where that exceeds the change since `before`, fits are averaged."""
        units = np.append(np.where(self.scale > 0, self.scale, 1.0), 1.0)
        if not self.slots:
            return samples.outputs.T @ (samples.inputs / units[:-1] / units[:-1])
        inputs = np.zeros((len(units), len(samples.inputs)))
        np.divide(samples.inputs.T, units[:-1, None], out=inputs[:-1])
        fitted, row, entry = np.zeros(sum(table.size for table in self.tables)), 0, 0
        for table, slots in zip(self.tables, self.slots, strict=True):
            rows, entries = slice(row, row := row + len(table)), slice(entry, entry := entry + table.size)
            if not table.size:
                continue
            # In these units, a row's coefficients are as large as the slots' energy says.
            factors = units[rows, None] / units[table]
            known = np.zeros(table.shape) if before is None else before[entries].reshape(table.shape) / factors
            given = inputs, table, samples.outputs[:, rows].T / units[rows, None], _prior(slots), known
            ridge = best_ridge(*given) if len(samples.inputs) < 3 * table.shape[1] else _LEAST_RIDGE
            fitted[entries] = (regress_rows(*given, ridge) * factors).ravel()
        return fitted

    def steps(self, coefficients: list[Array]) -> list[MatrixStep]:
        if not self.slots:
            return list(map(MatrixStep, coefficients))
        size = len(self.scale)
        # A masked cell has no coefficient, so any column serves for it.
        columns = np.minimum(np.concatenate([table.ravel() for table in self.tables]), np.int32(size - 1))
        widths = np.concatenate([np.full(len(table), table.shape[1]) for table in self.tables])
        starts = np.append(0, np.cumsum(widths)).astype(np.int32 if len(columns) < 2**31 else np.int64)
        return [MatrixStep(sparse.csr_array((own, columns, starts), (size, size))) for own in coefficients]


def _prior(slots: Slots) -> Array:
    """A few probes give only a rough energy, so this is flatter."""
    return np.sqrt(slots.energy)


def perturbed_step(
    system: System, pattern: Pattern, start: Array, tau: float, stream: Stream, k: int, rows: range
) -> Array:
    """The model's step to time k, for these `rows` of the perturbations of `start`."""
    return _advanced(system, start + tau * pattern.perturbations(stream.at(k), rows), k, rows.start)


def _advanced(system: System, states: Array, k: int, first: int | None) -> Array:
    try:
        return system.advance(states, k, first)
    except RunError as error:
        raise naming_the_option(error, system) from error.__cause__


def _perturb_intervals(
    problem: Linearized, pattern: Pattern, stream: Stream, times: range, rows: range
) -> list[Samples]:
    system, about, found = problem.system, problem.about, []
    for k in times:
        inputs, start, end = pattern.perturbations(stream.at(k), rows), about.states[k - 1], about.forecasts[k]
        if system.bounds:  # A run that is clipped would give no derivative.
            start = system.with_room(start, _ROOM * problem.tau * pattern.scale)
            end = _advanced(system, start[None], k, None)[0]
        moved = _advanced(system, start + problem.tau * inputs, k, rows.start)
        found.append(Samples(inputs, (moved - end) / problem.tau))
    return found


def _differenced(problem: Linearized, pattern: Pattern, stream: Stream, k: int, moved: list[Array]) -> list[Samples]:
    """From each run's `perturbed_step`."""
    inputs = pattern.perturbations(stream.at(k), range(len(moved)))
    return [Samples(inputs, (np.vstack(moved) - problem.about.forecasts[k]) / problem.tau)]


def samples_along(system: System, controls: list[Array], path: Array) -> list[Samples]:
    """Each interval's, from the increments `path` (K, N, n) of runs with these increments of the `controls`."""
    added = [root.colour(controls[k]) if (root := system.error(k)) else 0.0 for k in range(len(path))]
    return [Samples(path[k - 1], path[k] - added[k]) for k in range(1, len(path))]


def _fit(pattern: Pattern, blocks: list[list[Samples]], before: list[Array]) -> list[Array]:
    fitted = []
    for number, parts in enumerate(zip(*blocks, strict=True)):
        samples = parts[0] if len(parts) == 1 else Samples(*map(np.vstack, zip(*parts, strict=True)))
        fitted.append(pattern.fit(samples, before[number] if number < len(before) else None))
    return fitted


def _groups(context: Context, members: int) -> list[range]:
    """The intervals, by the time that they lead to, that one task fits."""
    count = len(context.system.times) - 1
    height = min(max(_VALUES_A_TASK // (members * context.system.layout.size), 1), -(-count // context.engine.lanes))
    return [range(start + 1, min(start + height, count) + 1) for start in range(0, count, height)]


def _fitted(
    context: Context, pattern: Handle, blocks: list[Handle], before: Pieces | None, times: range
) -> list[Handle]:
    engine, lane = context.engine, times.start // len(times)
    known = before.parts[times.start - 1 : times.stop - 1] if before else []
    task = engine.submit(_fit, pattern, blocks, known, lane=lane)
    return [engine.derive(0, operator.getitem, task, number) for number in range(len(times))]


def start_steps(
    context: Context,
    pattern: Handle,
    start: Handle,
    tau: float,
    stream: Stream,
    k: int,
    count: int,
    lanes: range | None,
) -> list[Handle]:
    """Each of `count` runs' `perturbed_step`, as a task of its own."""
    rows = (range(number, number + 1) for number in range(count))
    return [context.task(perturbed_step, pattern, start, tau, stream, k, own, lane=lanes) for own in rows]


def fit_by_interval(
    problem: Subproblem,
    pattern: Handle,
    before: Pieces | None,
    members: int,
    stream: Stream,
    begun: Mapping[int, list[Handle]],
) -> Pieces:
    """From white perturbations of each interval's own start, so that no run waits for another.

    The steps to some times may have `begun`.
    """
    context, space, about = problem.context, problem.space, problem.about
    engine, parts = context.engine, []
    if begun or (not context.system.bounds and context.pace.is_costly(members)):
        steps = {
            k: begun.get(k) or start_steps(context, pattern, about.state(k - 1), problem.tau, stream, k, members, None)
            for k in range(1, about.times)
        }
        for k, moved in steps.items():
            samples = engine.derive(0, _differenced, space, pattern, stream, k, moved)
            parts += _fitted(context, pattern, [samples], before, range(k, k + 1))
        context.tally.steps += len(steps) * members
        return Pieces(engine, parts)
    for number, times in enumerate(groups := _groups(context, members)):
        whole = len(groups) % engine.lanes == 0  # Each lane then has whole intervals, and equally many.
        blocks = [
            engine.submit(_perturb_intervals, space, pattern, stream, times, rows, lane=number + lane)
            for lane, rows in enumerate([range(members)] if whole else engine.split(members))
        ]
        context.tally.steps += len(times) * (members + len(blocks) * bool(context.system.bounds))
        parts += _fitted(context, pattern, blocks, before, times)
    return Pieces(engine, parts)


def fit_to_runs(context: Context, pattern: Handle, runs: list[Handle], before: Pieces | None, members: int) -> Pieces:
    """From blocks of `runs` through the whole window, each a list of every interval's `Samples`."""
    engine, parts = context.engine, []
    for times in _groups(context, members):
        own = slice(times.start - 1, times.stop - 1)
        blocks = [engine.submit(operator.getitem, block, own, lane=lane) for lane, block in enumerate(runs)]
        parts += _fitted(context, pattern, blocks, before, times)
    return Pieces(engine, parts)
