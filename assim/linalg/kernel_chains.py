"""Spline and Matern kernels as state spaces (Aravkin, Bell, Burke and Pillonetto 2011).

White noise drives the first of `order` states, each state is integrated into the next, and the last is the signal.
All decay at one `rate`: 0 gives the smoothing splines, and sqrt(2 order - 1) / length the Matern kernels.
"""

import numpy as np
from scipy.special import factorial, gammainc

from assim.support.arrays import Array


def transitions(steps: Array, order: int, rate: float = 0.0) -> Array:
    """G (K, order, order) over `steps` (K,)."""
    lags, steps = np.subtract.outer(range(order), range(order)), steps[:, None, None]
    return np.tril(np.exp(-rate * steps) * steps ** np.abs(lags) / factorial(np.abs(lags)))


def step_covariances(steps: Array, order: int, rate: float = 0.0) -> Array:
    """Q (K, order, order) for noise of unit intensity. Unlike P - G P G', this is accurate for tiny steps."""
    index, steps = np.arange(order), steps[:, None, None]
    powers = np.add.outer(index, index) + 1
    if rate:
        integrals = gammainc(powers, 2 * rate * steps) * factorial(powers - 1) / (2 * rate) ** powers
    else:
        integrals = steps**powers / powers
    return integrals / np.outer(factorial(index), factorial(index))
