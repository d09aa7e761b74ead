"""The 4DVAR iterate, its cost, and the problem linearized about it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from assim.covariance.roots import Root
from assim.errors import RunError
from assim.linalg.differences import steps_within
from assim.linalg.losses import Loss
from assim.methods.reweighting import huber_weights
from assim.problem.system import Failure, Moved, System
from assim.problem.whole_runs import run_through
from assim.state.member import Memory
from assim.support.arrays import Array

# One vector for each time. Their lengths differ, and may be 0.
Series = list[Array]
_OUTLIER = 2.5


def dot(first: Series, second: Series) -> float:
    return float(np.vdot(np.concatenate(first), np.concatenate(second)))


@dataclass(frozen=True)
class Trajectory:
    """States x_k with whitened errors v_k. It is consistent if x_k = M(x_{k-1}) + Q^(1/2) v_k throughout."""

    states: Array  # (K, n)
    controls: Series
    forecasts: Array  # M(x_{k-1}), and x_b for the first time
    innovations: Series  # R^(-1/2) (y_k - H(x_k))
    huber: float | None = None  # where the loss on them turns linear
    memory: Memory | None = None  # at the last time, if the model remembers

    @cached_property
    def scales(self) -> Series:
        """The factors on the innovations for which least squares has the loss's gradient."""
        return [np.sqrt(huber_weights(part, self.huber)) if self.huber else np.ones(1) for part in self.innovations]

    @cached_property
    def weighted(self) -> Series:
        return [part * scale for part, scale in zip(self.innovations, self.scales, strict=True)]

    @cached_property
    def cost(self) -> float:
        """The objective (5.1), if the trajectory is consistent."""
        loss = Loss.named("huber", self.huber) if self.huber else Loss.named("l2")
        return dot(self.controls, self.controls) / 2 + loss(np.concatenate(self.innovations))

    @property
    def inlier_cost(self) -> float:
        """The cost to compare with chi-squared. Where outliers are expected, each counts only as a large misfit."""
        misfits = np.clip(np.concatenate(self.innovations), -_OUTLIER, _OUTLIER)
        return (dot(self.controls, self.controls) + float(misfits @ misfits)) / 2 if self.huber else self.cost


def states_are_free(system: System) -> bool:
    """Whether any sequence of states has a finite cost, which needs invertible B and Q, and no hidden state."""
    first, later = system.background_error, system.model_error
    return bool(
        not system.memories and first and first.invertible and (len(system.times) == 1 or (later and later.invertible))
    )


def build(system: System, states: Array | None, controls: Series | None, margins: Array | None = None) -> Trajectory:
    """Complete a trajectory: integrate the controls, or find those that the states imply, or take both.

    It is kept within the bounds, or these `margins` (n,) inside them.
    """
    forecasts, memory = np.empty((len(system.times), system.layout.size)), None
    margins = np.zeros(system.layout.size) if margins is None else margins
    if states is None:
        assert controls is not None
        path, errors = np.empty_like(forecasts), list(controls)

        def visit(moved: Array, k: int, rows: slice) -> Array:
            forecasts[k] = moved[0]
            path[k] = forecasts[k] + (root.colour(errors[k]) if (root := system.error(k)) else 0)
            if system.bounds:
                inside = system.bounds.inside(path[k], margins)
                path[k], errors[k] = inside, errors[k] + _control_for(root, inside - path[k])
            return path[k : k + 1]

        memory = next(iter(run_through(system, system.background[None], visit, None)[0]), None)
        states, controls = path, errors
    else:
        states = system.with_room(states, margins)
        forecasts[0], forecasts[1:] = system.background, system.advance_each(states[:-1, None])[:, 0]
    if controls is None:
        first, later, gaps = system.background_error, system.model_error, states - forecasts
        assert first
        controls = [first.whiten(gaps[0]), *(later.whiten(gaps[1:]) if later else ())]
    return Trajectory(states, list(controls), forecasts, system.path_innovations(states), system.huber, memory)


def _control_for(root: Root | None, change: Array) -> Array | float:
    """The whitened error that makes this `change` (n,), if that is plain. Otherwise the model is taken to clip."""
    if root is None or not change.any():
        return 0.0
    if root.invertible:
        return root.whiten(change)
    variance = root.variance()
    control = root.transpose(change / np.where(variance > 0, variance, np.inf))
    exact = np.abs(root.colour(control) - change * (variance > 0)) <= 1e-9 * (np.abs(change) + np.sqrt(variance))
    return control if exact.all() else 0.0


def steered(system: System, k: int) -> Array:
    """Which elements (n,) have an error of their own at time k. A bound on one of them is a constraint."""
    root = system.error(k)
    return root.variance() > 0 if root else np.zeros(system.layout.size, bool)


def pinned(system: System, point: Trajectory, k: int) -> Array:
    """The elements (n,) that the model alone takes beyond a bound. They are clipped, and so respond to nothing."""
    return ~steered(system, k) & (system.with_room(point.forecasts[k], np.zeros(1)) != point.forecasts[k])


def try_build(system: System, states: Array | None, controls: Series | None) -> Trajectory | Failure | None:
    """A trial point, or why the model or the operator failed on it, or None if its cost is not finite."""
    try:
        return if_finite(build(system, states, controls))
    except RunError as error:
        return Failure.of(error)


def if_finite(trajectory: Trajectory) -> Trajectory | None:
    with np.errstate(over="ignore", invalid="ignore"):
        return trajectory if np.isfinite(trajectory.cost) else None


@dataclass(frozen=True)
class Step:
    """A solution of the linearized problem."""

    states: Array  # the increments dx (K, n)
    controls: Series  # s, the increments of v
    response: Series  # J s, the whitened change in H(x)
    gradient_norm: float | None = None  # where the whole gradient is known
    bounded: bool = False  # whether going beyond it, or the other way, could cross a bound

    def scaled(self, factor: float) -> "Step":
        controls, response = ([factor * part for part in series] for series in (self.controls, self.response))
        return Step(factor * self.states, controls, response, self.gradient_norm, self.bounded)


def moved(about: Trajectory, step: Step, factor: float = 1.0) -> tuple[Array, Series]:
    """The states and the controls after this `factor` times the `step`."""
    step = step.scaled(factor)
    return about.states + step.states, [v + s for v, s in zip(about.controls, step.controls, strict=True)]


def free_run(system: System) -> Trajectory:
    return build(system, None, [np.zeros(rank) for rank in system.noise_ranks()])


@dataclass(frozen=True)
class Linearized:
    """The damped subproblem as a state space for increments dx, by finite differences (5.2.2).

    Damping gamma^2 |s|^2 / 2 and the prior |v + s|^2 / 2 together give the new controls the prior
    N((1 - a) v, a I), with a = 1 / (1 + gamma^2). All covariances are scaled by t. With tau = t = 1 and
    gamma = 0 this is the nonlinear problem itself.
    """

    system: System
    about: Trajectory
    gamma: float
    tau: float = 1.0
    scale: float = 1.0
    reach: Array | None = None  # If given, each member has its own tau, at which some element moves by this much.
    base: Trajectory | None = None  # where runs through the whole window are differenced, if `about` touches a bound

    @property
    def variance(self) -> float:
        """a."""
        return 1 / (1 + self.gamma**2)

    def control_step(self, noise: Array, k: int, weight: float = 1.0) -> Array:
        """s_k for standard normal `noise`, or for a sum of such with weights that add up to `weight`."""
        return np.sqrt(self.variance * self.scale) * noise - weight * self.variance * self.about.controls[k]

    def offset(self, noise: Array | None, k: int) -> Array:
        """What dx_k gains besides M' dx_{k-1}: the new error, and any inconsistency of the trajectory."""
        gap = self.about.forecasts[k] - self.about.states[k]
        if noise is None or (root := self.system.error(k)) is None:
            return gap
        return gap + root.colour(self.about.controls[k] + self.control_step(noise, k))

    def forecast(self, states: Array | None, noise: Array | None, k: int, first: int | None) -> Array:
        if states is None:
            return np.atleast_2d(self.offset(noise, k))
        tau = self._taus(states)
        moved = self.system.advance(self.about.states[k - 1] + tau * states, k, first)
        return (moved - self.about.forecasts[k]) / tau + self.offset(noise, k)

    def forecast_members(
        self, states: Array, memories: Sequence[Memory], noise: Array | None, k: int, first: int
    ) -> Moved:
        """Members keep `memories` of their own, which is right only for the nonlinear problem."""
        system, tau = self.system, self._taus(states)
        moved = system.move(self.about.states[k - 1] + tau * states, memories, k, first, system.max_failures > 0)
        increments = (moved.states - self.about.forecasts[k]) / tau
        increments[[failure.member - first for failure in moved.failures]] = 0
        return moved._replace(states=increments + self.offset(noise, k))

    def _taus(self, states: Array) -> Array | float:
        return self.tau if self.reach is None else steps_within(states, self.reach)

    def innovations(self, states: Array, k: int, first: int | None) -> Array:
        base, tau = self.about.innovations[k], self._taus(states)
        moved = self.system.innovations(self.about.states[k] + tau * states, k, first)
        return (base + (moved - base) / tau) * (self.about.scales[k] / np.sqrt(self.scale))
