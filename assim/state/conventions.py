"""What a Dataset's variables are, going by CF attributes and common names."""

import re
import warnings
from collections.abc import Hashable, Mapping
from typing import Any, Literal

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from assim.state.member import RESTARTS
from assim.state.units import measures

Kind = Literal["longitude", "latitude", "vertical", "time", "plain"]
Sense = Literal["depth", "height", "pressure"]

# The dimension along which the state of a single analysis holds several times.
PRIOR_TIME = "prior_time"
NAMES: dict[Kind, tuple[str, ...]] = {
    "longitude": ("lon", "longitude", "long", "lng", "tlon", "tlong", "ulon", "ulong", "xlong"),
    "latitude": ("lat", "latitude", "tlat", "ulat", "xlat"),
}
SENSES: dict[Sense, tuple[str, ...]] = {
    "depth": ("depth", "deptht", "z_t", "st_ocean", "nav_lev"),
    "height": ("height", "altitude", "alt"),
    "pressure": ("pressure", "pres", "plev", "air_pressure", "pressure_level", "isobaricinhpa"),
}
VERTICAL_NAMES = ("level", "lev", "layer", *(name for names in SENSES.values() for name in names))
MEMBER_NAMES = ("member", "number", "realization", "ens", "ensemble", "ensemble_member", "member_id")
_TIME_NAMES = ("valid_time", "time", "time_counter", "ocean_time")
_UNITS: dict[Kind, str] = {"longitude": r"degrees?[_ ]?e(ast)?", "latitude": r"degrees?[_ ]?n(orth)?"}
_REFERENCES = (
    "bounds", "climatology", "grid_mapping", "coordinates", "cell_measures",
    "node_coordinates", "face_coordinates", "edge_coordinates", "face_node_connectivity", "edge_node_connectivity",
)  # fmt: skip
# The dimensions that count the levels of WRF, ROMS, FVCOM, MPAS, CAM and ADCIRC's kin.
_LEVEL_DIMS = re.compile(r"bottom_top(_stag)?|s_rho|s_w|sigl(ay|ev)|nvertlevels(p1)?|ilev")
_MPAS_POSITION = re.compile(r"(lat|lon)(Cell|Edge|Vertex)")  # in radians, with no attributes
# Each face's nodes, in the files of FVCOM, ADCIRC, WAVEWATCH, MPAS and ICON.
FACE_NODES = ("nv", "element", "tri", "verticesOnCell", "cellsOnVertex", "vertex_of_cell")


def kind_of(name: Hashable, attrs: Mapping[Any, Any]) -> Kind:
    """Which way a coordinate runs. Times are found by `time_name`."""
    label, standard = str(name).lower(), str(attrs.get("standard_name", ""))
    if name == PRIOR_TIME:
        return "time"
    if found := _MPAS_POSITION.fullmatch(str(name)):
        return "latitude" if found[1] == "lat" else "longitude"
    for kind, pattern in _UNITS.items():
        if re.fullmatch(pattern, str(attrs.get("units", "")).lower()):
            return kind
    for kind, names in NAMES.items():  # as in lat_u or nav_lon, but not a rotated grid's
        named = label in names or set(label.split("_")) & set(names[:2])
        if standard == kind or (named and not standard.startswith("grid_")):
            return kind
    marked = attrs.get("axis") == "Z" or "positive" in attrs or standard in ("depth", "height", "altitude")
    marked |= standard == "air_pressure" or "formula_terms" in attrs
    return "vertical" if marked or label in VERTICAL_NAMES or _LEVEL_DIMS.fullmatch(label) else "plain"


def sense_of(name: Hashable, attrs: Mapping[Any, Any]) -> Sense | None:
    """What a vertical coordinate measures, if that is clear."""
    labels = {str(name).lower(), str(attrs.get("standard_name", ""))}
    if measures(attrs.get("units", ""), "Pa"):
        return "pressure"
    if "positive" in attrs and measures(attrs.get("units", ""), "m"):
        return "depth" if str(attrs["positive"]).lower() == "down" else "height"
    return next((sense for sense, names in SENSES.items() if labels & set(names)), None)


def referenced(variable: xr.Variable | xr.DataArray, *keys: str) -> list[str]:
    """The variables that these attributes name."""
    described = {**variable.encoding, **variable.attrs}
    return [word.rstrip(":") for key in keys for word in str(described.get(key) or "").split()]


def member_dim(dataset: xr.Dataset) -> str | None:
    named = {str(dim).lower(): str(dim) for dim in dataset.dims}
    marked = (str(dim) for dim in dataset.dims if dataset[dim].attrs.get("standard_name") == "realization")
    return next((named[name] for name in MEMBER_NAMES if name in named), next(marked, None))


def is_dated(variable: xr.Variable) -> bool:
    if variable.dtype.kind == "O" and variable.size:
        return isinstance(variable.values.flat[0], cftime.datetime)
    return variable.dtype.kind == "M"


def time_name(dataset: xr.Dataset) -> str | None:
    """The variable, or the bare dimension, that says when the fields are valid."""

    def rank(name: Hashable) -> tuple[bool, int] | None:
        variable = dataset[name].variable
        signs = [variable.attrs.get("standard_name") == "time", *(str(name).lower() == known for known in _TIME_NAMES)]
        signs.append(name in dataset.dims and (variable.attrs.get("axis") == "T" or is_dated(variable)))
        readable = variable.ndim <= 1 and (variable.dtype.kind in "fiu" or is_dated(variable))
        return (variable.size == 1, signs.index(True)) if readable and any(signs) else None

    ranked = {str(name): found for name in (*dataset.variables, *dataset.dims) if (found := rank(name))}
    return min(ranked, key=ranked.__getitem__, default=None)


def decoded(variable: xr.Variable) -> xr.Variable:
    """Dates, where the units and the calendar give any. Otherwise numbers, which no later reader tries to decode."""
    if " since " not in str(variable.attrs.get("units", "")) or variable.dtype.kind not in "fiu":
        return variable
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return xr.coders.CFDatetimeCoder(time_unit="us").decode(variable).load()
    except (ValueError, OverflowError, TypeError, KeyError):
        attrs = {f"undecoded_{key}" if key in ("units", "calendar") else key: v for key, v in variable.attrs.items()}
        return xr.Variable(variable.dims, variable.values, attrs)


def with_shared_time_units(dataset: xr.Dataset) -> xr.Dataset:
    """The same, set to store dates and their bounds in one unit, as CF requires. xarray would pick one for each."""
    dataset = dataset.copy()
    dated = {name: variable for name, variable in dataset.variables.items() if is_dated(variable)}
    for time in dated.values():
        if bounds := [dated[name] for name in referenced(time, "bounds", "climatology") if name in dated]:
            together = xr.Variable("date", np.concatenate([part.values.ravel() for part in (time, *bounds)]))
            units_and_calendar = xr.coders.CFDatetimeCoder().encode(together).attrs
            for part in (time, *bounds):
                part.encoding = dict(units_and_calendar)
    return dataset


def with_distinct_dims(stored: xr.Dataset) -> xr.Dataset:
    """NetCDF lets a variable have one dimension twice, as GEOS does. xarray can't work with that."""
    changed = {}
    for name, variable in stored.variables.items():
        if len(set(dims := variable.dims)) < len(dims):
            changed[name] = variable.copy(deep=False)
            changed[name].dims = tuple(f"{dim}_{axis}" if dim in dims[:axis] else dim for axis, dim in enumerate(dims))
    return stored.assign(changed) if changed else stored


def with_coordinates(dataset: xr.Dataset) -> xr.Dataset:
    """The same, with the variables that describe the grid as coordinates: they are carried along, not estimated."""
    described = {name for variable in dataset.variables.values() for name in referenced(variable, *_REFERENCES)}
    widest = max((variable.ndim for variable in dataset.data_vars.values()), default=0)

    def describes(name: Hashable, variable: xr.DataArray) -> bool:
        # A drifter's own position may be a field.
        position = kind_of(name, variable.attrs) in NAMES and variable.ndim > 0 and widest > 1
        marked = {"grid_mapping_name", "flag_values", "flag_masks"} & set(variable.attrs)
        edges = str(name).endswith(("_bnds", "_bounds"))
        known = name in described or position or bool(marked) or edges or _describes_mesh(name, variable)
        return known or variable.dtype.kind not in "fiubc"

    dataset = dataset.set_coords([name for name, variable in dataset.data_vars.items() if describes(name, variable)])
    if {"ak", "bk"} <= dataset.attrs.keys() - dataset.variables.keys():  # UFS has them as attributes of the file.
        dataset = dataset.assign_coords({name: ("ak_bk", np.ravel(dataset.attrs[name])) for name in ("ak", "bk")})
    return _with_written_times(dataset)


def _describes_mesh(name: Hashable, variable: xr.DataArray) -> bool:
    role, whole = str(variable.attrs.get("cf_role", "")), variable.dtype.kind in "iu" and variable.ndim >= 2
    listed = (whole and name in (*FACE_NODES, "nbe")) or name == "nEdgesOnCell"
    return listed or role.endswith(("_topology", "_connectivity")) or bool(_MPAS_POSITION.fullmatch(str(name)))


def _with_written_times(dataset: xr.Dataset) -> xr.Dataset:
    """WRF and MPAS write their times as text beside a bare dimension, and ICON as numbers such as 20010304.5."""
    for name, variable in dataset.coords.items():
        if variable.attrs.get("units") == "day as %Y%m%d.%f" and variable.dtype.kind == "f":
            days = pd.to_datetime(variable.values.astype(int).ravel().astype(str), format="%Y%m%d", errors="coerce")
            dates = days.to_numpy("datetime64[us]") + np.rint(variable.values.ravel() % 1 * 86400).astype("m8[s]")
            if not np.isnat(dates).any():
                dataset = dataset.assign_coords({name: (variable.dims, dates.reshape(variable.shape))})
    texts = (dataset[name] for name in ("Times", "xtime") if name in dataset.variables)
    text = next((own for own in texts if own.dtype.kind in "SUO" and "Time" in own.dims), None)
    if text is None or "Time" in dataset.variables:
        return dataset
    if (members := member_dim(dataset)) in text.dims:
        text = text.isel({members: 0})
    rows = text.transpose("Time", ...).values.reshape(text.sizes["Time"], -1).astype(str)
    try:
        dates = np.array(["".join(row).strip().replace("_", "T") for row in rows], "datetime64[us]")
    except ValueError:  # Such as the 30th of February, in a calendar that the file does not name.
        return dataset
    return dataset if np.isnat(dates).any() else dataset.assign_coords(Time=dates)


def with_members(dataset: xr.Dataset) -> xr.Dataset:
    """The same, with any ensemble along `member`. What all members share is carried along."""
    if (dim := member_dim(dataset)) is None:
        return dataset
    if dim != "member":
        dataset = dataset.drop_vars("member", errors="ignore").rename({dim: "member"})
    # Joining whole files gives each member a copy of the grid.
    copies = {
        name: grid.variable.isel(member=0)
        for name, grid in dataset.coords.items()
        if "member" in grid.dims
        and name != RESTARTS
        and (grid.ndim > 1 or {"cf_role", "grid_mapping_name"} & set(grid.attrs))
        if all_alike(grid)
    }
    dataset = dataset.assign_coords(copies)
    return dataset.set_coords([name for name, field in dataset.data_vars.items() if "member" not in field.dims])


def all_alike(variable: xr.DataArray) -> bool:
    """Whether all members have the same values."""
    first = variable.variable.isel(member=0)
    return all(first.equals(variable.variable.isel(member=number)) for number in range(1, variable.sizes["member"]))


def first_member(dataset: xr.Dataset) -> xr.Dataset:
    """The grid and the values of one member, with nothing that labels it."""
    labels = [
        name
        for name, coordinate in dataset.coords.items()
        if "member" in coordinate.dims or (not coordinate.ndim and str(name).lower() in MEMBER_NAMES)
    ]
    return dataset.drop_vars(labels).isel(member=0, missing_dims="ignore")


def in_degrees(coordinate: xr.DataArray) -> xr.DataArray:
    unstated = "rad" if _MPAS_POSITION.fullmatch(str(coordinate.name)) else ""
    radians = str(coordinate.attrs.get("units", unstated)).lower() in ("rad", "radian", "radians")
    return coordinate.copy(data=np.degrees(coordinate.values)) if radians else coordinate
