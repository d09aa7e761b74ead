"""The compiled inner loop of the QG model."""

import numpy as np

from assim.support.arrays import Array
from assim.support.compiled import compiled, inlined


@inlined
def _cubic_weights(t: float) -> tuple[float, float, float, float]:
    """Lagrange weights at the nodes -1, 0, 1 and 2."""
    inner, outer = t * (t - 1) * (1 / 6), (t + 1) * (t - 2) * 0.5
    return -inner * (t - 2), outer * (t - 1), -outer * t, inner * (t + 1)


@inlined
def _locate(x: float, y: float, nx: int, ny: int) -> tuple[int, int, float, float]:
    """The column and row below a point, wrapped in x and held between the walls, and its offsets from them."""
    if not (0 <= x < nx and 0 <= y <= ny + 1):
        if not abs(x) + abs(y) < 1e9:  # Indices are not checked, so NaN goes into the offsets alone.
            return 0, 0, np.nan, np.nan
        x, y = x - nx * np.floor(x / nx), min(max(y, 0.0), ny + 1.0)
    column, row = min(int(x), nx - 1), min(int(y), ny)
    return column, row, x - column, y - row


@compiled
def advect(q: Array, base: Array, psi: Array, reach: float) -> Array:
    """q (N, 2, ny, nx) at the departure points, by the midpoint rule and bicubic interpolation.

    `psi` (N, 2, ny + 2, nx), half a step on, and `base` (2, ny + 2, nx) include the walls, where q is that
    of `base`. `reach` turns a centred difference of psi into a displacement in cells.
    """
    members, _, ny, nx = q.shape
    result = np.empty_like(q)
    halo = np.empty((ny + 4, nx + 3))  # One column to the west and two to the east; one row beyond each wall.
    shift = np.zeros((ny + 2, nx + 1), np.complex128)  # x + iy, from a point back to its departure
    for member in range(members):
        for layer in range(2):
            stream = psi[member, layer]
            for j in range(1, ny + 1):
                for i in range(nx):
                    north = stream[j, i + 1 if i + 1 < nx else 0] - stream[j, i - 1]
                    shift[j, i] = complex(reach * (stream[j + 1, i] - stream[j - 1, i]), -reach * north)
                    halo[j + 1, i + 1] = q[member, layer, j - 1, i]
            for i in range(nx):
                shift[0, i], shift[ny + 1, i] = shift[1, i].real, shift[ny, i].real
                halo[0, i + 1] = halo[1, i + 1] = base[layer, 0, i]
                halo[ny + 2, i + 1] = halo[ny + 3, i + 1] = base[layer, ny + 1, i]
            for j in range(ny + 4):
                halo[j, 0], halo[j, nx + 1], halo[j, nx + 2] = halo[j, nx], halo[j, 1], halo[j, 2]
            for j in range(ny + 2):
                shift[j, nx] = shift[j, 0]
            for j in range(1, ny + 1):
                for i in range(nx):
                    column, row, s, t = _locate(i + shift[j, i].real / 2, j + shift[j, i].imag / 2, nx, ny)
                    below = shift[row, column] + s * (shift[row, column + 1] - shift[row, column])
                    above = shift[row + 1, column] + s * (shift[row + 1, column + 1] - shift[row + 1, column])
                    middle = below + t * (above - below)
                    column, row, s, t = _locate(i + middle.real, j + middle.imag, nx, ny)
                    a, b, c, d = _cubic_weights(s)
                    across, total = _cubic_weights(t), 0.0
                    for offset in range(4):
                        line = halo[row + offset]
                        along = a * line[column] + b * line[column + 1] + c * line[column + 2] + d * line[column + 3]
                        total += across[offset] * along
                    result[member, layer, j - 1, i] = total
    return result
