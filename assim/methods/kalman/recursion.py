"""The Kalman filter and the RTS smoother in square-root form.

A belief is x = mean + z F with z ~ N(0, I). Everything is done on z, so no covariance is ever inverted or
can turn indefinite, and singular B and Q need no special care.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from assim.errors import InputError
from assim.linalg.gain import Gain
from assim.problem.system import System
from assim.support.arrays import Array
from assim.support.limits import DENSE_RANK


@dataclass(frozen=True)
class Belief:
    mean: Array  # (n,)
    factor: Array  # F (r, n), with covariance F' F

    @property
    def spread(self) -> Array:
        return np.sqrt(np.einsum("ij,ij->j", self.factor, self.factor))


@dataclass(frozen=True)
class Link:
    """How a time's z came from u = (the previous time's z, the whitened error v_k)."""

    analysis: Belief
    carried: int  # the length of the previous z
    rotation: Array | None  # V, with the forecast's z = u V; None for the identity
    gain: Gain
    shift: Array  # the analysis mean of the forecast's z


def join(carried: Array, error: Array, smoothing: bool) -> tuple[Array, Array | None]:
    """A factor of the sum of two covariances with no more rows than its rank, and the rotation V to it."""
    if not len(carried) or not len(error):
        return (carried if len(carried) else error), None
    stacked = np.vstack([carried, error])
    if len(stacked) > stacked.shape[1]:
        if not smoothing:
            return np.asarray(np.linalg.qr(stacked, mode="r")), None
        rotation, factor = np.linalg.qr(stacked)
        return factor, rotation
    rotation = independent_rows(stacked)
    return rotation.T @ stacked, rotation


def independent_rows(factor: Array) -> Array:
    """V with orthonormal columns, such that V' F is a factor of the same covariance with the fewest rows."""
    spread = np.linalg.norm(factor, axis=0)  # Scaled, so that the rank does not depend on units.
    left, singular, _ = np.linalg.svd(factor / np.where(spread > 0, spread, 1.0), full_matrices=False)
    return left[:, singular > 1e-12 * singular[0]]


def error_rows(system: System, k: int) -> Array:
    """The factor of B or Q."""
    root = system.error(k)
    return root.rows() if root else np.zeros((0, system.layout.size))


def analyse(forecast: Belief, innovation: Array, sensitivity: Array) -> tuple[Belief, Gain, Array]:
    """Condition on the whitened `innovation` (m,), whose response to z is `sensitivity` (r, m)."""
    gain = Gain.of(sensitivity)
    shift = gain.mean(innovation)
    return Belief(forecast.mean + shift @ forecast.factor, gain.contract(forecast.factor)), gain, shift


@dataclass(frozen=True)
class Smoothed:
    k: int
    mean: Array
    spread: Array | None
    error: Array  # the mean of v_k


def smooth(links: Sequence[Link], with_spread: bool) -> Iterator[Smoothed]:
    """The RTS pass, from the last time to the first."""
    rank = len(links[-1].analysis.factor)
    mean, root = np.zeros(rank), np.eye(rank)  # The smoothed z has the covariance root root'.
    for k in reversed(range(len(links))):
        link, spread = links[k], None
        state = link.analysis.mean + mean @ link.analysis.factor
        mean = link.shift + link.gain.contract(mean)
        mean = mean if link.rotation is None else link.rotation @ mean
        if with_spread:
            spread = np.linalg.norm(root.T @ link.analysis.factor, axis=0)
            root = _carried_root(link, link.gain.contract(root))
        yield Smoothed(k, state, spread, mean[link.carried :])
        mean = mean[: link.carried]


def _carried_root(link: Link, root: Array) -> Array:
    """From a root of the forecast's z, one of the previous time's z.

    What the rotation dropped keeps its prior. I - V V' would lose that to cancellation after a vague prior.
    """
    if link.rotation is None:
        return root[: link.carried]
    dropped = np.linalg.qr(link.rotation, mode="complete")[0][:, link.rotation.shape[1] :]
    wide = np.hstack([link.rotation[: link.carried] @ root, dropped[: link.carried]])
    return np.asarray(np.linalg.qr(wide.T, mode="r")).T


def dense_memory(system: System, kept_times: int) -> int:
    """Bytes for the factors of `kept_times` times, and the work space of one."""
    size = system.layout.size
    rank = min(size, int(system.noise_ranks().sum()))
    needed = 8 * rank * (6 * size + kept_times * (size + 3 * rank))
    if rank > DENSE_RANK:
        raise InputError(
            f"A dense method would need about {needed / 1e9:,.1f} GB and {rank**2 * size:.0e} operations a cycle for a "
            f"covariance of rank {rank:,}. The limit is {DENSE_RANK:,}. Use an ensemble method or a CG filter."
        )
    return needed
