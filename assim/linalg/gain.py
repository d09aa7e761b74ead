"""The Kalman update in the space of a covariance's factor."""

from dataclasses import dataclass

import numpy as np

from assim.support.arrays import Array

# Above this sum of squares, a Gram matrix would lose its small eigenvalues to rounding.
_GRAM_LIMIT = 1e7


@dataclass(frozen=True)
class Gain:
    """The posterior of z ~ N(0, I), given the innovation e = z S + noise with noise ~ N(0, I).

    S has shape (N, m) and r = min(N, m). The posterior mean is e @ project @ basis.T, and the symmetric
    square root of its covariance is I + basis diag(shrink) basis.T. `of`, `mean` and `transform`
    also take stacks of problems along leading axes.
    """

    basis: Array  # (N, r), orthogonal columns
    project: Array  # (m, r)
    shrink: Array  # (r,)
    signal: Array  # (r,), the squared singular values of S

    @classmethod
    def of(cls, sensitivity: Array) -> "Gain":
        """Solve in whichever of the two spaces is smaller."""
        rows, columns = sensitivity.shape[-2:]
        if np.einsum("...ij,...ij->...", sensitivity, sensitivity).max() > _GRAM_LIMIT:
            left, singular, right = np.linalg.svd(sensitivity, full_matrices=False)
            signal = singular**2
            return cls(left, right.mT * (singular / (1 + signal))[..., None, :], (1 + signal) ** -0.5 - 1, signal)
        if rows <= columns:
            signal, left = np.linalg.eigh(sensitivity @ sensitivity.mT)
            return cls(left, sensitivity.mT @ (left / (1 + signal[..., None, :])), (1 + signal) ** -0.5 - 1, signal)
        signal, right = np.linalg.eigh(sensitivity.mT @ sensitivity)
        root = np.sqrt(1 + signal)
        return cls(sensitivity @ right, right / (1 + signal[..., None, :]), -1 / (root * (1 + root)), signal)

    def mean(self, innovation: Array) -> Array:
        """The posterior mean (N,) for an innovation (m,)."""
        return (innovation[..., None, :] @ self.project @ self.basis.mT)[..., 0, :]

    def transform(self, innovation: Array, sensitivity: Array, perturbations: Array | None) -> Array:
        """L (N, r), such that members with anomalies A gain L @ basis.T @ A, for their mean `innovation` (m,).

        This is the symmetric square-root update, or the stochastic one for `perturbations` (N, m).
        """
        scale = np.sqrt(sensitivity.shape[-2] - 1)
        shift = innovation[..., None, :] @ self.project / scale
        if perturbations is None:
            return shift + self.basis * self.shrink[..., None, :]
        return shift + (perturbations / scale - sensitivity) @ self.project

    def solve(self, vector: Array, shift: Array) -> Array:
        """(shift I + S S')^-1 times a `vector` (N,), for a positive `shift` (1,)."""
        squares = np.einsum("...ij,...ij->...j", self.basis, self.basis)
        parts = self.signal / (shift + self.signal) / np.where(squares > 0, squares, 1)
        return (vector - (parts[..., None, :] * (vector[..., None, :] @ self.basis) @ self.basis.mT)[..., 0, :]) / shift

    def contract(self, rows: Array) -> Array:
        """The square root of the posterior covariance, times `rows` (N, ...)."""
        return rows + (self.basis * self.shrink) @ (self.basis.T @ rows)

    def seen_directions(self) -> Array:
        """An orthonormal basis (N, q) of the directions that the observations respond to."""
        seen = self.basis[:, self.signal > 1e-10 * self.signal.max(initial=0.0)]
        return seen / np.linalg.norm(seen, axis=0)
