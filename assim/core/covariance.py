"""Error covariances: as users state them, and as operators on state vectors."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from assim.arrays import Array
from assim.core.layout import Field, Layout, as_numbers
from assim.errors import InputError, suggest


class Root(ABC):
    """A covariance C = L L', known through its square root L (n, rank). Vectors are rows."""

    rank: int
    invertible = False

    @abstractmethod
    def colour(self, white: Array) -> Array:
        """L z: (..., rank) -> (..., n). Standard normal z gives a sample of C."""

    @abstractmethod
    def transpose(self, vectors: Array) -> Array:
        """L' x: (..., n) -> (..., rank)."""

    @abstractmethod
    def variance(self) -> Array:
        """The diagonal (n,)."""

    def whiten(self, vectors: Array) -> Array:
        """The inverse of `colour`, if the root is `invertible`."""
        raise NotImplementedError

    def apply(self, vectors: Array) -> Array:
        """C x."""
        return self.colour(self.transpose(vectors))

    def rows(self) -> Array:
        """L' as a matrix (rank, n), for the dense methods."""
        return self.colour(np.eye(self.rank))


class DiagonalRoot(Root):
    def __init__(self, std: Array) -> None:
        self.std = std
        self.rank = len(std)
        self.invertible = bool((std > 0).all())

    def colour(self, white: Array) -> Array:
        return white * self.std

    def transpose(self, vectors: Array) -> Array:
        return vectors * self.std

    def variance(self) -> Array:
        return self.std**2

    def whiten(self, vectors: Array) -> Array:
        return vectors / self.std


class FactorRoot(Root):
    """C = F' F for a matrix F (rank, n)."""

    def __init__(self, factor: Array, inverse: Array | None = None) -> None:
        self.factor = factor
        self.inverse = inverse
        self.rank = len(factor)
        self.invertible = inverse is not None

    @classmethod
    def of_matrix(cls, matrix: Array, what: str) -> "FactorRoot":
        """Factor a positive semi-definite matrix, judged by its correlations so that units don't matter."""
        if not np.isfinite(matrix).all():
            raise InputError(f"{what} has NaN or infinite entries.")
        variance = np.diag(matrix)
        if (variance < 0).any():
            raise InputError(f"{what} is not positive: its diagonal has the entry {variance.min():g}.")
        std = np.sqrt(variance, dtype=float)
        unit = np.where(std > 0, std, 1.0)
        correlation = matrix / np.outer(unit, unit)
        rounding = 10 * len(matrix) * np.finfo(matrix.dtype).eps
        if np.abs(correlation - correlation.T).max() > max(rounding, 1e-8):
            raise InputError(f"{what} is not symmetric.")
        values, vectors = np.linalg.eigh(correlation)
        if values[0] < -max(rounding, 1e-10) * values[-1]:
            raise InputError(
                f"{what} is not positive semi-definite: its correlation matrix has the eigenvalue {values[0]:.3g}."
            )
        kept = values > 1e-13 * values[-1]
        if not kept.all():
            return cls((vectors[:, kept] * np.sqrt(values[kept])).T * std)
        # The symmetric root ties each whitened variable to one place.
        root = (vectors * np.sqrt(values)) @ vectors.T
        return cls(root * std, (vectors / np.sqrt(values)) @ vectors.T / std[:, None])

    def colour(self, white: Array) -> Array:
        return white @ self.factor

    def transpose(self, vectors: Array) -> Array:
        return vectors @ self.factor.T

    def variance(self) -> Array:
        return np.einsum("ij,ij->j", self.factor, self.factor)

    def whiten(self, vectors: Array) -> Array:
        assert self.inverse is not None
        return vectors @ self.inverse

    def rows(self) -> Array:
        return self.factor


class Covariance(ABC):
    """A covariance as the user states it, before the state's layout is known."""

    @abstractmethod
    def bind(self, layout: Layout, what: str) -> Root:
        """Check it against the state. `what` names it in messages."""


def std_vector(std: Any, variance: Any, layout: Layout, what: str) -> Array:
    """One standard deviation for each element (n,), from whichever of the two is given."""
    if (std is None) == (variance is None):
        raise InputError(f"{what} needs either std or variance.")
    given, what = (std, f"{what}'s std") if variance is None else (variance, f"{what}'s variance")
    if isinstance(given, Mapping):
        for name in given:
            if name not in layout.fields:
                raise InputError(f"{what} names the unknown field '{name}'. {suggest(str(name), layout.fields)}")
        if absent := [name for name in layout.fields if name not in given]:
            raise InputError(f"{what} lacks the field '{absent[0]}'.")
        values = np.concatenate([_over_field(given[f.name], f, layout, what) for f in layout.fields.values()])
    elif isinstance(given, xr.DataArray) or np.ndim(given) == 0:
        values = np.concatenate([_over_field(given, field, layout, what) for field in layout.fields.values()])
    else:
        values = layout.flatten(given, what)
    if (bad := np.flatnonzero(~(np.isfinite(values) & (values >= 0)))).size:
        raise InputError(
            f"{what} must be finite and not negative, but is {values[bad[0]]:g} at {layout.describe(bad[0])}."
        )
    return values.astype(float) if variance is None else np.sqrt(values, dtype=float)


def _over_field(given: Any, field: Field, layout: Layout, what: str) -> Array:
    if isinstance(given, xr.DataArray):
        lacking = {dim: size for dim, size in zip(field.dims, field.shape, strict=True) if dim not in given.dims}
        return layout.pack_field(field, given.expand_dims(lacking), what)
    values = as_numbers(given, what)
    if values.shape not in ((), field.shape):
        raise InputError(f"{what} has shape {values.shape} for '{field.name}', whose shape is {field.shape}.")
    return field.pack(np.broadcast_to(values, field.shape))


@dataclass(frozen=True, kw_only=True, eq=False)
class Diagonal(Covariance):
    """Independent errors. Give `std` or `variance`: a number, an array, or a dict or Dataset by field."""

    std: Any = None
    variance: Any = None

    def bind(self, layout: Layout, what: str) -> Root:
        return DiagonalRoot(std_vector(self.std, self.variance, layout, what))


@dataclass(frozen=True, eq=False)
class Dense(Covariance):
    """A symmetric positive semi-definite `matrix` (n, n) over the state vector."""

    matrix: Any

    def bind(self, layout: Layout, what: str) -> Root:
        matrix = as_numbers(self.matrix, what)
        if matrix.shape != (layout.size, layout.size):
            raise InputError(f"{what} has shape {matrix.shape}, but the state has {layout.size} unmasked values.")
        return FactorRoot.of_matrix(matrix, what)


@dataclass(frozen=True, eq=False)
class LowRank(Covariance):
    """The sum of the outer products of `modes`: fields along a `mode` dimension, or an array (modes, ...)."""

    modes: Any

    def bind(self, layout: Layout, what: str) -> Root:
        return FactorRoot(layout.flatten_finite(self.modes, f"{what}'s modes", ("mode",)).astype(float))
