"""Independent formulas that the tests of several parts share."""

import cvxpy as cp
import numpy as np

LOSSES = {
    "l2": lambda r: cp.sum_squares(r) / 2,
    "l1": lambda r: np.sqrt(2) * cp.norm1(r),
    "huber": lambda r: cp.sum(cp.huber(r, 1.345)) / 2,
    "vapnik": lambda r: cp.sum(cp.pos(cp.abs(r) - 0.5)),
}


def gaspari_cohn(distance):
    """The textbook polynomials, with the half-width 1/2."""
    r = np.maximum(2 * distance, 1e-300)
    near = -(r**5) / 4 + r**4 / 2 + 5 * r**3 / 8 - 5 * r**2 / 3 + 1
    far = r**5 / 12 - r**4 / 2 + 5 * r**3 / 8 + 5 * r**2 / 3 - 5 * r + 4 - 2 / (3 * r)
    return np.select([r <= 1, r < 2], [near, far])
