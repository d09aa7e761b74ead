"""A grid with two-dimensional latitudes and longitudes, or x and y."""

from dataclasses import dataclass

import numpy as np

from assim.geometry.horizontal import SLACK, Horizontal, Stencil, containing
from assim.geometry.sphere import unit_vectors
from assim.support.arrays import Array

# Nearer to a pole than this latitude, a cell is no longer close to a quadrangle in longitude and latitude.
_POLAR = 80.0


@dataclass(frozen=True)
class Curvilinear(Horizontal):
    """Bilinear within each quadrangle of neighbouring cells."""

    def describe(self) -> str:
        return f"curvilinear, by {self.first.name} and {self.second.name}"

    def stencil(self, first: Array, second: Array) -> Stencil:
        own_first, own_second = self.first.values.astype(float), self.second.values.astype(float)
        nodes = self.points(own_first, own_second)
        lower, upper, corners = _cells(nodes)
        if not corners.size:
            return Stencil.outside(len(first), 1)
        around = nodes.reshape(-1, 3)[corners]
        centres = around.mean(axis=0)

        def fractions(cells: Array, rows: Array) -> Array:
            own = own_first.flat[corners[:, cells]], own_second.flat[corners[:, cells]]
            if self.sphere:
                return _invert_bilinear(_offsets(*own, first[rows], second[rows])).T
            return _invert_bilinear(own[0] - first[rows] + 1j * (own[1] - second[rows])).T

        reach = 1.1 * np.linalg.norm(around - centres, axis=-1).max(axis=0)
        cells, found = containing(centres, reach, self.points(first, second), fractions, 2)
        rows, columns = (Stencil.between(lower[axis, cells], upper[axis, cells], found[:, axis]) for axis in (0, 1))
        return rows.strided(nodes.shape[1]).times(columns)


def _cells(nodes: Array) -> tuple[Array, Array, Array]:
    """For `nodes` (J, I, 3): each cell's lower and upper indices (2, c), and its corners' flat ones (4, c)."""
    shape = nodes.shape[:2]
    counts = [size if _closes(nodes, axis) else size - 1 for axis, size in enumerate(shape)]
    lower = np.indices(counts).reshape(2, -1)
    upper = (lower + 1) % np.array(shape)[:, None]
    corners = np.stack([j * shape[1] + i for j in (lower[0], upper[0]) for i in (lower[1], upper[1])])
    return lower, upper, corners


def _closes(nodes: Array, axis: int) -> bool:
    """Whether the last line of the grid lies beside the first, as around the globe."""
    if nodes.shape[axis] < 4:
        return False
    first, before, last = (np.take(nodes, index, axis) for index in (0, -2, -1))
    seam, step = (np.linalg.norm(last - other, axis=-1) for other in (first, before))
    return bool(np.mean((seam < 1.5 * step) & (np.sum((first - last) * (last - before), axis=-1) > 0)) > 0.5)


def _offsets(latitudes: Array, longitudes: Array, latitude: Array, longitude: Array) -> Array:
    """Corners (4, p) as complex numbers in a plane whose origin is the point."""
    east = (longitudes - longitude + 180) % 360 - 180
    corners = unit_vectors(latitudes, east)
    tilt = np.radians(latitude)
    tangent = corners[..., 1] + 1j * (corners[..., 2] * np.cos(tilt) - corners[..., 0] * np.sin(tilt))
    polar = (np.abs(latitude) > _POLAR) | (np.ptp(east, axis=0) > 90)
    return np.where(polar, tangent, east + 1j * (latitudes - latitude))


def _invert_bilinear(corners: Array) -> Array:
    """(s, t) (2, p) at which the bilinear map through corners 00, 01, 10 and 11 is zero. NaN outside the cell.

    The map is origin + s along_s + t along_t + s t twist, for complex `corners` (4, p).
    """
    origin, along_t, along_s = corners[0], corners[1] - corners[0], corners[2] - corners[0]
    twist = corners[3] - corners[2] - along_t
    s, t = np.full((2, len(origin)), 0.5)
    with np.errstate(all="ignore"):
        for _ in range(8):  # Newton's method
            by_s, by_t = along_s + t * twist, along_t + s * twist
            miss = origin + s * along_s + t * by_t
            area = (by_s.conj() * by_t).imag
            area = np.where(area == 0, np.inf, area)
            s, t = s - (miss.conj() * by_t).imag / area, t - (by_s.conj() * miss).imag / area
        miss = np.abs(origin + s * along_s + t * (along_t + s * twist))
        fractions = np.stack([s, t])
        inside = (np.abs(fractions - 0.5) <= 0.5 + SLACK).all(axis=0) & (miss <= SLACK * np.abs(corners).max(axis=0))
    # A point on an edge must not lean on the far side, which may be land.
    fractions = np.where(np.abs(fractions - np.rint(fractions)) <= SLACK, np.rint(fractions), fractions)
    return np.where(inside, fractions, np.nan)
