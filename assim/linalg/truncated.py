"""Least squares by a truncated SVD, and its exact condition number (Bergou 2014, Proposition 3.6)."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigsh

from assim.support.arrays import Array


@dataclass(frozen=True)
class SVD:
    """A (m, n) = `left` @ diag(`values`) @ `right`, with p = min(m, n) values, largest first."""

    left: Array
    values: Array
    right: Array

    @classmethod
    def of(cls, matrix: Array) -> "SVD":
        return cls(*np.linalg.svd(matrix, full_matrices=False))

    @property
    def rank(self) -> int:
        """How many values are above rounding."""
        floor = max(len(self.left), self.right.shape[1]) * np.finfo(float).eps * self.values[0]
        return int((self.values > floor).sum())

    def solve(self, rhs: Array, rank: int) -> Array:
        """x_r (n,) = the sum of v_i (u_i'b) / sigma_i over the first `rank` values, for b (m,)."""
        return (rhs @ self.left[:, :rank] / self.values[:rank]) @ self.right[:rank]

    def condition(self, rhs: Array, rank: int, alpha: float = 1.0, beta: float = 1.0) -> float:
        """The most that x_r changes, per change (E, f) of (A, b) in the norm sqrt(alpha^2 |E|_F^2 + beta^2 |f|^2).

        It is the square root of the largest eigenvalue of Proposition 3.6's Delta, and infinite where the cut falls
        between equal values.
        """
        sigma, theta = self.values, rhs @ self.left
        outside = np.sum((rhs - self.left @ theta) ** 2)
        if self.right.shape[1] > len(sigma):  # All of a wide matrix's null directions act alike, so one serves.
            sigma, theta = np.append(sigma, 0.0), np.append(theta, 0.0)
        if rank < len(sigma) and sigma[rank - 1] - sigma[rank] <= 1e-14 * sigma[0]:
            return np.inf
        diagonal, upper = _delta(sigma, theta, outside, rank, alpha / beta)
        scale = diagonal.max()
        largest = _largest_eigenvalue((sparse.diags_array(diagonal) + upper + upper.T) / scale)
        return float(np.sqrt(largest * scale) / alpha)

    def relative_condition(self, rhs: Array, rank: int) -> float:
        """The relative change of x_r, per relative change of A and b. Infinite if x_r is zero."""
        size = np.linalg.norm(self.solve(rhs, rank))
        if not size:
            return np.inf
        alpha, beta = (1 / float(np.linalg.norm(part)) for part in (self.values, rhs))
        return self.condition(rhs, rank, alpha, beta) / float(size)


def _delta(sigma: Array, theta: Array, outside: float, rank: int, ratio: float) -> tuple[Array, sparse.coo_array]:
    """The diagonal (p,) and the upper triangle (p, p) of alpha^2 Delta, for `ratio` = alpha / beta.

    `theta` (p,) is U'b, and `outside` is |b - U theta|^2. For a kept value i and a dropped one j, let
    x_i = theta_i / sigma_i, pi_ij = 1 / (sigma_i^2 - sigma_j^2) and m_ij = pi_ij^2 (sigma_i^2 + sigma_j^2). Then

        (i, i) = (|x|^2 + sum_j m_ij theta_j^2 + outside / sigma_i^2 + ratio^2) / sigma_i^2
        (j, j) = sum_i m_ij x_i^2
        (i, j) = 2 pi_ij^2 x_i sigma_j theta_j
    """
    kept, dropped = sigma[:rank], sigma[rank:]
    solution, dropped_theta = theta[:rank] / kept, theta[rank:]
    pi_squared = (kept[:, None] ** 2 - dropped**2) ** -2.0
    mixing = pi_squared * (kept[:, None] ** 2 + dropped**2)
    from_matrix = (np.sum(solution**2) + mixing @ dropped_theta**2 + outside / kept**2) / kept**2
    from_rhs = (ratio / kept) ** 2
    diagonal = np.r_[from_matrix + from_rhs, solution**2 @ mixing]
    coupling = sparse.coo_array(2 * pi_squared * solution[:, None] * dropped * dropped_theta)
    upper = sparse.coo_array((coupling.data, (coupling.row, coupling.col + rank)), (len(sigma), len(sigma)))
    return diagonal, upper


def _largest_eigenvalue(matrix: sparse.sparray) -> float:
    """Of a symmetric matrix. Lanczos iterations get a fixed start, so that the result repeats."""
    size = matrix.shape[0]
    if size < 200:
        return np.linalg.eigvalsh(matrix.toarray())[-1]
    return eigsh(matrix, 1, which="LA", v0=np.cos(np.arange(size)), return_eigenvectors=False)[0]
