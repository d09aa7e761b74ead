"""A mesh of polygons, with values on its nodes or on its faces. Nothing outside its faces is interpolated."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from assim.geometry.horizontal import Horizontal, Stencil, containing, in_triangles
from assim.support.arrays import Array

_LARGEST_WEIGHT = 3.0  # The faces at a boundary's node may lie too nearly in a line to extrapolate from.


@dataclass(frozen=True)
class Faces:
    nodes: Array  # (v, 3), embedded
    corners: Array  # (f, e), each face's nodes in turn, filled up with -1
    sphere: bool
    source: str  # the variable that says so

    def mean_positions(self) -> Array:
        """(f, 3)."""
        real = self.corners >= 0
        with np.errstate(invalid="ignore"):
            return np.einsum(
                "fe,fej->fj", real / real.sum(axis=1, keepdims=True), self.nodes[np.maximum(self.corners, 0)]
            )

    def locate(self, centres: Array, points: Array) -> tuple[Array, Array, Array]:
        """Each face is a fan of triangles about its centre. For each of the `points` (p, 3): its face, its triangle's
        two nodes (p, 2), and the weights (p, 3) of the centre and those two.
        """
        ring = np.where(self.corners >= 0, self.corners, self.corners[:, :1])
        following = np.roll(ring, -1, axis=1)
        reach = np.max([np.linalg.norm(self.nodes[corner] - centres, axis=1) for corner in ring.T], axis=0)

        def in_fan(faces: Array, rows: Array) -> Array:
            sides = self.nodes[ring[faces]], self.nodes[following[faces]]
            weights = in_triangles((centres[faces, None], *sides), points[rows, None], self.sphere)
            side = np.isfinite(weights[..., 0]).argmax(axis=1)
            return np.column_stack([weights[np.arange(len(side)), side], side])

        faces, found = containing(centres, 1.1 * reach, points, in_fan, 4)
        side = np.nan_to_num(found[:, 3]).astype(int)
        return faces, np.column_stack([ring[faces, side], following[faces, side]]), found[:, :3]


@dataclass(frozen=True)
class OnNodes(Horizontal):
    """Linear within a triangle. A larger face has its nodes' mean at its centre."""

    faces: Faces

    def describe(self) -> str:
        return f"mesh with values on nodes, by {self.first.name}, {self.second.name} and {self.faces.source}"

    def stencil(self, first: Array, second: Array) -> Stencil:
        faces, pair, weights = self.faces.locate(self.faces.mean_positions(), self.points(first, second))
        corners = self.faces.corners[faces]
        shares = (corners >= 0) / np.maximum((corners >= 0).sum(axis=1, keepdims=True), 1) * weights[:, :1]
        for node, weight in zip(pair.T, weights[:, 1:].T, strict=True):
            shares[np.arange(len(faces)), (corners == node[:, None]).argmax(axis=1)] += weight
        return Stencil(np.maximum(corners, 0), shares)


@dataclass(frozen=True)
class OnFaces(Horizontal):
    """Linear between a face's centre and its nodes, whose values come from the faces that meet there."""

    faces: Faces

    @property
    def has_own_cells(self) -> bool:
        return True

    def describe(self) -> str:
        return f"mesh with values on faces, by {self.faces.source}"

    def _centres(self) -> Array:
        return self.points(self.first.values, self.second.values)

    def own_cells(self, first: Array, second: Array) -> Stencil:
        faces, _, weights = self.faces.locate(self.faces.mean_positions(), self.points(first, second))
        return Stencil(faces[:, None], 1 + 0 * weights[:, :1])

    def stencil(self, first: Array, second: Array) -> Stencil:
        centres, points = self._centres(), self.points(first, second)
        faces, pair, weights = self.faces.locate(centres, points)
        inside, count = np.isfinite(weights[:, 0]), len(points)
        starts = np.arange(count + 1)
        weights = np.nan_to_num(weights)
        to_nodes = sparse.csr_array((weights[:, 1:].ravel(), pair.ravel(), 2 * starts), (count, len(self.faces.nodes)))
        own = sparse.csr_array((weights[:, 0], faces, starts), (count, len(centres)))
        stencil = _padded(own + to_nodes @ _node_values(self.faces, centres))
        stencil.weights[~inside] = np.nan
        return stencil


def _node_values(faces: Faces, centres: Array) -> sparse.csr_array:
    """Weights (nodes, faces) that are exact for a linear field, and else as equal as can be.

    For offsets d_i of the centres around a node, with mean m and covariance C: w_i = (1 - m' C^-1 (d_i - m)) / n.
    """
    face, place = np.nonzero((faces.corners >= 0) & np.isfinite(centres[:, :1]))
    node, count = faces.corners[face, place], len(faces.nodes)
    degree = np.maximum(np.bincount(node, minlength=count), 1)

    def mean(values: Array) -> Array:
        return np.bincount(node, values, count) / degree

    offsets = centres[face] - faces.nodes[node]
    x, y = (np.vecdot(offsets, axis[node]) for axis in _tangents(faces)) if faces.sphere else offsets.T[:2]
    mean_x, mean_y = mean(x), mean(y)
    x, y = x - mean_x[node], y - mean_y[node]
    xx, xy, yy = mean(x * x), mean(x * y), mean(y * y)
    determinant = np.where(xx * yy - xy**2 > 1e-6 * (xx + yy) ** 2, xx * yy - xy**2, np.inf)
    along_x, along_y = (yy * mean_x - xy * mean_y) / determinant, (xx * mean_y - xy * mean_x) / determinant
    weights = (1 - along_x[node] * x - along_y[node] * y) / degree[node]
    wild = np.bincount(node, np.abs(weights) > _LARGEST_WEIGHT, count) > 0
    return sparse.csr_array((np.where(wild[node], 1 / degree[node], weights), (node, face)), (count, len(centres)))


def _tangents(faces: Faces) -> tuple[Array, Array]:
    """Two perpendicular unit vectors (v, 3) along the sphere at each node."""
    first = np.cross(faces.nodes, np.where(np.abs(faces.nodes[:, 2:]) < 0.9, [0, 0, 1.0], [1.0, 0, 0]))
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    return first, np.cross(faces.nodes, first)


def _padded(matrix: sparse.csr_array) -> Stencil:
    counts = np.diff(matrix.indptr)
    real = np.arange(counts.max(initial=1)) < counts[:, None]
    stencil = Stencil(np.zeros(real.shape, int), np.zeros(real.shape))
    stencil.cells[real], stencil.weights[real] = matrix.indices, matrix.data
    return stencil
