"""Keeping an ensemble's spread up: by a factor, by relaxation to the forecast's, or from the innovations."""

import numpy as np

from assim.arrays import Array
from assim.core.random import Stream
from assim.engine.ensemble import cache_sized
from assim.linalg.transform import Transform
from assim.methods.ensemble.cycle import Innovations

# How far the factor on the variance is thought to move in one cycle.
_DRIFT = 0.1
# The spread takes many cycles to follow the factor, so a faster one would swing.
_LARGEST_GAIN = 0.01
_LARGEST_FACTOR = 2.0


def inflate(analysis: Array, forecast: Array, factor: float, relaxation: float) -> Array:
    """Move each element's spread the part `relaxation` of the way back to the forecast's, then scale it.

    What no observation reached is not scaled, or its spread would grow without limit.
    """
    inflated, rounding = np.empty_like(analysis), 100 * np.finfo(analysis.dtype).eps
    for columns in cache_sized(analysis):
        mean = analysis[:, columns].mean(axis=0)
        anomalies = analysis[:, columns] - mean
        before, after = forecast[:, columns].std(axis=0), anomalies.std(axis=0)
        relaxed = 1 + relaxation * (before - after) / np.where(after > 0, after, np.inf)
        reached = np.abs(before - after) > rounding * before
        inflated[:, columns] = mean + anomalies * np.where(reached, factor * relaxed, relaxed)
    return inflated


def adapted(factor: float, innovations: Innovations) -> float:
    """The factor after one more cycle, by a scalar Kalman update of its square.

    The innovations' excess over the observation error estimates the forecast variance that is needed.
    """
    count, variance = innovations.count, float(np.vdot(innovations.sensitivity, innovations.sensitivity))
    if variance == 0:
        return factor
    ratio = (innovations.mean @ innovations.mean - count) / variance
    noise = 2 / count * (1 + count / variance) ** 2
    square = factor**2 * (1 + min(_DRIFT**2 / noise, _LARGEST_GAIN) * (ratio - 1))
    return float(np.sqrt(np.clip(square, 1, _LARGEST_FACTOR**2)))


def rotation(members: int, stream: Stream) -> Transform:
    """A random orthogonal recombination that keeps the mean and the covariance."""
    frame = np.linalg.qr(np.eye(members)[:, 1:] - 1 / members)[0]
    turn, triangle = np.linalg.qr(stream.normal(range(members - 1), members - 1))
    return Transform(frame @ (turn * np.sign(np.diag(triangle)) - np.eye(members - 1)) @ frame.T, None)
