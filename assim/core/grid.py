"""The axes of a field's regular grid."""

import re
from dataclasses import dataclass
from typing import Literal

import numpy as np
import xarray as xr

from assim.arrays import Array
from assim.core.layout import Field, Layout
from assim.errors import InputError

Kind = Literal["longitude", "latitude", "vertical", "plain"]

_NAMES: dict[Kind, tuple[str, ...]] = {
    "longitude": ("lon", "longitude"),
    "latitude": ("lat", "latitude"),
    "vertical": ("level", "lev", "layer", "depth", "height", "altitude", "pressure", "plev"),
}
_UNITS: dict[Kind, str] = {"longitude": r"degrees?_?e(ast)?", "latitude": r"degrees?_?n(orth)?"}


@dataclass(frozen=True)
class Axis:
    """One dimension. Longitudes are unwrapped, so that they run one way even across 0 or 180."""

    name: str
    values: Array
    kind: Kind
    period: float | None  # set if the last point neighbours the first
    doubt: str = ""  # why its values give no distances

    @property
    def aliases(self) -> tuple[str, ...]:
        """The names under which a table may give positions along this axis."""
        return (self.name, *_NAMES[self.kind]) if self.kind in ("longitude", "latitude") else (self.name,)

    def bracket(self, positions: Array) -> tuple[Array, Array, Array]:
        """The indices on either side of each position, and the second one's weight (NaN outside)."""
        order = np.argsort(self.values)
        nodes = self.values[order]
        slack = 1e-6 * np.diff(nodes).min() if len(nodes) > 1 else 1e-6 * abs(nodes[0])
        if wrap := 360.0 if self.kind == "longitude" else self.period:
            positions = nodes[0] - slack + (positions - nodes[0] + slack) % wrap
        if self.period and nodes[-1] < nodes[0] + self.period:
            nodes, order = np.append(nodes, nodes[0] + self.period), np.append(order, order[0])
        place = np.interp(positions, nodes, np.arange(len(nodes)))
        # A position on a node must not lean on its neighbour, which may be land.
        place = np.where(np.abs(place - np.rint(place)) < 1e-6, np.rint(place), place)
        inside = (positions >= nodes[0] - slack) & (positions <= nodes[-1] + slack)
        below = np.where(inside, place, 0).astype(int)
        above = np.minimum(below + 1, len(nodes) - 1)
        return order[below], order[above], np.where(inside, place - below, np.nan)


def kind_of(name: str, coordinate: xr.DataArray) -> Kind:
    attrs = coordinate.attrs
    for kind, pattern in _UNITS.items():
        if re.fullmatch(pattern, str(attrs.get("units", "")).lower()):
            return kind
    for kind, names in _NAMES.items():
        words = name.lower().split("_") if kind in _UNITS else [name.lower()]  # as in lat_u or nav_lon
        if set(words) & set(names) or attrs.get("standard_name") == kind:
            return kind
    return "vertical" if attrs.get("axis") == "Z" or "positive" in attrs else "plain"


def _coordinate_of(layout: Layout, dim: str) -> xr.DataArray | None:
    """The dimension's own coordinate, or one like `lat` along a dimension like `latitude`."""
    if dim in layout.coords:
        return layout.coords[dim]
    kind = kind_of(dim, xr.DataArray())
    alike = (c for name, c in layout.coords.coords.items() if c.dims == (dim,) and kind_of(str(name), c) == kind)
    return next(alike, None) if kind in _UNITS else None


def measurable_axes(layout: Layout, field: Field) -> list[Axis]:
    """The field's axes, if distances can be taken along them."""
    axes = axes_of(layout, field)
    if doubt := next((axis.doubt for axis in axes if axis.doubt), ""):
        raise InputError(doubt)
    kinds = sorted(axis.kind for axis in axes if axis.kind != "vertical")
    if set(kinds) - {"plain"} and kinds != ["latitude", "longitude"]:
        raise InputError(
            f"Distances on a sphere need just a latitude and a longitude, but '{field.name}' has {field.dims}. "
            'A vertical coordinate is marked by the attribute axis="Z".'
        )
    return axes


def axes_of(layout: Layout, field: Field) -> list[Axis]:
    """The field's axes. A dimension without a coordinate counts 0, 1, 2, ..."""
    axes = []
    for dim, size in zip(field.dims, field.shape, strict=True):
        given = _coordinate_of(layout, dim)
        coordinate = xr.DataArray(np.arange(size)) if given is None else given
        if coordinate.dtype.kind not in "fiu":
            raise InputError(f"The coordinate '{dim}' of '{field.name}' is not numeric, so it gives no positions.")
        values, kind = coordinate.values.astype(float), kind_of(dim, coordinate)
        period = float(coordinate.attrs["period"]) if "period" in coordinate.attrs else None
        if kind == "longitude":
            values = np.unwrap(values, period=360.0)
            closed = size > 2 and 360.0 - np.ptp(values) <= 1.01 * np.abs(np.diff(values)).max()
            period = 360.0 if closed else None
        steps = np.diff(values)
        if not np.isfinite(values).all() or not ((steps > 0).all() or (steps < 0).all()):
            raise InputError(f"The coordinate '{dim}' of '{field.name}' must only rise or only fall.")
        doubt = ""
        if given is None and kind in _UNITS:
            doubt = f"The dimension '{dim}' has no coordinate, so its distances are unknown. Give it one."
        elif kind == "plain" and str(coordinate.attrs.get("units", "")).lower().startswith("degree"):
            doubt = f"'{dim}' is in degrees. Set its units to degrees_north or degrees_east, to say which it is."
        axes.append(Axis(dim, values, kind, period, doubt))
    return axes


def scattered_coordinates(layout: Layout, field: Field) -> dict[Kind, xr.DataArray]:
    """The coordinates, by kind, of a field on a curvilinear grid or at stations. Empty for other fields."""
    on_sphere = {"latitude", "longitude"}
    own = {dim: _coordinate_of(layout, dim) for dim in field.dims}
    found = {kind_of(dim, coordinate): coordinate for dim, coordinate in own.items() if coordinate is not None}
    if on_sphere <= set(found):
        return {}
    for name, coordinate in layout.coords.coords.items():
        kind = kind_of(str(name), coordinate)
        covers = kind in on_sphere and coordinate.dims and set(coordinate.dims) <= set(field.dims)
        if covers and found.setdefault(kind, coordinate).name != name:
            raise InputError(f"Both '{found[kind].name}' and '{name}' could be the {kind} of '{field.name}'. Drop one.")
    return found if on_sphere <= set(found) else {}
