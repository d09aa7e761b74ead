"""Finding points in the cells of a grid with two-dimensional latitudes and longitudes."""

import numpy as np
from scipy.spatial import KDTree

from assim.geometry.sphere import unit_vectors
from assim.support.arrays import Array

# Nearer to a pole than this latitude, a cell is no longer close to a quadrangle in longitude and latitude.
_POLAR = 80.0
_SLACK = 1e-4  # of a cell: about the rounding of float32 coordinates
_CHUNK = 2**15

Bracket = tuple[Array, Array, Array]


def brackets(latitudes: Array, longitudes: Array, latitude: Array, longitude: Array) -> list[Bracket]:
    """For a grid (J, I) and points (p,): what `Axis.bracket` gives, along each of the two dimensions.

    Together the two weights are those of bilinear interpolation in the cell.
    """
    nodes = unit_vectors(latitudes, longitudes)
    lower, upper, corners = _cells(nodes)
    points = nodes.reshape(-1, 3)[corners]
    known = np.flatnonzero(np.isfinite(points).all(axis=(0, 2)))
    centres = points[:, known].mean(axis=0)
    reach = 1.1 * np.linalg.norm(points[:, known] - centres, axis=-1).max(axis=0, initial=0.0)
    tree = KDTree(centres)

    cells, weights = np.zeros(len(latitude), int), np.full((2, len(latitude)), np.nan)
    valid = np.flatnonzero((np.abs(latitude) <= 90) & np.isfinite(longitude) & (len(known) > 0))
    for start in range(0, len(valid), _CHUNK):
        waiting = valid[start : start + _CHUNK]
        for ranks in (range(1, 2), range(2, 10), range(10, 100)):  # Thin cells have many nearer centres.
            where = unit_vectors(latitude[waiting], longitude[waiting])
            distances, nearest = tree.query(where, ranks, distance_upper_bound=reach.max())
            rows, tried = np.nonzero(distances <= np.append(reach, -1)[nearest])
            cell, row = known[nearest[rows, tried]], waiting[rows]
            offsets = _offsets(
                latitudes.flat[corners[:, cell]], longitudes.flat[corners[:, cell]], latitude[row], longitude[row]
            )
            fractions = _invert_bilinear(offsets)
            inside = np.flatnonzero(np.isfinite(fractions).all(axis=0))[::-1]  # The nearest is assigned last.
            cells[row[inside]], weights[:, row[inside]] = cell[inside], fractions[:, inside]
            waiting = waiting[np.isnan(weights[0, waiting]) & np.isfinite(distances[:, -1])]
    if not len(known):
        return [(cells, cells, weight) for weight in weights]
    return [(lower[axis, cells], upper[axis, cells], weights[axis]) for axis in (0, 1)]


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
        inside = (np.abs(fractions - 0.5) <= 0.5 + _SLACK).all(axis=0) & (miss <= _SLACK * np.abs(corners).max(axis=0))
    # A point on an edge must not lean on the far side, which may be land.
    fractions = np.where(np.abs(fractions - np.rint(fractions)) <= _SLACK, np.rint(fractions), fractions)
    return np.where(inside, fractions, np.nan)
