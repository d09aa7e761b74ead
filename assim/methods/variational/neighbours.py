"""Which elements of the state each element depends on, over one interval.

A *slot* is a place relative to a cell: an offset along each dimension, which wraps around, or on a mesh a rank among
the cell's nearest. Offsets need no coordinates, and follow a model that reaches further one way. Along a dimension
that only the source has, a slot is a plain index.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from assim.errors import InputError
from assim.geometry.horizontal import tree_of
from assim.geometry.mesh import OnFaces, OnNodes
from assim.geometry.points import Points
from assim.geometry.recognition import horizontal_of
from assim.state.layout import Field, Layout
from assim.support.arrays import Array

_RANKS = 96  # the most neighbours on a mesh


class Slots(NamedTuple):
    """Those of one target field."""

    fields: Array  # (p,), each one's source, by its number in the layout
    places: Array  # (p,), flat in `Pair.slot_shape`
    energy: Array  # (p,), the mean square of their coefficients, with all elements in units of their errors


@dataclass(frozen=True)
class _Cells:
    """A field's shape, with the dimensions of a mesh as one."""

    field: Field
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    mesh_axis: int | None = None
    points: Array | None = None

    @classmethod
    def of(cls, layout: Layout, field: Field) -> "_Cells":
        try:
            grid = horizontal_of(layout, field)
        except InputError:
            grid = None
        if not isinstance(grid, OnNodes | OnFaces | Points):
            return cls(field, field.dims, field.shape)
        own = slice(first := field.dims.index(grid.dims[0]), first + len(grid.dims))
        if field.dims[own] != grid.dims:
            return cls(field, field.dims, field.shape)
        points = np.nan_to_num(grid.points(grid.first.values.ravel(), grid.second.values.ravel()))
        dims = (*field.dims[:first], "", *field.dims[own.stop :])
        return cls(field, dims, (*field.shape[:first], len(points), *field.shape[own.stop :]), first, points)

    def indices(self, elements: Array) -> tuple[Array, ...]:
        """Along each dimension, of the field's `elements`, which count from its own start."""
        cells = elements if self.field.cells is None else self.field.cells[elements]
        return np.unravel_index(cells, self.shape) if self.shape else ()


class Pair:
    """A target field and a source field."""

    def __init__(self, layout: Layout, target: Field, source: Field) -> None:
        self._target, self._source = _Cells.of(layout, target), _Cells.of(layout, source)
        self._partners = self._paired_axes()
        self._mesh = self._source.mesh_axis if self._target.mesh_axis is not None else None
        self.slot_shape = tuple(
            min(size, _RANKS) if axis == self._mesh else size for axis, size in enumerate(self._source.shape)
        )

    def _paired_axes(self) -> list[int | None]:
        """The target's axis for each of the source's: by name, and else, as on a staggered grid, by length."""
        target, source = self._target, self._source
        partners = [target.dims.index(dim) if dim in target.dims else None for dim in source.dims]
        for axis in reversed(range(len(partners))):
            alike = [
                n for n, size in enumerate(target.shape) if n not in partners and abs(size - source.shape[axis]) < 2
            ]
            partners[axis] = alike[-1] if partners[axis] is None and alike else partners[axis]
        return partners

    @cached_property
    def _tree(self) -> KDTree:
        assert self._source.points is not None
        return tree_of(self._source.points)

    def _nearest(self, places: Array, count: int) -> Array:
        assert self._target.points is not None
        distinct, which = np.unique(places, return_inverse=True)
        return np.asarray(self._tree.query(self._target.points[distinct], range(1, count + 1))[1][which])

    def energy(self, probes: list[tuple[int, Array, Array]]) -> Array:
        """Each slot's, from `probes`: the source's element that moved, and the target's that responded by how much."""
        unpaired = [axis for axis, partner in enumerate(self._partners) if partner is None]
        total = np.zeros([1 if axis in unpaired else size for axis, size in enumerate(self.slot_shape)])
        for element, responding, response in probes:
            at, moved = self._target.indices(responding), self._source.indices(np.array(element))
            slot = [np.zeros(len(responding), int) for _ in self._partners]
            for axis, partner in enumerate(self._partners):
                if axis == self._mesh and partner is not None:
                    found = self._nearest(at[partner], self.slot_shape[axis]) == moved[axis]
                    slot[axis] = np.where(found.any(axis=1), found.argmax(axis=1), self.slot_shape[axis] - 1)
                elif partner is not None:
                    slot[axis] = (moved[axis] - at[partner]) % self.slot_shape[axis]
            flat = np.ravel_multi_index(slot, total.shape) if slot else np.zeros(len(responding), int)
            np.add.at(total.reshape(-1), flat, response**2)
        if self._mesh is not None:  # A mesh has no directions, so all nearer cells count too, and some further ones.
            further = np.arange(total.shape[self._mesh]) * 2 // 3
            total = np.maximum(total, total.take(further, self._mesh) / 100)
            total = np.flip(np.maximum.accumulate(np.flip(total, self._mesh), self._mesh), self._mesh)
        sharing = math.prod(size for axis, size in enumerate(self._target.shape) if axis not in self._partners)
        return np.broadcast_to(total / (max(len(probes), 1) * sharing), self.slot_shape)

    def sources(self, places: Array) -> Array:
        """The element (targets, p) at each of these slots, and -1 for a masked cell."""
        span = self._target.field.span
        at, cells = self._target.indices(np.arange(span.stop - span.start)), np.zeros((span.stop - span.start, 1), int)
        slot = np.unravel_index(places, self.slot_shape) if self.slot_shape else ()
        for axis, (partner, size) in enumerate(zip(self._partners, self._source.shape, strict=True)):
            if partner is None:
                index = slot[axis]
            elif axis == self._mesh:
                index = self._nearest(at[partner], slot[axis].max() + 1)[:, slot[axis]]
            else:
                index = (at[partner][:, None] + slot[axis]) % size
            cells = cells * size + index
        return self._source.field.state_indices(cells)


def source_tables(layout: Layout, slots: list[Slots]) -> list[Array]:
    """For each field, the elements (its own, p) that it depends on. A masked cell is n, which no element is."""
    fields, tables = list(layout.fields.values()), []
    for target, own in zip(fields, slots, strict=True):
        table = np.empty((target.span.stop - target.span.start, len(own.places)), np.int32)
        for number in np.unique(own.fields):
            table[:, own.fields == number] = Pair(layout, target, fields[number]).sources(
                own.places[own.fields == number]
            )
        tables.append(np.where(table < 0, np.int32(layout.size), table))
    return tables
