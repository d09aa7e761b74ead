"""The axes of a field's regular grid."""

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
_UNITS: dict[str, Kind] = {
    "degrees_east": "longitude", "degree_east": "longitude", "degrees_e": "longitude",
    "degrees_north": "latitude", "degree_north": "latitude", "degrees_n": "latitude",
}  # fmt: skip


@dataclass(frozen=True)
class Axis:
    """One dimension. Longitudes are unwrapped, so that they run one way even across 0 or 180."""

    name: str
    values: Array
    kind: Kind
    period: float | None  # set if the last point neighbours the first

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
    if kind := _UNITS.get(str(attrs.get("units", "")).lower()):
        return kind
    for candidate, names in _NAMES.items():
        if name.lower() in names or attrs.get("standard_name") == candidate:
            return candidate
    return "vertical" if attrs.get("axis") == "Z" or "positive" in attrs else "plain"


def axes_of(layout: Layout, field: Field) -> list[Axis]:
    """The field's axes. A dimension without a coordinate counts 0, 1, 2, ..."""
    axes = []
    for dim, size in zip(field.dims, field.shape, strict=True):
        coordinate = layout.coords[dim] if dim in layout.coords else xr.DataArray(np.arange(size))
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
        axes.append(Axis(dim, values, kind, period))
    return axes


def scattered_coordinates(layout: Layout, field: Field) -> dict[Kind, xr.DataArray]:
    """The coordinates, by kind, of a field on a curvilinear grid or at stations. Empty for other fields."""
    found = {
        kind_of(str(name), coordinate): coordinate
        for name, coordinate in layout.coords.coords.items()
        if coordinate.dims and name not in field.dims and set(coordinate.dims) <= set(field.dims)
    }
    regular = {kind_of(dim, layout.coords[dim]): layout.coords[dim] for dim in field.dims if dim in layout.coords}
    on_sphere = {"latitude", "longitude"}
    return found | regular if on_sphere <= set(found) and not on_sphere <= set(regular) else {}
