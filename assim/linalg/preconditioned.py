"""Conjugate gradients for several right-hand sides, preconditioned by what a Lanczos run learnt."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from assim.linalg.cg import Krylov
from assim.support.arrays import Array

Rowwise = Callable[[Array], Array]

_CONVERGED = 0.05  # A Ritz pair that is further off, as a part of its value, would spoil the spectrum.


@dataclass(frozen=True)
class Deflation:
    """P = I + W' diag(least / theta - 1) W, which brings the eigenvalues theta of the rows W down to their least."""

    vectors: Array
    factors: Array

    @classmethod
    def of(cls, apply: Rowwise, krylov: Krylov) -> "Deflation":
        values, mixing = np.linalg.eigh(krylov.tridiagonal)
        if not len(values):
            return cls(krylov.vectors, values)
        # A V' - V' T is zero but in its last column.
        coupling = np.linalg.norm(apply(krylov.vectors[-1:])[0] - krylov.tridiagonal[-1] @ krylov.vectors)
        kept = (coupling * np.abs(mixing[-1]) < _CONVERGED * values) & (values >= 1)
        return cls(mixing[:, kept].T @ krylov.vectors, values[kept].min(initial=np.inf) / values[kept] - 1)

    def __call__(self, rows: Array) -> Array:
        return rows + (rows @ self.vectors.T * self.factors) @ self.vectors if len(self.factors) else rows


def solve_rows(
    apply: Rowwise, rhs: Array, start: Array, precondition: Rowwise, goal: Array | float, iterations: int
) -> tuple[Array, Array]:
    """x (r, n) with A x = rhs for each row, until its residual's norm is below its `goal`, and those norms (r,)."""
    solution = start.copy()
    residual = rhs - apply(solution) if solution.any() else rhs.copy()
    direction = np.array(precondition(residual))
    product = np.vecdot(residual, direction)
    for _ in range(iterations):
        if not (going := np.linalg.norm(residual, axis=1) > goal).any():
            break
        image = apply(direction)
        length = np.divide(product, np.vecdot(direction, image), out=np.zeros(len(rhs)), where=going)[:, None]
        solution += length * direction
        residual -= length * image
        search, before = precondition(residual), product
        product = np.vecdot(residual, search)
        direction *= np.divide(product, before, out=np.zeros(len(rhs)), where=going)[:, None]
        direction += search
    return solution, np.linalg.norm(residual, axis=1)
