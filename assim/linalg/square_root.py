"""The symmetric square-root update by Newton-Schulz iterations, which for small matrices beat an eigensolver."""

import math

import numpy as np

from assim.support.arrays import Array
from assim.support.compiled import compiled

# Beyond this bound on the condition number, `Gain` is as fast and more accurate.
_CONDITION = 1e4


@compiled
def _inverse_root(work: Array) -> bool:
    """Puts (I + work[0])^(-1/2) in work[1], for a Gram matrix and `work` (4, N, N). False if it is ill-conditioned."""
    size = work.shape[1]
    product, root, factor, spare = work[0], work[1], work[2], work[3]
    flat, flat_factor = product.reshape(-1), factor.reshape(-1)
    top = 1 + math.sqrt(np.dot(flat, flat))
    if not top < _CONDITION:
        return False
    for i in range(size):
        product[i, i] += 1
    # `product` is the matrix times root^2. Its eigenvalues lie from `low` to `high`, and both go to 1.
    low, high, first = 1.0, top, True
    while True:
        # This scale takes both ends of the range to the same value.
        scale = 3 / (low + math.sqrt(low * high) + high)
        slope, constant = -scale * math.sqrt(scale) / 2, 3 * math.sqrt(scale) / 2
        for i in range(len(flat)):
            flat_factor[i] = slope * flat[i]
        for i in range(size):
            factor[i, i] += constant
        low, high = low * (constant + slope * low) ** 2, 1.0
        if first:
            _copy(factor, root)
        else:
            np.dot(root, factor, spare)
            _copy(spare, root)
        if low > 1 - 1e-13:
            return True
        np.dot(product, factor, spare)
        np.dot(factor, spare, product)
        first = False


@compiled
def _copy(source: Array, target: Array) -> None:
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] = source[i, j]


@compiled
def _weights(by_observation: Array, innovation: Array, work: Array) -> float:
    """Puts I + W in work[1], from S' (m, N). Returns the innovation's chi-squared, or NaN if ill-conditioned."""
    np.dot(by_observation.T, by_observation, work[0])
    if not _inverse_root(work):
        return math.nan
    root, pull, half, shift = work[1], work[0, 0], work[2, 0], work[3, 0]
    np.dot(innovation, by_observation, pull)
    np.dot(root, pull, half)
    np.dot(root, half, shift)
    scale = 1 / math.sqrt(len(root) - 1)
    for i in range(len(root)):
        for j in range(len(root)):
            root[i, j] += scale * shift[j]
    return np.dot(innovation, innovation) - np.dot(half, half)


@compiled
def global_weights(by_observation: Array, innovation: Array) -> tuple[Array, float]:
    """The ETKF's W (N, N), and what `_weights` returns."""
    size = by_observation.shape[1]
    work = np.empty((4, size, size))
    chi_squared = _weights(by_observation, innovation, work)
    for i in range(size):
        work[1, i, i] -= 1
    return work[1].copy(), chi_squared


@compiled
def local_weights(by_observation: Array, innovation: Array, observations: Array, tapers: Array, out: Array) -> bool:
    """I + W (d, N, N) for d sites, each with its `observations` and their `tapers` (d, p). False if any can't."""
    (sites, count), size = observations.shape, by_observation.shape[1]
    work, own, misfit = np.empty((4, size, size)), np.empty((count, size)), np.empty(count)
    for site in range(sites):
        for i in range(count):
            row, root = observations[site, i], math.sqrt(tapers[site, i])
            misfit[i] = root * innovation[row]
            for j in range(size):
                own[i, j] = root * by_observation[row, j]
        if math.isnan(_weights(own, misfit, work)):
            return False
        _copy(work[1], out[site])
    return True
