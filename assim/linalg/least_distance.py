"""The shortest vector that meets linear inequalities (Lawson and Hanson 1974, chapter 23)."""

import numpy as np
from scipy.optimize import nnls

from assim.support.arrays import Array


def least_distance(rows: Array, limits: Array) -> Array:
    """The y (n,) that minimizes |y| with `rows` (w, n) @ y >= `limits` (w,), which must be possible.

    With u >= 0 minimizing the residual r = [rows'; limits'] u - e_(n+1), y = -r[:n] / r[n].
    """
    lengths = np.linalg.norm(rows, axis=1)
    rows, limits = rows[lengths > 0] / lengths[lengths > 0, None], limits[lengths > 0] / lengths[lengths > 0]
    if (size := limits.max(initial=0.0)) <= 0:
        return np.zeros(rows.shape[1])
    matrix, target = np.vstack([rows.T, limits / size]), np.append(np.zeros(rows.shape[1]), 1.0)
    matrix /= np.linalg.norm(matrix, axis=0)
    residual = matrix @ nnls(matrix, target, maxiter=30 * (len(matrix) + len(limits)))[0] - target
    return -size * residual[:-1] / min(residual[-1], -1e-300)
