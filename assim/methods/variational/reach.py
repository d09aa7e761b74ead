"""How far the model reaches, found by moving one element at a time."""

from collections.abc import Sequence

import numpy as np

from assim.covariance.roots import NOWHERE
from assim.engine.base import Handle
from assim.engine.exchange import as_slice
from assim.errors import ClusterError, InputError, RunError
from assim.methods.base import Context
from assim.methods.ensemble.local import observation_positions, taper_for
from assim.methods.precision import Precision
from assim.methods.variational.neighbours import Pair, Slots
from assim.methods.variational.point import Subproblem
from assim.methods.variational.responses import Room, responses_to, unit_steps
from assim.methods.variational.trajectory import Linearized
from assim.problem.system import System
from assim.support.arrays import Array
from assim.support.random import Stream

_STRONGEST = 8000  # responses that a probe reports
_RADIUS_PROBES = 4
_WITHIN = 0.9  # of the rows' squared response

Probe = tuple[int, Array, Array]  # the element that moved, and those that responded by how much


def _probe(
    problem: Linearized, scale: Array, noise: Array, rows: range, moves: Sequence[tuple[int, int]]
) -> list[Probe]:
    """For `moves` of one element before one time. Responses are in units of the errors, and clear of the `noise`."""
    system, about, found = problem.system, problem.about, []
    for element, k in moves:
        state = about.states[k - 1].copy()
        below = system.with_room(state, 2 * problem.tau * scale)[element] < state[element]
        state[element] += (-1 if below else 1) * problem.tau * scale[element]
        change = np.abs(system.advance(state[None], k)[0] - about.forecasts[k])
        response = np.where(change > 8 * noise, change, 0) / (problem.tau * np.where(scale > 0, scale, np.inf))
        responding = np.flatnonzero(response > 1e-5)
        responding = responding[np.argsort(-response[responding], kind="stable")[:_STRONGEST]]
        found.append((element, responding, response[responding]))
    return found


def _slots(system: System, blocks: list[list[Probe]], most: int, left_out: float) -> list[Slots]:
    fields, slots = list(system.layout.fields.values()), []
    for target in fields:
        parts = []
        for number, source in enumerate(fields):
            own = [
                (element - source.span.start, responding[inside] - target.span.start, response[inside])
                for block in blocks
                for element, responding, response in block
                if source.span.start <= element < source.span.stop
                for inside in [(target.span.start <= responding) & (responding < target.span.stop)]
            ]
            energy = Pair(system.layout, target, source).energy(own).ravel()
            parts.append((np.full(len(places := np.flatnonzero(energy)), number), places, energy[places]))
        whole = Slots(*map(np.concatenate, zip(*parts, strict=True)))
        order = np.argsort(-whole.energy, kind="stable")
        needed = np.cumsum(whole.energy[order[::-1]])[::-1] > left_out * whole.energy.sum()
        slots.append(Slots(*(part[np.sort(order[needed][:most])] for part in whole)))
    return slots


def _moves(system: System, scale: Array, stream: Stream, count: int) -> list[tuple[int, int]]:
    rng, moves = stream.generator(), list[tuple[int, int]]()
    for field in system.layout.fields.values():
        movable = field.span.start + np.flatnonzero(scale[field.span])
        elements = rng.choice(movable, min(count, len(movable)), replace=False).tolist()
        # No restart of a later time is at hand.
        times = np.linspace(1, 1 if system.memories else len(system.times) - 1, len(elements)).round().astype(int)
        moves += zip(elements, times.tolist(), strict=True)
    return moves


def _noise(problem: Linearized, precision: Precision) -> Array:
    return precision.model_noise(np.abs(problem.about.forecasts).max(axis=0))


def probed_slots(
    context: Context, problem: Subproblem, scale: Handle, precision: Handle, count: int, most: int, left_out: float
) -> list[Slots] | None:
    """Those that hold all but the part `left_out` of each field's squared response, or the `most` strongest.

    It takes `count` steps of the model for each field. None if the model fails.
    """
    engine, moves = context.engine, context.call(_moves, scale, context.stream.at("probes", count), count)
    context.tally.steps += len(moves)
    noise, blocks = engine.submit(_noise, problem.space, precision), engine.split(len(moves))
    parts = [tuple(moves[as_slice(block)]) for block in blocks]
    try:
        tasks = context.pace.map(_probe, len(moves), problem.space, scale, noise, blocks=[parts])
        return context.call(_slots, tasks, most, left_out)
    except ClusterError:
        raise
    except RunError:  # It may need its fields to be smooth.
        return None


def _distances(system: System, controls: Array) -> Array | None:
    """From each of these of the first time's `controls` to each row (r, m), where all that is known."""
    root = system.background_error
    try:
        taper = taper_for(system, np.inf, None)
        frame, rows = taper.frame, observation_positions(system, taper, None)
    except InputError:
        return None
    assert root
    apart = np.abs(frame.embed(frame.of_cells(root.cells(system.layout.cells)[controls]))[:, None] - frame.embed(rows))
    apart = np.where(frame.periods > 0, np.minimum(apart, frame.periods - apart), apart)
    return frame.distance(np.linalg.norm(apart, axis=-1))


def unplaced_count(system: System) -> int:
    """How many controls act at no cell, as those of a low-rank covariance, or at one that is a plain number."""
    roots, numbers = (
        map(system.error, range(len(system.times))),
        [f.first_cell for f in system.layout.fields.values() if not f.dims],
    )
    return sum(int(np.isin(root.cells(system.layout.cells), [NOWHERE, *numbers]).sum()) for root in roots if root)


def _placed_controls(system: System, stream: Stream, members: int) -> Array:
    """A few of the first time's. There are none if the errors can't be localized."""
    if not system.background_error or unplaced_count(system) > members // 4:
        return np.zeros(0, int)
    placed = np.flatnonzero(system.background_error.cells(system.layout.cells) != NOWHERE)
    return stream.generator().permutation(placed)[:_RADIUS_PROBES]


def probed_radius(context: Context, problem: Subproblem, members: int) -> float | None:
    """The distance within which the rows feel most of a first error. None if the errors can't be localized."""
    chosen = context.call(_placed_controls, context.stream.at("radius"), members)
    if not len(chosen) or (distances := context.call(_distances, chosen)) is None or not np.isfinite(distances).any():
        return None
    found = responses_to(context, problem.space, context.task(unit_steps, chosen), len(chosen), Room.none())
    energy = np.where(np.isfinite(distances), found.observed**2, 0)
    sums = energy.sum(axis=1, keepdims=True)
    order = np.argsort(distances, axis=None)
    reached = np.cumsum((energy / np.where(sums > 0, sums, 1)).ravel()[order])
    apart = distances[distances > 0]
    if not reached[-1] or not len(apart):
        return None
    return float(max(distances.ravel()[order[np.searchsorted(reached, _WITHIN * reached[-1])]], apart.min()))
