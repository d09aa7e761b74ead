"""The linearized 4DVAR problem as a chain, in the few directions that the errors can reach."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from assim.coupling.model import LinearStep
from assim.engine.base import Handle
from assim.linalg.banded import Chain, Solution
from assim.linalg.losses import Loss
from assim.methods.base import Context
from assim.methods.kalman.extended import sensitivity_of
from assim.methods.kalman.recursion import error_rows
from assim.methods.precision import Precision
from assim.methods.relay import MapRows, relayed, stays_in_one_task
from assim.methods.robust.convex import Convex
from assim.methods.variational.point import Point
from assim.methods.variational.trajectory import Trajectory, pinned, steered
from assim.problem.system import System
from assim.support.arrays import Array


def _spanning(rows: Array) -> Array:
    """Orthonormal rows that span these, however their lengths differ."""
    if len(rows) >= rows.shape[1]:
        return np.eye(rows.shape[1])
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    _, singular, right = np.linalg.svd(rows / np.where(lengths > 0, lengths, 1), full_matrices=False)
    return right[singular > 1e-12] if singular.any() else np.eye(1, rows.shape[1])


def _stacked(parts: list[Array], shape: tuple[int, ...]) -> Array:
    whole = np.zeros((len(parts), *shape))
    for place, part in zip(whole, parts, strict=True):
        place[tuple(map(slice, part.shape))] = part
    return whole


class Limited(NamedTuple):
    """Inequalities h x_k <= target on the chain's states."""

    rows: Array
    times: Array
    targets: Array


def _limits(system: System, point: Trajectory, bases: list[Array], width: int) -> Limited | None:
    if system.bounds is None:
        return None
    lower, upper = system.bounds.vectors(system.layout.size)
    parts = []
    for k, (basis, state) in enumerate(zip(bases, point.states, strict=True)):
        for sign, ends in ((-1, lower), (1, upper)):
            own = steered(system, k) & np.isfinite(ends)
            rows = np.pad(sign * basis[:, own].T, [(0, 0), (0, width - len(basis))])
            parts.append((rows, np.full(len(rows), k), sign * (ends - state)[own]))
    return Limited(*map(np.concatenate, zip(*parts, strict=True)))


class _Time(NamedTuple):
    """One time of the chain."""

    basis: Array  # (r, n)
    units: Array  # (n,), in which the basis is orthonormal
    transition: Array
    root: Array
    offset: Array
    seen: Array


def _time_after(
    system: System,
    map_rows: MapRows | None,
    point: Trajectory,
    precision: Precision,
    k: int,
    before: _Time | None,
    step: LinearStep | None = None,
) -> _Time:
    """The model is differenced, unless the interval's linear `step` is given."""
    state, moved, units = point.states[k], np.zeros((0, system.layout.size)), system.error_scale
    if before and step:
        moved, units = step.forward(before.basis), before.units
    elif before and map_rows:
        reach = precision.model_reach(system, point.states[k - 1], point.forecasts[k], before.basis)
        moved, units = map_rows(System.tangent, before.basis, point.states[k - 1], k, reach), before.units
    errors, offset = error_rows(system, k), point.forecasts[k] - state
    if system.bounds:  # What was clipped is no gap.
        moved, offset = moved * ~pinned(system, point, k), -point.controls[k] @ errors
    units = np.where(units > 0, units, np.linalg.norm(moved, axis=0))
    scale = np.where(units > 0, units, 1.0)
    gap = offset + point.controls[k] @ errors  # Only a first guess has one.
    reached = [moved, errors, gap] if np.abs(gap / scale).max() > 1e-9 else [moved, errors]
    basis = _spanning(np.vstack(reached) / scale)
    seen = sensitivity_of(system, basis * scale, state, k, precision) * point.scales[k]
    return _Time(
        basis * scale, units, basis @ (moved / scale).T, basis @ (errors / scale).T, basis @ (offset / scale), seen.T
    )


def _differenced(system: System, map_rows: MapRows, point: Trajectory, precision: Precision) -> "Reduced":
    return _reduced(system, map_rows, point, precision, ())


def _reduced(
    system: System, map_rows: MapRows | None, point: Trajectory, precision: Precision, steps: Sequence[LinearStep]
) -> "Reduced":
    times = [_time_after(system, map_rows, point, precision, 0, None)]
    for k in range(1, len(point.states)):
        times.append(_time_after(system, map_rows, point, precision, k, times[-1], steps[k - 1] if steps else None))
    return Reduced.of(system, point, times)


def reduced_about(context: Context, point: Point, precision: Handle, steps: Handle = None) -> Handle:
    """The `Reduced` problem. The model is differenced, unless each interval's linear `steps` are given."""
    if steps is not None:
        return context.task(_reduced, None, point.handle, precision, steps)
    rows = 2 * min(context.system.layout.size, int(context.system.noise_ranks().sum()))
    if stays_in_one_task(context, rows):
        return relayed(context, _differenced, point.handle, precision, rows=rows)
    times: list[Handle] = []
    for k in range(point.times):
        times.append(relayed(context, _time_after, point.handle, precision, k, times[-1] if times else None, rows=rows))
    return context.task(Reduced.of, point.handle, times)


@dataclass(frozen=True)
class Reduced:
    """The increment at time k is the chain's state times `bases[k]` (r_k, n). Its controls are the new v_k."""

    chain: Chain
    bases: list[Array]
    limits: Limited | None

    @classmethod
    def of(cls, system: System, point: Trajectory, times: list[_Time]) -> "Reduced":
        bases, _, transitions, roots, offsets, seen = map(list, zip(*times, strict=True))
        width, ranks = max(map(len, bases)), np.array([root.shape[1] for root in roots])
        chain = Chain(
            np.arange(len(bases)),
            _stacked(transitions, (width, width)),
            _stacked(offsets, (width,)),
            _stacked(roots, (width, ranks.max())),
            ranks,
            np.vstack([_stacked([rows], (len(rows), width))[0] for rows in seen]),
            np.repeat(np.arange(len(bases)), [len(rows) for rows in seen]),
        )
        return cls(chain, bases, _limits(system, point, bases, width))

    def solve(self, point: Trajectory, gamma: float) -> Solution:
        """The prior |v|^2 and the damping gamma^2 |v - point's v|^2 are one term about a shifted mean."""
        controls, innovations = np.concatenate(point.controls), np.concatenate(point.weighted)
        weights = np.concatenate([np.full(len(controls), 1 + gamma**2), np.ones(len(innovations))])
        return self.chain.solve(weights, np.concatenate([gamma**2 / (1 + gamma**2) * controls, innovations]))

    def step(self, point: Trajectory, gamma: float) -> tuple[Array, Array]:
        """The chain's states and values at the minimum within the bounds."""
        free, chain, limits = self.solve(point, gamma), self.chain, self.limits
        if limits is None or (np.vecdot(limits.rows, free.states[limits.times]) <= limits.targets).all():
            return free.states, free.values
        controls = gamma**2 / (1 + gamma**2) * np.concatenate(point.controls)
        targets = np.concatenate([controls, *point.weighted, limits.targets])
        rows, times = np.vstack([chain.rows, limits.rows]), np.concatenate([chain.row_times, limits.times])
        # Divided by the damping, so that no force outgrows the solver's steepest slope.
        prior, fit = Loss(1.0, ()), Loss(1 / (1 + gamma**2), ())
        problem = Convex(
            replace(chain, rows=rows, row_times=times), targets, prior, prior, fit, limit_count=len(limits.times)
        )
        minimum = problem.minimize().minimum
        return minimum.states, (minimum.residuals + targets)[: len(free.values)]

    def gap(self, point: Trajectory) -> float:
        """The decrease that the undamped step s predicts. With no bounds it is (|s|^2 + |J s|^2) / 2."""
        values, controls = self.step(point, 0.0)[1], np.concatenate(point.controls)
        if self.limits:
            before = np.concatenate([controls, *point.weighted])
            after = values - np.concatenate([0 * controls, *point.weighted])
            return max(float(before @ before - after @ after) / 2, 0.0)
        return float(np.sum((values[: len(controls)] - controls) ** 2) + np.sum(values[len(controls) :] ** 2)) / 2

    def unobserved(self) -> Solution:
        """With no weight on the observations."""
        weights = np.zeros(self.chain.control_count + len(self.chain.rows))
        weights[: self.chain.control_count] = 1.0
        return self.chain.solve(weights, np.zeros(len(weights)))

    def spreads(self, covariances: Array) -> Array:
        """The state's (K, n), from the chain's `covariances`."""
        pairs = zip(covariances, self.bases, strict=True)
        variances = [np.einsum("ij,ij->j", own[: len(basis), : len(basis)] @ basis, basis) for own, basis in pairs]
        return np.sqrt(np.maximum(variances, 0))

    def expand(self, states: Array) -> Array:
        return np.array([state[: len(basis)] @ basis for state, basis in zip(states, self.bases, strict=True)])

    def gradient_norm(self, point: Trajectory) -> float:
        """|v - J'd|, by running the chain backwards."""
        chain, total = self.chain, 0.0
        pull = np.zeros(chain.rows.shape[1])
        seen = np.split(chain.rows, np.cumsum([len(part) for part in point.innovations])[:-1])
        for k in reversed(range(len(seen))):
            pull = pull + point.weighted[k] @ seen[k]
            total += np.sum((point.controls[k] - pull @ chain.roots[k, :, : chain.ranks[k]]) ** 2)
            pull = pull @ chain.transitions[k]
        return float(np.sqrt(total))
