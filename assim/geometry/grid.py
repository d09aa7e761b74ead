"""The axes of a field's regular grid."""

import re
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from assim.errors import InputError
from assim.state.conventions import NAMES, Kind, in_degrees, kind_of
from assim.state.layout import Field, Layout
from assim.support.arrays import Array

# Dimensions of well-known models that only count cells.
_GRID_DIMS = re.compile(
    r"n_?(cells|edges?|vertices|face|node)|nele|ncol|nod2|(south_north|west_east)(_stag)?|(eta|xi)_(rho|u|v|psi)"
)


def unplaced(field: Field) -> str:
    return (
        f"The cells of '{field.name}' {field.dims} have no known position, so distances in km can't be measured. Give "
        "it a latitude and a longitude as coordinates."
    )


@dataclass(frozen=True)
class Axis:
    """One dimension. Longitudes are unwrapped, so that they run one way even across 0 or 180."""

    name: str
    values: Array
    kind: Kind
    period: float | None  # set if the last point neighbours the first
    doubt: str = ""  # why its values give no distances
    label: str = ""  # its coordinate's name

    @property
    def aliases(self) -> tuple[str, ...]:
        """The names under which a table may give positions along this axis."""
        return (self.name, self.label or self.name, *NAMES.get(self.kind, ()))

    def as_longitude(self) -> "Axis":
        values, period = _unwrapped(self.values)
        return replace(self, values=values, kind="longitude", period=period, doubt="")

    def bracket(self, positions: Array) -> tuple[Array, Array, Array]:
        """The indices on either side of each position, and the second one's weight (NaN outside)."""
        order = np.argsort(self.values)
        nodes = self.values[order]
        slack = 1e-6 * np.diff(nodes).min() if len(nodes) > 1 else 1e-6 * abs(nodes[0])
        wrap = 360.0 if self.kind == "longitude" else self.period
        if wrap:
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


def _candidates(layout: Layout, field: Field, kind: Kind) -> list[xr.DataArray]:
    """The coordinates of one kind that could be the field's. Those that its file names for it shut out others."""
    found = [
        coordinate
        for name, coordinate in layout.coords.coords.items()
        if coordinate.dims and set(coordinate.dims) <= set(field.dims) and kind_of(name, coordinate.attrs) == kind
    ]
    axes = [c for c in found if c.name in field.dims]
    if kind in NAMES:  # A cubed sphere's axes only pretend to be in degrees.
        axes = [axis for axis in axes if not any(_belies(other, axis) for other in found)]
        found = [c for c in found if c.name not in field.dims or any(c.name == axis.name for axis in axes)]
    return axes or [c for c in found if c.name in field.coordinates] or found


def _belies(other: xr.DataArray, axis: xr.DataArray) -> bool:
    if other.ndim < 2 or axis.name not in other.dims or other.dtype.kind != "f" or axis.dtype.kind not in "fiu":
        return False
    apart, steps = (in_degrees(other).variable - in_degrees(axis).variable).values, np.diff(in_degrees(axis).values)
    apart, steps = (np.abs((degrees + 180) % 360 - 180) for degrees in (apart, steps))
    return bool((apart > steps.max(initial=1.0)).any())


def coordinates_by_dim(layout: Layout, field: Field) -> dict[str, xr.DataArray]:
    """Each dimension's own coordinate, or a latitude, longitude or level that runs along it alone."""
    found = {dim: layout.coords[dim] for dim in field.dims if dim in layout.coords and layout.coords[dim].ndim == 1}
    latitudes, longitudes, levels = (_candidates(layout, field, kind) for kind in ("latitude", "longitude", "vertical"))
    spanned = {dim for coordinate in (*latitudes, *longitudes) for dim in coordinate.dims}
    horizontal = [*latitudes[:1], *longitudes[:1]]
    separable = len(horizontal) == len(spanned) == 2 and all(coordinate.ndim == 1 for coordinate in horizontal)
    found |= {
        str(c.dims[0]): in_degrees(c)
        for c in horizontal
        if separable or (kind_of(c.dims[0], {}) in NAMES and c.ndim == 1)
    }
    return {str(c.dims[0]): c for c in levels if c.ndim == 1 and c.dims[0] not in spanned} | found


def measurable_axes(layout: Layout, field: Field, skipped: tuple[str, ...] = ()) -> list[Axis]:
    """The field's axes, other than the `skipped`, if distances can be taken along them."""
    axes = axes_of(layout, field, skipped)
    if doubt := next((axis.doubt for axis in axes if axis.doubt), ""):
        raise InputError(doubt)
    kinds = sorted(axis.kind for axis in axes if axis.kind not in ("vertical", "time"))
    if set(kinds) - {"plain"} and kinds != ["latitude", "longitude"]:
        raise InputError(
            f"Distances on a sphere need just a latitude and a longitude, but '{field.name}' has {field.dims}. "
            'A vertical coordinate is marked by the attribute axis="Z".'
        )
    return axes


def labelled_dims(layout: Layout, field: Field) -> tuple[str, ...]:
    """Those whose coordinate is text or the like, such as species."""
    return tuple(dim for dim, own in coordinates_by_dim(layout, field).items() if own.dtype.kind not in "fiu")


def kinds_by_dim(layout: Layout, field: Field) -> dict[str, Kind]:
    coordinates = coordinates_by_dim(layout, field)
    described = {dim: coordinates.get(dim, layout.coords.coords.get(dim)) for dim in field.dims}
    return {dim: kind_of(dim, {}) if own is None else kind_of(own.name, own.attrs) for dim, own in described.items()}


def axes_of(layout: Layout, field: Field, skipped: tuple[str, ...] = ()) -> list[Axis]:
    """The field's axes, other than the `skipped`. A dimension without a coordinate counts 0, 1, 2, ..."""
    coordinates, sizes = coordinates_by_dim(layout, field), dict(zip(field.dims, field.shape, strict=True))
    return [_axis(field, dim, size, coordinates.get(dim)) for dim, size in sizes.items() if dim not in skipped]


def _axis(field: Field, dim: str, size: int, given: xr.DataArray | None) -> Axis:
    coordinate = xr.DataArray(np.arange(size), name=dim) if given is None else given
    if coordinate.dtype.kind not in "fiu":
        raise InputError(f"The coordinate '{dim}' of '{field.name}' is not numeric, so it gives no positions.")
    attrs = coordinate.attrs
    values, kind = coordinate.values.astype(float), kind_of(coordinate.name, attrs)
    period: float | None = None
    if "period" in attrs:
        period = float(attrs["period"])
    elif attrs.get("short_name") == "loc1d":  # DART's one-dimensional models live on a ring of length 1.
        period = 1.0
    if kind == "longitude":
        values, period = _unwrapped(values)
    steps = np.diff(np.sort(values) if kind == "longitude" else values)
    if not np.isfinite(values).all() or not ((steps > 0).all() or (steps < 0).all()):
        raise InputError(f"The coordinate '{dim}' of '{field.name}' must only rise or only fall.")
    doubt = ""
    if given is None and kind in NAMES:
        doubt = f"The dimension '{dim}' has no coordinate, so its distances are unknown. Give it one."
    elif (given is None or given.dtype.kind in "iu") and _GRID_DIMS.fullmatch(dim.lower()):
        doubt = unplaced(field)
    elif kind == "plain" and str(attrs.get("units", "")).lower().startswith("degree"):
        doubt = f"'{dim}' is in degrees. Set its units to degrees_north or degrees_east, to say which it is."
    return Axis(dim, values, kind, period, doubt, str(coordinate.name))


def _unwrapped(longitudes: Array) -> tuple[Array, float | None]:
    """Longitudes with no jump inside their region, and 360 if that is the whole circle."""
    values = np.unwrap(longitudes, period=360.0)
    if len(values) < 3:
        return values, None
    ring = np.sort(values % 360)
    gaps = np.diff(ring, append=ring[0] + 360)
    widest, second = np.sort(gaps)[:-3:-1]
    if widest > 2.01 * second and np.ptp(values) < 360 and np.abs(np.diff(values)).max() > 1.01 * second:
        # A region across 0 or 180 that is stored in sorted order has its outside in the middle.
        start = ring[(gaps.argmax() + 1) % len(ring)] - widest / 2
        return start + (values - start) % 360, None
    return values, 360.0 if 360.0 - np.ptp(values) <= 1.01 * np.abs(np.diff(np.sort(values))).max() else None


def scattered_coordinates(layout: Layout, field: Field) -> list[xr.DataArray]:
    """The latitude and the longitude of a field that has them, but not as its axes. Empty for other fields."""
    found = []
    for kind in ("latitude", "longitude"):
        if not (candidates := _candidates(layout, field, kind)):
            return []
        found.append(candidates)
    north, east = (candidates[0] for candidates in found)
    if north.ndim == east.ndim == 1 and north.dims != east.dims:
        return []
    for kind, (first, *others) in zip(("latitude", "longitude"), found, strict=True):
        if others:
            raise InputError(
                f"Both '{first.name}' and '{others[0].name}' could be the {kind} of '{field.name}'. Name one in the "
                "field's coordinates attribute, or drop the other."
            )
    # Models on a plane, and tools that cut files, leave zeros there.
    return (
        []
        if north.size > 2 and not (north.values.any() or east.values.any())
        else [in_degrees(north), in_degrees(east)]
    )


def planar_coordinates(layout: Layout, field: Field) -> list[xr.DataArray]:
    """The x and y of a field on a plane mesh or a bent plane grid. Empty for other fields."""

    def named(coordinate: xr.DataArray, letter: str) -> bool:
        attrs = coordinate.attrs
        marked = attrs.get("axis") == letter.upper() or attrs.get("standard_name") == f"projection_{letter}_coordinate"
        return marked or bool(re.fullmatch(f"(.+_)?{letter}(c|_.+)?", str(coordinate.name).lower()))

    own = [
        coordinate
        for name, coordinate in layout.coords.coords.items()
        if coordinate.dims and set(coordinate.dims) <= set(field.dims) and coordinate.dtype.kind in "fiu"
        if kind_of(name, coordinate.attrs) == "plain"
    ]
    own.sort(key=lambda coordinate: coordinate.name not in field.dims)  # A regular grid's own axes come first.
    x, y = (next((c for c in own if named(c, letter)), None) for letter in "xy")
    return [] if x is None or y is None or x.name == y.name or set(x.dims) != set(y.dims) else [x, y]
