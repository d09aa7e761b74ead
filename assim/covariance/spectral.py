"""The square root of an isotropic correlation on a regular grid.

Evenly spaced axes are made periodic, by padding if need be, and handled by FFT. Latitudes and uneven
axes get one small matrix for each wavenumber. The root is symmetric, so each whitened variable has a place.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from assim.errors import InputError
from assim.geometry.grid import Axis
from assim.geometry.sphere import EARTH_RADIUS_KM, unit_vectors
from assim.support.arrays import Array

_NEGLIGIBLE = 1e-7  # as a correlation, and as a part of the total variance
_SHORT_AXIS = 64  # Up to this length, a matrix costs less than padding.
_MOST_VALUES = 4e8


@dataclass(frozen=True)
class _Ring:
    """An evenly spaced axis, as `count` points around a circle."""

    count: int
    spacing: float


def _ring(axis: Axis, reach: float) -> _Ring | None:
    size, steps = len(axis.values), np.abs(np.diff(axis.values))
    if size < 2 or axis.kind == "latitude" or not np.allclose(steps, steps.mean(), rtol=1e-3, atol=0):
        return None
    spacing = float(steps.mean())
    padded = size + math.ceil(reach / spacing)
    if axis.kind == "longitude":  # There are no images to sum on a sphere, so both tails must fit.
        padded = max(padded, 2 * (padded - size))
    period = axis.period or (360.0 if axis.kind == "longitude" and padded * spacing > 300 else None)
    if period is None:
        return _Ring(fft.next_fast_len(padded, real=True) if axis.kind == "plain" else padded, spacing)
    count = round(period / spacing)
    return _Ring(count, period / count) if count >= size and abs(period / spacing - count) < 0.01 else None


def _once_around(axis: Axis) -> Axis:
    """Without the last points, where they repeat the first."""
    turns = np.abs(axis.values - axis.values[0]) / (axis.period or np.inf)
    return replace(axis, values=axis.values[turns < 1 - 1e-6])


def _chords(latitudes: Array, longitude_lags: Array) -> Array:
    """Straight distances (..., rows, rows) through the unit sphere, between `latitudes` (rows,). All in degrees.

    chord^2 = (the chord on one meridian)^2 + 4 cos(latitude_i) cos(latitude_j) sin^2(lag / 2)
    """
    meridian = unit_vectors(latitudes, np.zeros(1))
    along = np.sum((meridian[:, None] - meridian) ** 2, axis=-1)
    across = 4 * np.outer(meridian[:, 0], meridian[:, 0]) * np.sin(np.radians(longitude_lags) / 2) ** 2
    return np.sqrt(along + np.abs(across))


class HorizontalRoot:
    """Maps whitened fields (..., *padded) to fields (..., *shape) of unit variance, over `axes` in their order."""

    def __init__(self, axes: Sequence[Axis], function: Callable[[Array], Array], length: float, what: str) -> None:
        self.shape = tuple(len(axis.values) for axis in axes)
        axes = [_once_around(axis) for axis in axes]
        self._distinct = tuple(len(axis.values) for axis in axes)
        self._axes, self._function, self._length = axes, function, length
        distances = np.linspace(0, 50, 501)
        self._reach = length * float(distances[np.argmax(function(distances) < _NEGLIGIBLE)] or 50)
        self._sphere = any(axis.kind == "latitude" for axis in axes)
        for axis in axes:
            if axis.period and not self._sphere and length > axis.period:
                raise InputError(
                    f"{what}: the length, {length:g}, exceeds the period of '{axis.name}', {axis.period:g}."
                )
        self._rings = self._choose_rings()
        self.padded = tuple(ring.count if ring else n for ring, n in zip(self._rings, self._distinct, strict=True))
        # The axes with a matrix come first, as one.
        self._order = sorted(range(len(axes)), key=lambda index: self._rings[index] is not None)
        self._counts = tuple(ring.count for ring in self._rings if ring)
        self._rows = math.prod(self.padded) // math.prod(self._counts)
        values = self._rows * math.prod(self.padded)
        if values > _MOST_VALUES:
            raise InputError(
                f"{what} would need {8 * values / 1e9:,.0f} GB. Use evenly spaced axes, fewer latitudes, or a "
                "length that is not far beyond the grid's size."
            )
        self._factor()

    def _choose_rings(self) -> list[_Ring | None]:
        reach = self._reach
        if self._sphere:  # as degrees of longitude, where those are shortest
            latitude = next(np.abs(axis.values).max() for axis in self._axes if axis.kind == "latitude")
            half_chord = reach / (2 * EARTH_RADIUS_KM * max(math.cos(math.radians(latitude)), 1e-9))
            reach = 360.0 if half_chord >= 1 else math.degrees(2 * math.asin(half_chord))
        rings = [_ring(axis, reach) for axis in self._axes]
        short = [i for i, axis in enumerate(self._axes) if not axis.period and len(axis.values) <= _SHORT_AXIS]
        if short and all(rings):
            rings[short[0]] = None
        return rings

    def _kernel(self) -> Array:
        """The correlation (*counts, rows, rows) at each lag of the rings, between points of the other axes."""
        points = self._matrix_points()
        lags = self._lags(points)
        if not self._sphere:
            return self._planar_kernel(lags)
        kinds = [axis.kind for axis in self._axes]
        chords = _chords(points[kinds.index("latitude")], lags[kinds.index("longitude")])
        return self._function(EARTH_RADIUS_KM * chords / self._length)

    def _matrix_points(self) -> dict[int, Array]:
        """For each axis that is no ring, by its number: the coordinate (rows,) of every point that such axes span."""
        numbers = [number for number, ring in enumerate(self._rings) if not ring]
        grids = np.meshgrid(*(self._axes[number].values for number in numbers), indexing="ij")
        return {number: grid.ravel() for number, grid in zip(numbers, grids, strict=True)}

    def _lags(self, points: dict[int, Array]) -> list[Array]:
        """The signed distances along each axis. They broadcast to (*counts, rows, rows)."""
        signed_steps = [np.fft.fftfreq(count, 1 / count) for count in self._counts]
        ring_steps = iter(np.ix_(*signed_steps, np.zeros(1), np.zeros(1)))
        return [
            ring.spacing * next(ring_steps) if ring else points[number][:, None] - points[number]
            for number, ring in enumerate(self._rings)
        ]

    def _planar_kernel(self, lags: list[Array]) -> Array:
        """The sum of function(|lag + k period| / length) over whole turns k, which keeps it positive definite."""
        periods = [
            ring.count * ring.spacing if ring else axis.period
            for axis, ring in zip(self._axes, self._rings, strict=True)
        ]
        turns = [math.floor(self._reach / period + 0.5) if period else 0 for period in periods]
        lags = [(lag + p / 2) % p - p / 2 if p else lag for lag, p in zip(lags, periods, strict=True)]
        kernel = np.zeros((*self._counts, self._rows, self._rows))
        for image in itertools.product(*(range(-turn, turn + 1) for turn in turns)):
            squares = sum((lag + turn * (p or 0)) ** 2 for lag, turn, p in zip(lags, image, periods, strict=True))
            kernel += self._function(np.sqrt(squares) / self._length)
        return kernel

    def _factor(self) -> None:
        """At each wavenumber the kernel's transform (rows, rows) is V diag(amplitudes^2) V'.

        The root is V diag(amplitudes) V'. The weakest modes are dropped, and `_scale` restores the unit variance.
        """
        kernel, rings = self._kernel(), range(len(self._counts))
        spectrum = fft.rfftn(kernel, axes=rings).real if self._counts else kernel
        values, self._vectors = np.linalg.eigh(spectrum)
        ranked = np.sort(np.maximum(values, 0), axis=None)
        smallest = ranked[np.searchsorted(np.cumsum(ranked), _NEGLIGIBLE * ranked.sum())]
        self._amplitudes = np.sqrt(np.where(values >= smallest * (1 - 1e-6), values, 0.0))
        power = np.einsum("...ij,...j->...i", self._vectors**2, self._amplitudes**2)
        variance = fft.irfftn(power, self._counts, axes=rings)[(0,) * len(rings)] if self._counts else power
        sizes = [1 if ring else size for ring, size in zip(self._rings, self._distinct, strict=True)]
        self._scale = variance.reshape(sizes) ** -0.5

    def _filter(self, fields: Array, gains: Array) -> Array:
        """Multiply each eigenvector's part of `fields` (batch, *padded) by its gain."""
        order = [*(1 + index for index in self._order), 0]
        moved = fields.transpose(order)
        waves = np.moveaxis(moved.reshape(self._rows, *self._counts, len(fields)), 0, -2)
        rings = range(len(self._counts))
        if self._counts:  # As pairs of reals, since the eigenvectors are real.
            waves = np.ascontiguousarray(fft.rfftn(waves, axes=rings)).view(float)
        if self._rows == 1:
            waves = waves * gains[..., None]
        else:
            waves = self._vectors @ (gains[..., None] * (self._vectors.mT @ waves))
        if self._counts:
            waves = fft.irfftn(np.ascontiguousarray(waves).view(complex), self._counts, axes=rings)
        return np.moveaxis(waves, -2, 0).reshape(moved.shape).transpose(np.argsort(order))

    def colour(self, white: Array) -> Array:
        fields = self._filter(white, self._amplitudes)[:, *map(slice, self._distinct)] * self._scale
        repeats = [(0, size - distinct) for size, distinct in zip(self.shape, self._distinct, strict=True)]
        return fields if self.shape == self._distinct else np.pad(fields, [(0, 0), *repeats], mode="wrap")

    def transpose(self, fields: Array) -> Array:
        for axis, distinct in enumerate(self._distinct, 1):
            if fields.shape[axis] > distinct:
                fields, repeats = np.split(fields.copy(), [distinct], axis)
                fields[(slice(None),) * axis + (slice(repeats.shape[axis]),)] += repeats
        padded = np.zeros((len(fields), *self.padded))
        padded[:, *map(slice, self._distinct)] = fields * self._scale
        return self._filter(padded, self._amplitudes)

    def project(self, white: Array) -> Array:
        return white if self._amplitudes.all() else self._filter(white, self._amplitudes > 0)

    def nearest_points(self) -> list[Array]:
        """For each axis, the grid's index that is nearest to each padded one."""
        indices = []
        for size, count in zip(self._distinct, self.padded, strict=True):
            index = np.arange(count)
            indices.append(np.where(index < (size + count) / 2, np.minimum(index, size - 1), 0))
        return indices
