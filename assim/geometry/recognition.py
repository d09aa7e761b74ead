"""Which kind of horizontal grid a field lies on."""

from dataclasses import replace

import numpy as np
import xarray as xr

from assim.geometry.connectivity import faces_from_bounds, topologies
from assim.geometry.curvilinear import Curvilinear
from assim.geometry.grid import kinds_by_dim, planar_coordinates, scattered_coordinates
from assim.geometry.horizontal import Horizontal, embedded
from assim.geometry.mesh import OnFaces, OnNodes
from assim.geometry.points import Points
from assim.geometry.projected import Projected
from assim.geometry.sphere import degrees_of
from assim.geometry.staggering import shift_to
from assim.state.conventions import PRIOR_TIME, kind_of
from assim.state.layout import Field, Layout
from assim.support.arrays import Array


def horizontal_of(layout: Layout, field: Field) -> Horizontal | None:
    """None for a field whose axes are its positions, or that has none. A moving grid has the prior's time first."""
    if places := scattered_coordinates(layout, field):
        return _on_places(layout, places, True)
    if {"latitude", "longitude"} <= set(kinds_by_dim(layout, field).values()):
        return None
    if found := Projected.of(layout, field) or _between_nodes(layout, field) or _staggered(layout, field):
        return found
    places = planar_coordinates(layout, field)
    return _on_places(layout, places, False) if places else None


def at_time(grid: Horizontal, index: int) -> Horizontal:
    return replace(grid, first=grid.first.isel({PRIOR_TIME: index}), second=grid.second.isel({PRIOR_TIME: index}))


def _on_places(layout: Layout, places: list[xr.DataArray], sphere: bool) -> Horizontal:
    first, second = xr.broadcast(*places)
    if PRIOR_TIME in first.dims:
        first, second = first.transpose(PRIOR_TIME, ...), second.transpose(PRIOR_TIME, ...)
        if all(np.array_equal(own, own.values[:1].repeat(len(own), 0), equal_nan=True) for own in (first, second)):
            first, second = first.isel({PRIOR_TIME: 0}), second.isel({PRIOR_TIME: 0})
    dims = [dim for dim in first.dims if dim != PRIOR_TIME]
    if len(dims) == 2:
        return Curvilinear(first, second, sphere)
    if first.ndim == 1:
        meshes = [mesh for mesh in topologies(layout) if mesh.faces.sphere == sphere]
        for mesh in meshes:  # MPAS lists both its cells and their dual. The cells' own faces reach to the coast.
            if mesh.face_dim in dims:
                return OnFaces(first, second, sphere, mesh.faces)
            if mesh.node_dim in dims:
                return OnNodes(first, second, sphere, mesh.faces)
        if faces := faces_from_bounds(layout, places, sphere):
            return OnFaces(first, second, sphere, faces)
    return Points(first, second, sphere)


def _places_of(points: Array, dims: tuple[str, ...], sphere: bool) -> list[xr.DataArray]:
    names, values = (("lat", "lon"), degrees_of(points)) if sphere else (("x", "y"), (points[..., 0], points[..., 1]))
    return [xr.DataArray(own, dims=dims, name=name) for name, own in zip(names, values, strict=True)]


def _between_nodes(layout: Layout, field: Field) -> Horizontal | None:
    """For values on the faces or the edges of a mesh that gives only its nodes' positions."""
    for role in ("face", "edge"):
        for mesh in topologies(layout, role):
            if mesh.face_dim in field.dims and (mesh.faces.sphere or not planar_coordinates(layout, field)):
                places = _places_of(mesh.faces.mean_positions(), (mesh.face_dim,), mesh.faces.sphere)
                return _on_places(layout, places, mesh.faces.sphere)
    return None


def _staggered(layout: Layout, field: Field) -> Horizontal | None:
    """For a field that has no positions of its own, but lies half a cell from those of another grid."""
    for name, north in layout.coords.coords.items():
        if kind_of(name, north.attrs) != "latitude" or north.ndim < 2:
            continue
        dims = tuple(map(str, north.dims))
        places = scattered_coordinates(layout, replace(field, dims=dims, shape=north.shape, coordinates=()))
        shifts = {dim: shift_to(layout, field, dim, north.sizes[dim]) for dim in dims if dim not in field.dims}
        if not places or not shifts or None in shifts.values():
            continue
        points = embedded(places[0].transpose(*dims).values, places[1].transpose(*dims).values, True)
        for dim, shift in shifts.items():
            assert shift
            points = shift.apply(points, dims.index(dim))
        own = tuple(shift.dim if (shift := shifts.get(dim)) else dim for dim in dims)
        return _on_places(layout, _places_of(points, own, True), True)
    return None
