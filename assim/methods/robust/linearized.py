"""A system as a chain: exactly where it is linear, and else by its Jacobians along a trajectory."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from assim.engine.exchange import as_slice
from assim.linalg.banded import Chain
from assim.linalg.differences import directional_derivatives
from assim.methods.base import Context
from assim.methods.kalman.extended import sensitivity_of
from assim.methods.precision import Precision
from assim.observations.batches import Batches
from assim.problem.constraints import Limits
from assim.problem.system import System
from assim.support.arrays import Array


class Rows(NamedTuple):
    """Residuals h x_k - target."""

    rows: Array  # (m, n)
    times: Array
    targets: Array


def used_batches(system: System) -> Batches:
    assert isinstance(system.batches, Batches)
    return system.batches


def inequalities(system: System) -> list[Limits]:
    bounds = [Limits.of_bounds(system.bounds, len(system.times), system.layout.size)] if system.bounds else []
    return [*bounds, *system.constraints]


def is_linear(system: System) -> bool:
    stepping = len(system.times) == 1 or system.model.affine() is not None
    return stepping and used_batches(system).linear and all(limits.linear for limits in system.constraints)


def typical_changes(system: System) -> Array:
    """(n,), for finite differences."""
    return np.where(system.error_scale > 0, system.error_scale, 1.0)


def _jacobians(system: System, states: Array, first: int, reach: Array) -> tuple[Array, Array]:
    """G and c of the steps that leave `states`, the first of which belongs to time `first`."""
    scales, size = typical_changes(system), states.shape[1]
    directions = np.diag(scales)
    if system.model.tangent(states[0], directions[:1], system.times.interval(first + 1)) is None:

        def advance(rows: Array) -> Array:
            return system.advance_each(rows.reshape(-1, size, size), first + 1).reshape(rows.shape)

        changes = directional_derivatives(advance, states.repeat(size, 0), np.tile(directions, (len(states), 1)), reach)
    else:
        changes = np.array([system.tangent(directions, state, k, reach) for k, state in enumerate(states, first + 1)])
    slopes = changes.reshape(-1, size, size).mT / scales
    return slopes, system.advance_each(states[:, None], first + 1)[:, 0] - np.einsum("kij,kj->ki", slopes, states)


def _repeated_steps(matrix: Any, offset: Array, counts: Array) -> tuple[Array, Array, Array]:
    """`_steps` for intervals that each take x to M x + b, `counts` times. There is a kind for each count.

    For M (n, n) and b (n,), [[G, c], [0, 1]] = [[M, b], [0, 1]]^count.
    """
    augmented = np.block([[sparse.csr_array(matrix).toarray(), offset[:, None]], [np.zeros(len(offset)), 1]])
    distinct = np.unique(counts) if np.ptp(counts) else counts[:1]
    powers = np.array([np.linalg.matrix_power(augmented, count) for count in distinct])
    return np.searchsorted(distinct, counts), powers[:, :-1, :-1], powers[:, :-1, -1]


def _steps(context: Context, states: Array, precision: Precision) -> tuple[Array, Array, Array]:
    """Each interval's kind, and each kind's G and c."""
    system, engine, size = context.system, context.engine, states.shape[1]
    if len(states) == 1:
        return np.zeros(0, int), np.zeros((0, size, size)), np.zeros((0, size))
    affine = system.model.affine()
    if affine:
        return _repeated_steps(*affine)
    largest = np.abs(states).max(axis=0)
    reach = precision.model_reach(system, largest, largest, typical_changes(system)[None])
    tasks = [
        engine.submit(_jacobians, context.shared, states[as_slice(part)], part.start, reach, lane=lane)
        for lane, part in enumerate(engine.split(len(states) - 1))
    ]
    transitions, offsets = map(np.concatenate, zip(*engine.fetch(tasks), strict=True))
    return np.arange(len(offsets)), transitions, offsets


def observed_rows(system: System, states: Array, precision: Precision) -> Rows:
    """Whitened, in the order of the batches."""
    batches = used_batches(system)
    if whole := batches.together():
        rows = whole.operator.matrix_for(states.shape[1]).toarray()
        return Rows(whole.error.whiten(rows.T).T, batches.time_index, whole.error.whiten(whole.values))
    scales, parts, targets = typical_changes(system), [np.zeros((0, states.shape[1]))], [np.zeros(0)]
    for k in np.unique(batches.time_index).tolist():
        parts.append(sensitivity_of(system, np.diag(scales), states[k], k, precision).T / scales)
        targets.append(system.innovations(states[k : k + 1], k)[0] + parts[-1] @ states[k])
    return Rows(np.vstack(parts), batches.time_index, np.concatenate(targets))


def penalized_rows(elements: Array, count: int, size: int) -> Rows:
    """These `elements` of the state, at each of `count` times."""
    times = np.repeat(np.arange(count), len(elements))
    return Rows(np.tile(np.eye(size)[elements], (count, 1)), times, np.zeros(len(times)))


def limited_rows(system: System, limits: Limits, states: Array) -> Rows:
    rows, times = limits.rows(states, typical_changes(system)), limits.time_index()
    return Rows(rows, times, np.vecdot(rows, states[times]) - limits.excess(states))


def _error_roots(system: System, ranks: Array, size: int) -> Array:
    """L (U, n, r), padded with zeros: L L' is B for the first kind of step, and Q for the later ones."""
    roots = np.zeros((len(ranks), size, ranks.max()))
    if system.background_error:
        roots[0, :, : ranks[0]] = system.background_error.rows().T
    errors, later = system.model_error, roots[1:]
    if errors and len(later):
        for root, intervals in errors.groups():
            later[intervals, :, : root.rank] = root.rows().T
        later *= errors.weights[: len(later), None, None]
    return roots


def _joined(groups: list[Rows]) -> Rows:
    """All the rows in turn. If only one group has any, it is not copied."""
    groups = [group for group in groups if len(group.times)] or groups
    if len(groups) == 1:
        return groups[0]
    return Rows(*map(np.concatenate, zip(*groups, strict=True)))


def chain_about(context: Context, states: Array, precision: Precision, groups: list[Rows]) -> tuple[Chain, Array]:
    """The chain with these `groups` of rows, and its values' targets."""
    system, size = context.system, states.shape[1]
    kinds, transitions, offsets = _steps(context, states, precision)
    errors = system.model_error
    if errors and not errors.constant:  # Each interval is then a kind of its own.
        kinds, transitions, offsets = np.arange(len(kinds)), transitions[kinds], offsets[kinds]
    ranks = system.noise_ranks()[: len(offsets) + 1]
    roots = _error_roots(system, ranks, size)
    rows, times, targets = _joined(groups)
    # A first kind of step leads from nothing to the background.
    transitions = np.concatenate([np.zeros((1, size, size)), transitions])
    offsets = np.vstack([system.background, offsets])
    chain = Chain(np.concatenate([[0], kinds + 1]), transitions, offsets, roots, ranks, rows, times)
    padded = np.zeros(chain.control_count + len(targets))
    padded[chain.control_count :] = targets
    return chain, padded
