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
        """x_r (n,), for b (m,)."""
        return (rhs @ self.left[:, :rank] / self.values[:rank]) @ self.right[:rank]

    def condition(self, rhs: Array, rank: int, alpha: float = 1.0, beta: float = 1.0) -> float:
        """The most that x_r changes, per change (E, f) of (A, b) in the norm sqrt(alpha^2 |E|_F^2 + beta^2 |f|^2).

        It is infinite where the cut falls between equal values.
        """
        sigma, theta = self.values, rhs @ self.left
        outside = np.sum((rhs - self.left @ theta) ** 2)
        if self.right.shape[1] > len(sigma):  # All of a wide matrix's null directions act alike, so one serves.
            sigma, theta = np.append(sigma, 0.0), np.append(theta, 0.0)
        if rank < len(sigma) and sigma[rank - 1] - sigma[rank] <= 1e-14 * sigma[0]:
            return np.inf
        kept, dropped, own, others = sigma[:rank, None], sigma[rank:], theta[:rank, None], theta[rank:]
        pi_squared, solution = (kept**2 - dropped**2) ** -2.0, own / kept
        mixing = pi_squared * (kept**2 + dropped**2)
        inner = (np.sum(solution**2) + mixing @ others**2 + outside / sigma[:rank] ** 2) / sigma[:rank] ** 2
        diagonal = np.r_[inner + (alpha / beta / sigma[:rank]) ** 2, solution[:, 0] ** 2 @ mixing]
        coupling = sparse.coo_array(2 * pi_squared * solution * dropped * others)
        upper = sparse.coo_array((coupling.data, (coupling.row, coupling.col + rank)), (len(sigma),) * 2)
        delta = (sparse.diags_array(diagonal) + upper + upper.T) / diagonal.max()
        if len(sigma) < 200:
            largest = np.linalg.eigvalsh(delta.toarray())[-1]
        else:
            largest = eigsh(delta, 1, which="LA", v0=np.cos(np.arange(len(sigma))), return_eigenvectors=False)[0]
        return float(np.sqrt(largest * diagonal.max()) / alpha)

    def relative_condition(self, rhs: Array, rank: int) -> float:
        """The relative change of x_r, per relative change of A and b. Infinite if x_r is zero."""
        if not (size := np.linalg.norm(self.solve(rhs, rank))):
            return np.inf
        alpha, beta = (1 / float(np.linalg.norm(part)) for part in (self.values, rhs))
        return self.condition(rhs, rank, alpha, beta) / float(size)
