"""Writing the updated members back, one file each, as the model stored them."""

import os
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from assim.engine.base import Engine
from assim.errors import InputError
from assim.offline.copies import CHECKSUM, is_packed, is_plain_hdf5, verifies, write_copy
from assim.offline.prior import Prior
from assim.offline.streaming import members_at_once
from assim.running.job import Options
from assim.running.result import storable
from assim.state.conventions import member_dim
from assim.state.fields import NETCDF_LOCK, opened, reading
from assim.state.formats import format_of, library_for
from assim.state.groups import STORED_AT
from assim.state.layout import STALE_ATTRIBUTES
from assim.state.member_files import Place
from assim.state.result_files import open_result
from assim.support.arrays import Array
from assim.support.cores import in_threads
from assim.support.output import Output


class MemberFolder:
    """The files' names are settled, and checked, before the analysis starts."""

    def __init__(self, folder: Path, prior: Prior, how: Options) -> None:
        self._places, self._overwrite, folder = prior.places, how.overwrite, folder.expanduser().absolute()
        self._variables = prior.variables
        self._updated = [name for name in prior.layout.fields if name not in prior.hidden]
        self._paths = [folder / name for name in _names(prior)]
        if len(set(self._paths)) < len(self._paths):
            raise InputError("Two members would be written under one name. Give their files different stems.")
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
        self.notes = _notes(prior.places, self._updated)

    def write(self, members: xr.Dataset, engine: Engine, stored: Path | None) -> None:
        """Workers do it, if they see the folder and the result in which the `members` are `stored`."""
        numbers = range(members.sizes["member"])
        for path in self._paths[: len(numbers)]:
            path.parent.mkdir(parents=True, exist_ok=True)
        if engine.workers and stored and self._places and engine.all_see(self._paths[0].parent):
            engine.fetch([engine.submit(self._write_from, stored, number, lane=None) for number in numbers])
        else:
            in_threads(partial(self._write, members), numbers, members_at_once(members.nbytes // len(numbers)))

    def _write_from(self, stored: Path, number: int) -> None:
        with NETCDF_LOCK, open_result(stored) as result:
            self._write(result["ensemble"].to_dataset(), number)

    def _write(self, members: xr.Dataset, number: int) -> None:
        member = members.isel(member=number)
        with Output(self._paths[number], self._overwrite) as output:
            if self._places:
                output.write(partial(_copy_with, self._places[number], self._variables, member[self._updated]))
            else:
                with NETCDF_LOCK:
                    output.write(member.compute().to_netcdf)


def _names(prior: Prior) -> list[Path]:
    """A member keeps its file's name, and the folders that tell it from the others."""
    numbers = prior.labels if all(isinstance(label, int) for label in prior.labels) else range(len(prior.labels))
    if not prior.places:
        return [Path(f"member_{number:03}.nc") for number in numbers]
    paths = [place.path for place in prior.places]
    common = os.path.commonpath([path.parent for path in paths])
    return [
        _as_netcdf(path.with_stem(f"{path.stem}_{number:03}") if paths.count(path) > 1 else path, path).relative_to(
            common
        )
        for path, number in zip(paths, numbers, strict=True)
    ]


def _as_netcdf(name: Path, stored: Path) -> Path:
    if format_of(stored) == "NetCDF":
        return name
    known = name.suffix.lower() in (".grib", ".grib1", ".grib2", ".grb", ".grb2", ".zarr", ".zip")
    return name.with_name(f"{name.stem if known else name.name}.nc")  # Another ending may tell the members apart.


def _path_of(stored: xr.Dataset, name: Hashable) -> str:
    return str(stored.variables[name].encoding.get(STORED_AT, name))


def _copy_with(place: Place, variables: Sequence[str] | None, member: xr.Dataset, path: Path) -> None:
    with opened(place.path, False, variables, place.attributes) as stored:
        dim = member_dim(stored)
        picked = {dim: place.position} if dim and place.position is not None and stored.sizes[dim] > 1 else {}
        fields = {
            name: partial(_values, field, [d for d in stored[name].dims if d != dim])
            for name, field in member.data_vars.items()
        }
        if format_of(place.path) != "NetCDF":
            own = stored.isel({name: [position] for name, position in picked.items()}).compute()
            for name, values in fields.items():
                new = values().reshape(own[name].shape)
                own[name] = own.variables[name].copy(data=np.where(np.isnan(new), own[name].values, new))
                own[name].attrs = {k: v for k, v in own[name].attrs.items() if k not in (*STALE_ATTRIBUTES, CHECKSUM)}
            storable(own.drop_encoding()).to_netcdf(path, engine="netcdf4")
            return
        by_path = {_path_of(stored, name): new for name, new in fields.items()}
    write_copy(place.path, path, picked, by_path)


def _values(field: xr.DataArray, dims: list[Hashable]) -> Array:
    with NETCDF_LOCK:
        return field.variable.compute().transpose(*dims).values


def _notes(places: list[Place], names: list[str]) -> list[str]:
    """What will differ in the written files, besides the values."""
    told: dict[str, dict[str, None]] = {}
    for path, count in Counter(place.path for place in places).items():
        if (kind := format_of(path)) != "NetCDF":
            told.setdefault("The member folder holds NetCDF files, although the members came as", {})[kind] = None
            continue
        with reading(path), netCDF4.Dataset(path) as source:
            source.set_auto_maskandscale(False)
            paths = {name: name for name in names}
            if not set(names) <= set(source.variables):  # They may lie in groups.
                with opened(path, False, names) as stored:
                    paths = {name: _path_of(stored, name) for name in names if name in stored.variables}
            if is_plain_hdf5(source):
                library_for(path, "HDF5", "h5py")
            for name, own in paths.items():
                for change in _changes(source[own], alone=count == 1):
                    told.setdefault(change, {})[name] = None
    return [f"{change}: {', '.join(own)}." for change, own in told.items()]


def _changes(variable: Any, alone: bool) -> Iterator[str]:
    packed = is_packed(variable)
    if packed:
        yield "Packed fields are written as floats"
    elif variable.dtype.kind != "f":
        yield "Fields of integers are rounded, and clipped to their type's range, in the written members"
    if CHECKSUM in variable.ncattrs() and (packed or not alone or not verifies(variable.checksum, variable[...])):
        yield "A checksum that can't be computed anew is removed from the written members"
