"""`assim describe`: what is recognized in a model's file."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from assim.errors import InputError
from assim.geometry.grid import coordinates_by_dim, kinds_by_dim, labelled_dims, measurable_axes
from assim.geometry.recognition import horizontal_of
from assim.geometry.vertical import axis_sense, counts_levels, levels_of, vertical_dim
from assim.offline.prior import land_of
from assim.running.job import FilePath
from assim.state.attributes import Attributes
from assim.state.conventions import first_member, time_name, with_members
from assim.state.formats import format_of
from assim.state.land import MaskNames
from assim.state.layout import Field, Layout
from assim.state.member_files import as_paths, survey
from assim.state.times import Times, calendar_of

OVERRIDES = {
    "fields": "--variables NAME ...",
    "grid": "--attr 'FIELD.coordinates=LON LAT', --attr NAME.units=degrees_north, --attr FIELD.grid_mapping=NAME",
    "vertical": "--attr NAME.axis=Z for any variable, with --attr NAME.units=m and --attr NAME.positive=down",
    "land": "--mask [FIELD=]NAME, --mask-file GRID.nc, --no-mask",
    "times": "--attr NAME.standard_name=time, --attr 'NAME.units=days since 2000-01-01', --attr NAME.calendar=noleap",
}


def describe(
    source: FilePath,
    variables: Sequence[str] | None,
    mask: MaskNames,
    mask_file: FilePath | None,
    attributes: Attributes | None,
) -> dict[str, Any]:
    """As `analyze` would read it. Land is what the first member shows: a zero must be shared by all to count."""
    path = (as_paths(source) or [Path(source)])[0]
    places, _ = survey([path], variables, attributes)
    fields = places[0].read(variables)
    if not fields.data_vars:
        raise InputError(
            f"{path} holds no fields. Observations are shown by assim observations, results by assim plot."
        )
    with places[0].opened(variables) as stored:
        whole = first_member(with_members(stored))
        masks, _ = land_of(fields, whole, lambda names: [whole[names]], mask, mask_file)
    time = time_name(fields)
    at_start = fields.isel(dict.fromkeys(fields[time].dims if time else (), 0))
    empty = [name for name, field in at_start.data_vars.items() if not field.count()]
    layout = Layout(at_start.drop_vars(empty), may_be_empty=True)
    described = {
        name: {
            "dimensions": ", ".join(f"{dim} {size}" for dim, size in fields[name].sizes.items()) or "none",
            "units": str(field.attrs.get("units", "")),
            "grid": _or_fault(_grid, layout, field),
            "vertical": _or_fault(_vertical, layout, field),
            "land": _land(field, masks[name].origin if name in masks else ""),
        }
        for name, field in layout.fields.items()
    }
    return {
        "file": str(source),
        "format": format_of(path),
        "members": len(places),
        "times": _times(fields, time),
        "fields": described,
        "empty": list(map(str, empty)),
        "coordinates": list(map(str, fields.coords)),
        "overrides": OVERRIDES,
    }


def _or_fault(tell: Callable[[Layout, Field], str], layout: Layout, field: Field) -> str:
    try:
        return tell(layout, field)
    except InputError as error:
        return f"not known. {error}"


def _times(fields: xr.Dataset, name: str | None) -> str:
    if name is None:
        return "none"
    times = Times(fields[name].values.ravel())
    span = times.label(0) if len(times) == 1 else f"{len(times)}, from {times.label(0)} to {times.label(-1)}"
    kind = f"{calendar_of(times.values)} calendar" if times.dates else "plain numbers"
    return f"{span} ({name}, {kind})"


def _grid(layout: Layout, field: Field) -> str:
    if grid := horizontal_of(layout, field):
        return " ".join(filter(None, [grid.describe() + ("" if grid.sphere else ", on a plane"), grid.caution]))
    kinds = kinds_by_dim(layout, field)
    if {"latitude", "longitude"} <= set(kinds.values()):
        axes = measurable_axes(layout, field, tuple(d for d in kinds if kinds[d] not in ("latitude", "longitude")))
        around = ", around the globe" if any(axis.period for axis in axes) else ""
        return f"regular, by {' and '.join(axis.label for axis in axes)}{around}"
    skipped = (*labelled_dims(layout, field), *(dim for dim, kind in kinds.items() if kind == "vertical"))
    axes = measurable_axes(layout, field, skipped)
    along = [axis.label if axis.label in layout.coords else f"{axis.name} (cells counted from 0)" for axis in axes]
    return f"no latitudes and longitudes; plain axes {', '.join(along)}" if along else "none"


def _vertical(layout: Layout, field: Field) -> str:
    grid = horizontal_of(layout, field)
    if (dim := vertical_dim(layout, field, grid)) is None:
        return "none"
    offered = levels_of(layout, field, dim) if len(field.dims) > 1 else []
    told = [levels.fault or f"{levels.quantity} by {levels.source}" for levels in offered]
    coordinate = coordinates_by_dim(layout, field).get(dim)
    if coordinate is None or counts_levels(coordinate):
        told = told or ["numbers only, so rows need level_number"]
    elif not told:
        units = coordinate.attrs.get("units", "no stated unit")
        ends = f"{coordinate.values[0]:g} to {coordinate.values[-1]:g}"
        told = [f"{axis_sense(coordinate) or 'levels'} by {coordinate.name}, {ends} ({units})"]
    return f"{dim}: {'; '.join(told)}"


def _land(field: Field, origin: str) -> str:
    told = [f"by {origin}"] if origin else []
    return " and ".join(told + ([] if field.cells is None else ["where values are missing"])) or "none"
