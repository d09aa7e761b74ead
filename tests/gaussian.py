"""Random linear Gaussian problems, with their posterior from one dense solve over all times."""

import numpy as np
import xarray as xr
from scipy.linalg import block_diag

import assim


def random_covariance(rng, size, rank=None):
    factor = rng.normal(size=(rank or 2 * size, size))
    return factor.T @ factor / len(factor)


class Gaussian:
    def __init__(self, seed, *, size=4, times=6, count=3, model_error=True, rank=None, gaps=True):
        rng = np.random.default_rng(seed)
        self.size, self.times, self.rng = size, times, rng
        self.M = 0.95 * np.linalg.qr(rng.normal(size=(size, size)))[0] + 0.1 * rng.normal(size=(size, size)) / size
        self.H = rng.normal(size=(count, size))
        self.mean = rng.normal(size=size)
        self.B = random_covariance(rng, size, rank)
        self.Q = 0.2 * random_covariance(rng, size, rank) if model_error else None
        self.R = 0.3 * random_covariance(rng, count) + 0.1 * np.eye(count)
        mean, covariance = self._prior()
        truth = rng.multivariate_normal(mean, covariance, method="eigh", check_valid="ignore").reshape(times, size)
        self.y = truth @ self.H.T + rng.multivariate_normal(np.zeros(count), self.R, times)
        if gaps:
            self.y[rng.random(self.y.shape) < 0.2] = np.nan
            self.y[2] = np.nan

    def _prior(self):
        powers = [np.linalg.matrix_power(self.M, k) for k in range(self.times)]
        steps = range(self.times)
        response = np.block([[powers[k - j] if j <= k else 0 * self.M for j in steps] for k in steps])
        errors = block_diag(self.B, *[0 * self.B if self.Q is None else self.Q] * (self.times - 1))
        return response[:, : self.size] @ self.mean, response @ errors @ response.T

    def _condition(self, last):
        mean, covariance = self._prior()
        seen = (np.isfinite(self.y) & (np.arange(self.times) <= last)[:, None]).ravel()
        H = np.kron(np.eye(self.times), self.H)[seen]
        total = H @ covariance @ H.T + np.kron(np.eye(self.times), self.R)[np.ix_(seen, seen)]
        innovation = self.y.ravel()[seen] - H @ mean
        gain = np.linalg.solve(total, H @ covariance).T
        std = np.sqrt(np.diag(covariance - gain @ H @ covariance))
        shape = (self.times, self.size)
        cost = innovation @ np.linalg.solve(total, innovation) / 2
        return (mean + gain @ innovation).reshape(shape), std.reshape(shape), cost

    def posterior(self, lag=None):
        """Means and standard deviations, given the observations up to `lag` times later."""
        lasts = [self.times if lag is None else k + lag for k in range(self.times)]
        return tuple(np.array([self._condition(last)[part][k] for k, last in enumerate(lasts)]) for part in (0, 1))

    def least_cost(self):
        return self._condition(self.times)[2]

    def exact_members(self, count):
        """An ensemble whose sample mean and covariance are the background's."""
        draws = self.rng.normal(size=(count, self.size))
        white = np.linalg.qr(draws - draws.mean(axis=0))[0] * np.sqrt(count - 1)
        return xr.DataArray(self.mean + white @ np.linalg.cholesky(self.B).T, dims=("member", "site"), name="x")

    def problem(self, **changes):
        arguments = {
            "model": assim.models.Linear(self.M),
            "background": self.mean,
            "background_error": assim.Dense(self.B),
            "model_error": None if self.Q is None else assim.Dense(self.Q),
            "observations": assim.Observations.from_array(
                np.arange(self.times), self.y, operator=self.H, covariance=self.R
            ),
        }
        return assim.Problem(**arguments | changes)


def estimate(result, group="analysis"):
    return result[group]["x"].values, result[f"{group}_spread"]["x"].values
