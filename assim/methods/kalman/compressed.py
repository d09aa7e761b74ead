"""The analysis of the CG filters, which needs only products with covariances (Howard 2013, 2.3)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from assim.covariance.compression import leading_factor, typical_spread
from assim.covariance.roots import Root
from assim.linalg.cg import Krylov, conjugate_gradients
from assim.state.layout import Layout
from assim.support.arrays import Array
from assim.support.random import Stream

SPREAD_NOTE = "The analysis spread omits the variance outside the Krylov space, so it is too small below full rank."


class Prior:
    """P = F' F + Q, for the propagated factor F (r, n) and the error added at this time.

    Lanczos iterations run on fields divided by `unit`, their typical spread, so that units don't matter.
    """

    def __init__(self, factor: Array, error: Root | None, layout: Layout) -> None:
        self.factor, self.error = factor, error
        self.spread = np.sqrt(np.einsum("ij,ij->j", factor, factor) + (error.variance() if error else 0))
        self.unit = typical_spread(self.spread**2, layout)

    def apply(self, vector: Array) -> Array:
        return (self.factor @ vector) @ self.factor + (self.error.apply(vector) if self.error else 0)

    def inverse(self) -> Callable[[Array], Array]:
        """Products with P^-1, by (2.32). Q must be invertible."""
        error = self.error
        assert error
        white = error.whiten(self.factor)
        inner = cho_factor(np.eye(len(white)) + white @ white.T) if len(white) else None

        def solve(vector: Array) -> Array:
            vector = error.whiten(vector)
            return error.whiten_transpose(vector - cho_solve(inner, white @ vector) @ white if inner else vector)

        return solve


@dataclass(frozen=True)
class Observed:
    """The whitened innovation d (m,), and products with the whitened Jacobian K = R^(-1/2) H'."""

    innovation: Array
    jacobian: Any
    error: Root

    def forward(self, vector: Array) -> Array:
        return self.error.whiten(self.jacobian @ vector)

    def backward(self, white: Array) -> Array:
        return self.jacobian.T @ self.error.whiten_transpose(white)


@dataclass(frozen=True)
class Analysis:
    increment: Array
    factor: Array
    residual: float = 0.0  # CG's, over the right-hand side


def _explore(apply: Callable[[Array], Array], rhs: Array, rank: int, stream: Stream) -> tuple[Krylov, float]:
    # The factor needs all its rows, so CG goes on after the solution has converged.
    krylov = conjugate_gradients(apply, rhs, iterations=rank, tolerance=0, seed=int(stream.generator().integers(2**62)))
    return krylov, krylov.residual_norm / (krylov.rhs_norm or 1.0)


def in_observation_space(prior: Prior, observed: Observed | None, rank: int, stream: Stream) -> Analysis:
    """Algorithm 13: CG on K P K' + I for the estimate, then Lanczos on the analysis covariance."""
    unit = prior.unit
    increment, explained, residual = np.zeros(len(unit)), np.zeros((0, len(unit))), 0.0
    if observed:

        def covariance_with(white: Array) -> Array:
            return prior.apply(observed.backward(white))

        krylov, residual = _explore(
            lambda w: w + observed.forward(covariance_with(w)), observed.innovation, rank, stream.at("solve")
        )
        increment = covariance_with(krylov.solution)
        explained = np.empty((len(krylov.vectors), len(unit)))
        for row, white in zip(explained, krylov.inverse_factor(), strict=True):
            row[:] = covariance_with(white)

    def posterior(scaled: Array) -> Array:
        vector = scaled / unit
        return (prior.apply(vector) - (explained @ vector) @ explained) / unit

    factor = leading_factor(posterior, len(unit), rank, rank, stream.at("compress"))
    factor *= unit
    return Analysis(increment, factor, residual)


def variational(prior: Prior, observed: Observed | None, rank: int, stream: Stream) -> Analysis:
    """Algorithm 14: one CG on K' K + P^-1 gives both the estimate and the covariance's factor.

    Where there is nothing to solve, or P^-1 can't be formed, the same analysis comes from Algorithm 13.
    """
    if observed is None or prior.error is None or not prior.error.invertible:
        return in_observation_space(prior, observed, rank, stream)
    unit, inverse = prior.unit, prior.inverse()

    def hessian(scaled: Array) -> Array:
        vector = unit * scaled
        return unit * (observed.backward(observed.forward(vector)) + inverse(vector))

    krylov, residual = _explore(hessian, unit * observed.backward(observed.innovation), rank, stream.at("solve"))
    factor = krylov.inverse_factor()
    factor *= unit
    return Analysis(unit * krylov.solution, factor, residual)
