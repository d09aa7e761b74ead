"""Finding a mesh's faces in a file: by UGRID, by the names of well-known models, or by its cells' bounds."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from assim.errors import InputError
from assim.geometry.grid import planar_coordinates, scattered_coordinates
from assim.geometry.horizontal import embedded
from assim.geometry.mesh import Faces
from assim.state.conventions import FACE_NODES, in_degrees, referenced
from assim.state.layout import Field, Layout
from assim.support.arrays import Array

_MOST_CORNERS = 20


@dataclass(frozen=True)
class Topology:
    face_dim: str
    node_dim: str
    faces: Faces


def positions_along(layout: Layout, dim: str, named: tuple[str, ...] = ()) -> tuple[list[xr.DataArray], bool]:
    """The two coordinates of the points along `dim`, if any, and whether they are on the sphere."""
    stand_in = Field(dim, (dim,), (layout.coords.sizes.get(dim, 0),), None, slice(0), 0, {}, named)
    on_sphere = scattered_coordinates(layout, stand_in)
    return on_sphere or planar_coordinates(layout, stand_in), bool(on_sphere)


def topologies(layout: Layout, role: str = "face") -> list[Topology]:
    """All the lists of each face's nodes, or each edge's, whose nodes have positions."""
    coordinates, key, found = layout.coords.coords, f"{role}_node_connectivity", list[Topology]()
    meshes = {name: mesh for mesh in coordinates.values() for name in referenced(mesh, key)}
    names = [*meshes, *(name for name, own in coordinates.items() if own.attrs.get("cf_role") == key)]
    for name in dict.fromkeys([*names, *(FACE_NODES if role == "face" else ())]):
        if name in coordinates and coordinates[name].ndim == 2 and coordinates[name].dtype.kind in "fiu":
            found += filter(None, [_topology(layout, coordinates[name], meshes.get(str(name)), role)])
    return found


def _topology(layout: Layout, listed: xr.DataArray, mesh: xr.DataArray | None, role: str) -> Topology | None:
    face_dim = None if mesh is None else mesh.attrs.get(f"{role}_dimension")
    if face_dim not in listed.dims:
        across = mesh is None and listed.name in ("nv", "vertex_of_cell") and listed.shape[0] in (3, 4)
        face_dim = listed.dims[1 if across or listed.shape[1] > _MOST_CORNERS else 0]
    numbers = np.nan_to_num(listed.transpose(face_dim, ...).values.astype(float), nan=-1)
    numbers[numbers == listed.attrs.get("_FillValue", np.nan)] = -1
    from_one = listed.name in FACE_NODES and mesh is None and ("On" in str(listed.name) or numbers.min() >= 1)
    corners = np.maximum(numbers - int(listed.attrs.get("start_index", from_one)), -1).astype(int)
    if listed.name == "verticesOnCell" and "nEdgesOnCell" in layout.coords:  # The rest repeat the last.
        corners[np.arange(corners.shape[1]) >= layout.coords["nEdgesOnCell"].values[:, None]] = -1
    if listed.name == "cellsOnVertex":  # A triangle that lacks a corner lies on the coast.
        corners[(corners < 0).any(axis=1)] = -1

    named = () if mesh is None else tuple(referenced(mesh, "node_coordinates"))
    dims = [layout.coords[name].dims[0] for name in named if name in layout.coords and layout.coords[name].ndim == 1]
    fitting = sorted(
        (size, dim) for dim, size in layout.coords.sizes.items() if dim not in listed.dims and size >= corners.max()
    )
    for node_dim in dims[:1] or [
        dim for size, dim in fitting if size <= corners.max() + 1 or dim in ("node", "nVertices")
    ]:
        places, sphere = positions_along(layout, str(node_dim), named)
        if places and corners.max() >= places[0].size:
            raise InputError(
                f"'{listed.name}' names the node {corners.max()}, counted from 0, but '{node_dim}' has only "
                f"{places[0].size}. If it counts from 1, give it the attribute start_index = 1."
            )
        if places:
            nodes = embedded(places[0].values, places[1].values, sphere)
            return Topology(str(face_dim), str(node_dim), Faces(nodes, corners, sphere, str(listed.name)))
    return None


def faces_from_bounds(layout: Layout, places: list[xr.DataArray], sphere: bool) -> Faces | None:
    """From the corners that CF's `bounds` of the two coordinates give each cell. Equal ones are one node."""
    bounds = []
    for place in places:
        name = next((name for name in referenced(place, "bounds") if name in layout.coords), None)
        if name is None or layout.coords[name].ndim != 2 or min(layout.coords[name].shape) < 3:
            return None
        own = layout.coords[name].transpose(place.dims[0], ...)
        bounds.append(in_degrees(own.assign_attrs(units=own.attrs.get("units", place.attrs.get("units", "")))).values)
    points = embedded(bounds[0], bounds[1], sphere)
    real = np.isfinite(points).all(axis=2)
    _, first, numbers = np.unique(_rounded(points[real]), return_index=True, return_inverse=True)
    corners = np.full(real.shape, -1)
    corners[real] = numbers
    corners[:, 1:][corners[:, 1:] == corners[:, :-1]] = -1  # Cells with fewer corners repeat their last.
    return Faces(points[real][first], corners, sphere, f"the bounds of {places[0].name} and {places[1].name}")


def _rounded(points: Array) -> Array:
    """One whole number for each point, to half a millionth of their extent."""
    least = points.min(axis=0)
    steps = np.rint((points - least) / (np.ptp(points, axis=0).max() or 1.0) * (2**21 - 1)).astype(np.int64)
    return (steps[:, 0] << 42) | (steps[:, 1] << 21) | steps[:, 2]
