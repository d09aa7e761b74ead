"""Moving values to the dimensions of a field that is staggered against them."""

import re
from dataclasses import dataclass

import numpy as np

from assim.geometry.connectivity import topologies
from assim.state.layout import Field, Layout
from assim.support.arrays import Array

_SGRID = re.compile(r"(\w+)\s*:\s*(\w+)\s*\(\s*padding\s*:\s*(\w+)\s*\)")
_HALF_AHEAD = ("xi_u", "xi_psi", "eta_v", "eta_psi")  # ROMS's, against its rho points


@dataclass(frozen=True)
class Shift:
    """Each point along `dim` is a weighted sum of a few along another dimension."""

    dim: str
    sources: Array  # (points, c)
    weights: Array

    def apply(self, values: Array, axis: int) -> Array:
        """Gaps are left out of the sum, so that the points beside land get a value."""
        taken = np.moveaxis(values, axis, -1)[..., self.sources]
        known = np.isfinite(taken)
        with np.errstate(invalid="ignore", divide="ignore"):
            mixed = np.sum(np.where(known, taken, 0) * self.weights, axis=-1) / np.sum(known * self.weights, axis=-1)
        return np.moveaxis(mixed, -1, axis)


def shift_to(layout: Layout, field: Field, dim: str, size: int) -> Shift | None:
    """From `dim`, which the field lacks, to the one of its own that runs the same way."""
    for own, count in zip(field.dims, field.shape, strict=True):
        if size > 1 and (offset := _offset(layout, dim, size, own, count)) is not None:
            place = np.arange(count) + offset
            below = np.clip(np.floor(place), 0, size - 2).astype(int)
            return Shift(own, np.column_stack([below, below + 1]), np.column_stack([below + 1 - place, place - below]))
    for mesh in topologies(layout):
        if mesh.node_dim == dim and mesh.face_dim in field.dims:
            return Shift(mesh.face_dim, np.maximum(mesh.faces.corners, 0), 1.0 * (mesh.faces.corners >= 0))
    return None


def _offset(layout: Layout, dim: str, size: int, own: str, count: int) -> float | None:
    """Where the first point along `own` lies, in the indices of `dim`. None if they don't run the same way."""
    stated = " ".join(
        str(value)
        for grid in layout.coords.coords.values()
        if grid.attrs.get("cf_role") == "grid_topology"
        for key, value in grid.attrs.items()
        if key.endswith("_dimensions")
    )
    for faces, nodes, padding in _SGRID.findall(stated):
        if {faces, nodes} == {dim, own}:
            return (-0.5 if padding in ("low", "both") else 0.5) * (1 if own == faces else -1)
    if _stem(dim) != _stem(own) or abs(count - size) > 1:
        return None
    return (size - count) / 2 or ((own in _HALF_AHEAD) - (dim in _HALF_AHEAD)) / 2


def _stem(dim: str) -> str:
    return re.sub(r"_stag$|P1$|_(rho|u|v|psi|w|2)$|^i(?=lev$)", "", dim)
