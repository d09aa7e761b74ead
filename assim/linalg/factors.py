"""Factors F (r, n) of a covariance F' F."""

import numpy as np

from assim.support.arrays import Array


def settled_factor(factor: Array) -> Array:
    """The factor U' F of the same covariance that depends on nothing else, such as an eigenvector's sign.

    U is the orthogonal part of F G, for a fixed G (n, r) in units of each element's spread. If r = n, the result is
    the symmetric root of the correlations, times the spreads.
    """
    rank, size = factor.shape
    if not rank or not np.isfinite(factor).all():
        return factor
    if rank > size:
        return settled_factor(np.asarray(np.linalg.qr(factor, mode="r")))
    spread = np.sqrt(np.einsum("ij,ij->j", factor, factor))
    places = np.arange(size)
    weights = np.where(places < rank, 1.0, np.cos(places**2.0)) / np.where(spread > 0, spread, np.inf)
    folded = np.array([np.bincount(places % rank, row * weights, rank) for row in factor])
    left, _, right = np.linalg.svd(folded)
    return (left @ right).T @ factor


def factor_of(covariance: Array) -> Array:
    """A factor (n, n) of a positive semi-definite matrix, found from its correlations so that units don't matter."""
    spread = np.sqrt(np.maximum(np.diag(covariance), 0))
    unit = np.where(spread > 0, spread, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(unit, unit))
    return (vectors * np.sqrt(np.where(values > 1e-14 * values[-1], values, 0))).T * spread
