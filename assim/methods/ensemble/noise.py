"""Whitened errors for an ensemble, with as little sampling error as its size allows."""

import numpy as np

from assim.engine.base import Engine, Handle
from assim.engine.exchange import as_slice
from assim.support.arrays import Array
from assim.support.random import Stream

# Above this rank, making the sample covariance exact would cost more than the update.
_EXACT_RANK = 256


def draw_noise(engine: Engine, stream: Stream, members: int, rank: int, seen: Array | None) -> list[Handle]:
    """Blocks of a sample (N, rank) of N(0, I), whose mean is exactly zero.

    Where members are to spare, its covariance is exactly I, and it is uncorrelated with `seen` (N, q): the
    orthonormal patterns of members that the last observations responded to. Otherwise later observations
    would be explained by chance correlations with this noise. With too few members, it has equal variance
    in all the directions that it spans.
    """
    basis = np.full((members, 1), members**-0.5)
    if seen is not None and 2 * seen.shape[1] < members and rank + seen.shape[1] < members:
        basis = np.hstack([basis, seen])
    exact = rank <= _EXACT_RANK
    values, blocks = members * rank, list(enumerate(engine.split(members)))
    raw = [engine.derive(values, stream.normal, rows, rank, lane=lane) for lane, rows in blocks]
    sums = [engine.derive(values, _sums, raw[lane], basis[as_slice(rows)], exact, lane=lane) for lane, rows in blocks]
    correction = engine.derive(values, _correction, sums, members, basis.shape[1])
    return [engine.derive(0, _correct, raw[lane], basis[as_slice(rows)], correction) for lane, rows in blocks]


def _sums(raw: Array, basis: Array, exact: bool) -> tuple[Array, Array | None]:
    """A block's share of B'Z and Z'Z, for the raw draws Z (N, rank) and the patterns B (N, q) to take out."""
    return basis.T @ raw, raw.T @ raw if exact else None


def _correction(sums: list[tuple[Array, Array]], members: int, removed: int) -> tuple[Array, Array | float]:
    """B'Z, and the C for which (Z - B B'Z) C has the wanted covariance.

    C is (Z'Z - Z'B B'Z)^(-1/2) on the directions that the members span, scaled to a total variance of `rank`. With no
    Z'Z, it is the number that makes up for the `removed` patterns.
    """
    overlap = np.sum([part for part, _ in sums], axis=0)
    if sums[0][1] is None:
        return overlap, np.sqrt((members - 1) / (members - removed))
    values, vectors = np.linalg.eigh(sum(gram for _, gram in sums) - overlap.T @ overlap)
    kept = min(len(values), members - removed)
    total, values, vectors = (members - 1) * len(values), values[-kept:], vectors[:, -kept:]
    return overlap, (vectors * np.sqrt(total / kept / values)) @ vectors.T


def _correct(raw: Array, basis: Array, correction: tuple[Array, Array | float]) -> Array:
    overlap, scale = correction
    return np.dot(raw - basis @ overlap, scale)
