"""A few whole numbers that tell one call of a chain from the next, and address its random draws.

They come from the members' anomalies in units of the errors, so no unit or origin changes them. They are coarse:
a change of the members by a part d of their spread alters them with a probability of about 100 d. So rounding
almost never does, and the noise of the call before almost always.
"""

from collections.abc import Sequence

import numpy as np

from assim.support.arrays import Array

_PATTERNS = 6
_GRAIN = 0.06
_BLOCK_VALUES = 2**18


def _weights(places: range, salt: int) -> Array:
    """Fixed numbers (places, patterns) with no order, of unit variance. Each depends on its place alone."""
    counts = np.arange(_PATTERNS * places.start, _PATTERNS * places.stop, dtype=np.uint64) + np.uint64(salt << 48)
    for _ in range(3):
        counts = (counts ^ (counts >> np.uint64(29))) * np.uint64(0x9E3779B97F4A7C15)
    return np.sqrt(12) * (counts.reshape(-1, _PATTERNS) / 2.0**64 - 0.5)


def observed_patterns(innovations: Array) -> Array:
    """Sums (N, patterns) of the anomalies of whitened `innovations` (N, m)."""
    return (innovations - innovations.mean(axis=0)) @ _weights(range(innovations.shape[1]), 1)


def state_patterns(tile: Array, columns: range, error_variance: Array | None) -> Array:
    """Sums (N, patterns) of the anomalies in these `columns`, which add up over the tiles.

    An element counts most where its spread is that of the model's error. With no such error, all count alike.
    """
    sums, width = np.zeros((len(tile), _PATTERNS)), max(1, _BLOCK_VALUES // len(tile))
    for start in range(0, len(columns), width):
        part = slice(start, start + width)
        anomalies = tile[:, part] - tile[:1, part].astype(float)  # Equal members then give exact zeros.
        anomalies -= anomalies.mean(axis=0)
        variance = np.mean(anomalies**2, axis=0)
        error = variance if error_variance is None else error_variance[part]
        scale = np.sqrt(error) / np.where(variance + error > 0, variance + error, 1.0)
        sums += (anomalies * scale) @ _weights(columns[part], 2)
    return sums


def signature_of(groups: Sequence[Array]) -> tuple[int, ...]:
    """From each group of patterns that has any spread: a number for each pattern's shape and size."""
    numbers: list[int] = []
    for patterns in groups:
        sizes = np.linalg.norm(patterns, axis=0)
        if np.isfinite(sizes).all() and (sizes > 1e-12).all():
            shapes = np.sum(patterns * _weights(range(len(patterns)), 3), axis=0) / sizes
            numbers += (np.floor((shapes + np.log(sizes)) / _GRAIN).astype(np.int64) % 2**32).tolist()
    return tuple(numbers)
