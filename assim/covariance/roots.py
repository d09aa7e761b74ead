"""Covariances as operators on state vectors, each known through a square root."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from assim.errors import InputError
from assim.support.arrays import Array, read_only

NOWHERE = -1  # in place of a cell, for what has no position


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

    def whiten_transpose(self, white: Array) -> Array:
        """The transpose of `whiten`."""
        raise NotImplementedError

    def project(self, white: Array) -> Array:
        """z without the components that L ignores, which would only add to a cost."""
        return white

    def local(self) -> "Root":
        """A root of the same covariance whose whitened variables have positions, where there is one."""
        return self

    def cells(self, state_cells: Array) -> Array:
        """The cell (rank,) at which each whitened variable acts, given the cell of each element (n,)."""
        return np.full(self.rank, NOWHERE)

    def apply(self, vectors: Array) -> Array:
        """C x."""
        return self.colour(self.transpose(vectors))

    def rows(self) -> Array:
        """L' as a matrix (rank, n), for the dense methods."""
        return self.colour(np.eye(self.rank))


class Outline(Root):
    """Stands in the driver for a root that only the workers hold."""

    def __init__(self, root: Root) -> None:
        self.rank, self.invertible = root.rank, root.invertible

    def colour(self, white: Array) -> Array:
        raise NotImplementedError

    def transpose(self, vectors: Array) -> Array:
        raise NotImplementedError

    def variance(self) -> Array:
        raise NotImplementedError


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

    def whiten_transpose(self, white: Array) -> Array:
        return white / self.std

    def project(self, white: Array) -> Array:
        return white if self.invertible else white * (self.std > 0)

    def cells(self, state_cells: Array) -> Array:
        return state_cells


class FactorRoot(Root):
    """C = F' F for a matrix F (rank, n)."""

    def __init__(self, factor: Array, inverse: Array | None = None, basis: Array | None = None) -> None:
        self.factor = factor
        self.basis = basis  # the eigenvectors (n, rank) of a singular matrix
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
            return cls((vectors[:, kept] * np.sqrt(values[kept])).T * std, basis=vectors[:, kept])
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

    def whiten_transpose(self, white: Array) -> Array:
        assert self.inverse is not None
        return white @ self.inverse.T

    def local(self) -> Root:
        return self if self.basis is None else _Rotated(self, self.basis)

    def cells(self, state_cells: Array) -> Array:
        return state_cells if self.invertible else super().cells(state_cells)

    def rows(self) -> Array:
        return read_only(self.factor)


class _Rotated(Root):
    """A singular matrix's symmetric root, whose n whitened variables span only `basis` (n, rank)."""

    def __init__(self, root: Root, basis: Array) -> None:
        self.root, self.basis, self.rank = root, basis, len(basis)

    def colour(self, white: Array) -> Array:
        return self.root.colour(white @ self.basis)

    def transpose(self, vectors: Array) -> Array:
        return self.root.transpose(vectors) @ self.basis.T

    def variance(self) -> Array:
        return self.root.variance()

    def project(self, white: Array) -> Array:
        return white @ self.basis @ self.basis.T

    def cells(self, state_cells: Array) -> Array:
        return state_cells


class Part(NamedTuple):
    """`weight` times a root, acting on the elements `span` of the state."""

    root: Root
    span: slice = slice(None)
    weight: float = 1.0


class SumRoot(Root):
    """A sum of covariances on a state of `size` elements. Parts on separate spans make it block-diagonal."""

    def __init__(self, parts: Sequence[Part], size: int) -> None:
        self.parts, self.size = list(parts), size
        edges = np.cumsum([0, *(part.root.rank for part in parts)]).tolist()
        self._pairs = [(part, slice(*own)) for part, own in zip(parts, pairwise(edges), strict=True)]
        self.rank = edges[-1]
        covered = np.zeros(size, int)
        for part in parts:
            covered[part.span] += 1
        self.invertible = bool((covered == 1).all()) and all(p.root.invertible and p.weight > 0 for p in parts)

    def colour(self, white: Array) -> Array:
        total = np.zeros((*white.shape[:-1], self.size))
        for part, own in self._pairs:
            total[..., part.span] += part.weight * part.root.colour(white[..., own])
        return total

    def transpose(self, vectors: Array) -> Array:
        return np.concatenate([p.weight * p.root.transpose(vectors[..., p.span]) for p in self.parts], axis=-1)

    def variance(self) -> Array:
        total = np.zeros(self.size)
        for part in self.parts:
            total[part.span] += part.weight**2 * part.root.variance()
        return total

    def whiten(self, vectors: Array) -> Array:
        return np.concatenate([p.root.whiten(vectors[..., p.span]) / p.weight for p in self.parts], axis=-1)

    def whiten_transpose(self, white: Array) -> Array:
        total = np.zeros((*white.shape[:-1], self.size))
        for part, own in self._pairs:
            total[..., part.span] = part.root.whiten_transpose(white[..., own]) / part.weight
        return total

    def project(self, white: Array) -> Array:
        return np.concatenate([part.root.project(white[..., own]) for part, own in self._pairs], axis=-1)

    def local(self) -> Root:
        return SumRoot([Part(part.root.local(), part.span, part.weight) for part in self.parts], self.size)

    def cells(self, state_cells: Array) -> Array:
        return np.concatenate([part.root.cells(state_cells[part.span]) for part in self.parts])
