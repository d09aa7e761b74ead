"""The 4DVAR iterate, its cost, and the problem linearized about it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from assim.errors import NonFiniteError
from assim.linalg.differences import steps_within
from assim.linalg.losses import Loss
from assim.methods.reweighting import huber_weights
from assim.problem.system import System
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
    """Whether any sequence of states has a finite cost, which needs invertible B and Q."""
    first, later = system.background_error, system.model_error
    return bool(first and first.invertible and (len(system.times) == 1 or (later and later.invertible)))


def build(system: System, states: Array | None, controls: Series | None) -> Trajectory:
    """Complete a trajectory: integrate the controls, or find those that the states imply, or take both."""
    forecasts = np.empty((len(system.times), system.layout.size))
    forecasts[0] = system.background
    if states is None:
        assert controls is not None
        states = np.empty_like(forecasts)
        for k, control in enumerate(controls):
            if k:
                forecasts[k] = system.advance(states[k - 1 : k], k)[0]
            states[k] = forecasts[k] + (root.colour(control) if (root := system.error(k)) else 0)
    else:
        forecasts[1:] = system.advance_each(states[:-1, None])[:, 0]
    if controls is None:
        first, later, errors = system.background_error, system.model_error, states - forecasts
        assert first
        controls = [first.whiten(errors[0]), *(later.whiten(errors[1:]) if later else ())]
    return Trajectory(states, list(controls), forecasts, system.path_innovations(states), system.huber)


def try_build(system: System, states: Array | None, controls: Series | None) -> Trajectory | None:
    """A trial point, or None if it is not finite."""
    try:
        trajectory = build(system, states, controls)
    except NonFiniteError:
        return None
    with np.errstate(over="ignore", invalid="ignore"):
        return trajectory if np.isfinite(trajectory.cost) else None


@dataclass(frozen=True)
class Step:
    """A solution of the linearized problem."""

    states: Array  # the increments dx (K, n)
    controls: Series  # s, the increments of v
    response: Series  # J s, the whitened change in H(x)
    gradient_norm: float | None = None  # where the whole gradient is known

    def scaled(self, factor: float) -> "Step":
        controls, response = ([factor * part for part in series] for series in (self.controls, self.response))
        return Step(factor * self.states, controls, response, self.gradient_norm)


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

    def _taus(self, states: Array) -> Array | float:
        return self.tau if self.reach is None else steps_within(states, self.reach)

    def innovations(self, states: Array, k: int, first: int | None) -> Array:
        base, tau = self.about.innovations[k], self._taus(states)
        moved = self.system.innovations(self.about.states[k] + tau * states, k, first)
        return (base + (moved - base) / tau) * (self.about.scales[k] / np.sqrt(self.scale))
