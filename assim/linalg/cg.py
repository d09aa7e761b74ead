"""Conjugate gradients that keep their history, which gives low-rank factors (Howard 2013, 2.3.1)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from assim.arrays import Array
from assim.errors import InputError


@dataclass(frozen=True)
class Krylov:
    """What q steps of CG learn about a symmetric positive semi-definite A (n, n).

    The Lanczos matrix T = V A V' is tridiagonal, with T = C C' and C lower bidiagonal.
    """

    solution: Array  # (n,)
    vectors: Array  # V (q, n), orthonormal rows
    cholesky: Array  # C (q, q)
    residual_norm: float
    converged: bool


def conjugate_gradients(
    apply: Callable[[Array], Array], rhs: Array, *, iterations: int, tolerance: float = 1e-10
) -> Krylov:
    """Solve A x = rhs, stopping when the residual is below `tolerance` times |rhs|."""
    size = len(rhs)
    limit = min(iterations, size)
    vectors = np.empty((limit, size))
    cholesky = np.zeros((limit, limit))
    rhs_norm = residual_norm = float(np.linalg.norm(rhs))
    coefficients = np.zeros(limit)
    following, coupling, rank = rhs, rhs_norm, 0
    while rank < limit and residual_norm > tolerance * rhs_norm:
        vectors[rank] = following / coupling
        following = apply(vectors[rank])
        below = coupling / cholesky[rank - 1, rank - 1] if rank else 0.0
        pivot = vectors[rank] @ following - below**2
        if not pivot > 0:
            raise InputError("The matrix is not positive definite.")
        cholesky[rank, rank] = np.sqrt(pivot)
        if rank:
            cholesky[rank, rank - 1] = below
        coefficients[rank] = (-below * coefficients[rank - 1] if rank else rhs_norm) / cholesky[rank, rank]
        rank += 1
        for _ in range(2):
            following = following - (vectors[:rank] @ following) @ vectors[:rank]
        coupling = float(np.linalg.norm(following))
        residual_norm = coupling * abs(coefficients[rank - 1]) / cholesky[rank - 1, rank - 1]
    vectors, cholesky = vectors[:rank], cholesky[:rank, :rank]
    solution = np.linalg.solve(cholesky.T, coefficients[:rank]) @ vectors
    return Krylov(solution, vectors, cholesky, residual_norm, residual_norm <= tolerance * rhs_norm)
