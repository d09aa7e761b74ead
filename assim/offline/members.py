"""Writing the updated members back, one file each, as the model stored them."""

import os
from functools import partial
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from assim.errors import InputError
from assim.offline.prior import Prior
from assim.running.job import Options
from assim.state.conventions import member_dim
from assim.state.fields import NETCDF_LOCK, opened
from assim.state.layout import STALE_ATTRIBUTES
from assim.state.member_files import Place
from assim.support.output import Output


class MemberFolder:
    """The files' names are settled, and checked, before the analysis starts."""

    def __init__(self, folder: Path, prior: Prior, how: Options) -> None:
        self._places, self._overwrite, folder = prior.places, how.overwrite, folder.expanduser()
        self._paths = [folder / name for name in _names(prior)]
        taken = {place.path.resolve() for place in prior.places} | {Path(how.output or "").resolve()}
        for path in self._paths:
            if path.resolve() in taken:
                raise InputError(f"The member {path} would replace an input or the output. Choose another folder.")
            if path.exists() and not how.overwrite:
                raise InputError(f"{path} exists. Choose another folder, or pass --overwrite (overwrite=True).")
        nearest = next(parent for parent in (folder.absolute(), *folder.absolute().parents) if parent.exists())
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise InputError(
                f"The members can't be written to {folder}: {nearest} is not a folder that can be written."
            )

    def write(self, members: xr.Dataset) -> None:
        for index, path in enumerate(self._paths[: members.sizes["member"]]):
            member = members.isel(member=index).compute()
            path.parent.mkdir(parents=True, exist_ok=True)
            with Output(path, self._overwrite) as output:
                output.write(partial(_copy_with, self._places[index], member) if self._places else member.to_netcdf)


def _names(prior: Prior) -> list[Path]:
    """A member keeps its file's name, and the folders that tell it from the others."""
    numbers = prior.labels if all(isinstance(label, int) for label in prior.labels) else range(len(prior.labels))
    if not prior.places:
        return [Path(f"member_{number:03}.nc") for number in numbers]
    paths = [place.path for place in prior.places]
    common = os.path.commonpath([path.parent for path in paths])
    return [
        (path.with_stem(f"{path.stem}_{number:03}") if paths.count(path) > 1 else path).relative_to(common)
        for path, number in zip(paths, numbers, strict=True)
    ]


def _copy_with(place: Place, member: xr.Dataset, path: Path) -> None:
    with opened(place.path) as stored:
        dim = member_dim(stored)
    with (
        NETCDF_LOCK,
        netCDF4.Dataset(place.path) as source,
        netCDF4.Dataset(path, "w", format=source.data_model) as copy,
    ):
        _copy_group(source, copy, {dim: place.position}, member)


def _copy_group(source: Any, copy: Any, picked: dict[Any, Any], member: xr.Dataset) -> None:
    """Everything as it is, but for the member dimension, which keeps one entry, and the `member`'s fields."""
    copy.setncatts(source.__dict__)
    for name, dim in source.dimensions.items():
        copy.createDimension(name, None if dim.isunlimited() else 1 if name in picked else len(dim))
    for name, variable in source.variables.items():
        attrs, updated = dict(variable.__dict__), name in member.data_vars
        # The packing's range may not hold the new values, so those are stored as floats.
        unpacked = updated and (variable.dtype.kind != "f" or "scale_factor" in attrs or "add_offset" in attrs)
        variable.set_auto_maskandscale(unpacked)
        variable.set_auto_chartostring(False)
        key = tuple(slice(picked[d], picked[d] + 1) if d in picked else slice(None) for d in variable.dimensions)
        values, kind, fill = variable[key or ...], variable.datatype, attrs.pop("_FillValue", None)
        if updated:
            kept = () if unpacked else ("missing_value",)
            attrs = {label: value for label, value in attrs.items() if label not in STALE_ATTRIBUTES or label in kept}
            new = (
                member[name]
                .transpose(*(d for d in variable.dimensions if d not in picked))
                .values.reshape(np.shape(values))
            )
            if unpacked:
                kind = np.dtype(np.float32 if variable.dtype.itemsize <= 2 else np.float64)
                fill = netCDF4.default_fillvals[kind.str[1:]]
                values = np.ma.filled(np.ma.asarray(values, kind), fill)
            values = np.where(np.isnan(new), values, new)
        packing = {
            key: value for key, value in (variable.filters() or {}).items() if key in ("zlib", "complevel", "shuffle")
        }
        written = copy.createVariable(name, kind, variable.dimensions, fill_value=fill, **packing)
        written.set_auto_maskandscale(False)
        written.set_auto_chartostring(False)
        written.setncatts(attrs)
        if np.size(values):
            written[tuple(map(slice, np.shape(values))) or ...] = values
    for name, group in source.groups.items():
        _copy_group(group, copy.createGroup(name), picked, xr.Dataset())
