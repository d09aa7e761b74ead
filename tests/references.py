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


def linear_posterior(function, mean, covariance, values, std):
    """For z ~ N(mean, covariance) and an affine `function(z) -> (shown, observed)`: the mean and std of `shown`."""
    shown, observed = (np.asarray(part, float) for part in function(mean))
    moved = [function(mean + step) for step in np.eye(len(mean))]
    S = np.array([np.ravel(own[0] - shown) for own in moved]).T
    H = np.array([np.asarray(own[1]) - observed for own in moved]).T
    gain = covariance @ H.T @ np.linalg.inv(H @ covariance @ H.T + np.diag(np.broadcast_to(std, len(H)) ** 2))
    variance = np.diag(S @ (covariance - gain @ H @ covariance) @ S.T)
    centre = shown + (S @ gain @ (values - observed)).reshape(shown.shape)
    return centre, np.sqrt(np.maximum(variance, 0)).reshape(shown.shape)
