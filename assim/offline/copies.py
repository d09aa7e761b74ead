"""A copy of one member's NetCDF or HDF5 file, in which only the analysed values differ."""

import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from assim.state.fields import NETCDF_LOCK
from assim.state.formats import library_for
from assim.state.layout import STALE_ATTRIBUTES
from assim.support.arrays import Array

CHECKSUM = "checksum"
_RANGES = ("valid_range", "valid_min", "valid_max", "actual_range")


def is_packed(variable: Any) -> bool:
    attrs = variable.__dict__
    scaled = np.any(attrs.get("scale_factor", 1) != 1) or np.any(attrs.get("add_offset", 0) != 0)
    return bool(scaled) or str(attrs.get("_Unsigned")).lower() == "true"


def checksum_of(values: Array) -> int:
    """MOM6's: the sum of the values' 64-bit patterns, modulo 2^64."""
    return int(np.ascontiguousarray(values, np.float64).view(np.uint64).sum(dtype=np.uint64))


def verifies(checksum: Any, values: Array) -> bool:
    try:
        return int(checksum, 16) == checksum_of(values)
    except (TypeError, ValueError):
        return False


def is_plain_hdf5(source: Any) -> bool:
    """Whether it has arrays with no dimensions of their own. NetCDF reads those, but would add some on writing."""
    own = any(name.startswith("phony_dim_") for name in source.dimensions)
    return own or any(map(is_plain_hdf5, source.groups.values()))


def write_copy(
    original: Path, path: Path, picked: Mapping[str, int], fields: Mapping[str, Callable[[], Array]]
) -> None:
    """`fields` gives the new values by their path in the file, with NaN for those to keep.

    Of the `picked` dimension only that one entry is kept. Other threads have the library between its calls.
    """
    with NETCDF_LOCK, netCDF4.Dataset(original) as source:
        plain, as_it_is = is_plain_hdf5(source), not (picked or any(is_packed(source[name]) for name in fields))
        if not as_it_is:
            with netCDF4.Dataset(path, "w", format=source.data_model) as copy:
                _copy_group(source, copy, picked, set(fields))
    if as_it_is:
        shutil.copyfile(original, path)
    with ExitStack() as stack:
        with NETCDF_LOCK:
            copy = stack.enter_context(_editing(path, original, plain and as_it_is))
        for name, new in fields.items():
            _update(copy, name, new())


@contextmanager
def _editing(path: Path, original: Path, plain: bool) -> Iterator[Any]:
    copy: Any
    try:
        copy = None if plain else netCDF4.Dataset(path, "a")
    except OSError:  # NetCDF changes no HDF5 file that does not record the order of its contents.
        copy = None
    if copy is None:
        copy = library_for(original, "HDF5", "h5py").File(path, "r+")
    else:
        copy.set_auto_maskandscale(False)
    try:
        yield copy
    finally:
        with NETCDF_LOCK:
            copy.close()


def _update(file: Any, name: str, new: Array) -> None:
    """The file is netCDF4's or h5py's."""
    with NETCDF_LOCK:
        in_netcdf = isinstance(variable := file[name], netCDF4.Variable)
        attrs, values = dict(variable.__dict__ if in_netcdf else variable.attrs), np.array(variable[...], copy=None)
    verified, new = CHECKSUM in attrs and verifies(attrs[CHECKSUM], values), new.reshape(values.shape)
    analysed = ~np.isnan(new)
    if values.dtype.kind == "f":
        np.copyto(values, new, where=analysed, casting="same_kind")
    else:
        values[analysed] = _whole(new[analysed], values.dtype, attrs)
    changes = _changed_ranges(attrs, values[analysed]) if any(key in attrs for key in _RANGES) else {}
    if CHECKSUM in attrs:
        changes[CHECKSUM] = f"{checksum_of(values):016X}" if verified else None
    with NETCDF_LOCK:
        variable[tuple(map(slice, values.shape)) or ...] = values
        for key, value in changes.items():
            if value is None:
                (variable.delncattr if in_netcdf else variable.attrs.pop)(key)
            else:
                (variable.setncattr if in_netcdf else variable.attrs.modify)(key, value)


def _whole(values: Array, kind: np.dtype[Any], attrs: Mapping[str, Any]) -> Array:
    """The nearest numbers that the type holds and that are no fill value."""
    low, high = (0, 1) if kind.kind == "b" else (np.iinfo(kind).min, np.iinfo(kind).max)
    rounded = np.clip(np.rint(values.astype(float)), low, high)
    fills = np.isin(rounded, [fill for key in ("_FillValue", "missing_value") for fill in np.ravel(attrs.get(key, []))])
    upward = (rounded == low) | ((values > rounded) & (rounded < high))
    return np.where(fills, rounded + np.where(upward, 1, -1), rounded)


def _changed_ranges(attrs: Mapping[str, Any], values: Array) -> dict[str, Any]:
    """None for a valid range that new values lie outside, since readers would take those for gaps."""
    least, greatest = values.min(), values.max()
    numeric = {name: np.ravel(value) for name, value in attrs.items() if np.asarray(value).dtype.kind in "fiu"}
    changes: dict[str, Any] = {}
    for name in _RANGES[:3]:
        if name in numeric:
            below = name != "valid_max" and least < numeric[name][0]
            above = name != "valid_min" and greatest > numeric[name][-1]
            changes |= {name: None} if below or above else {}
    if "actual_range" in numeric:
        changes["actual_range"] = np.array([least, greatest])
    return changes


def _copy_group(source: Any, copy: Any, picked: Mapping[str, int], analysed: set[str]) -> None:
    """Everything as it is, but that the `picked` dimension keeps one entry and `analysed` fields are unpacked."""
    copy.setncatts(source.__dict__)
    for name, dim in source.dimensions.items():
        copy.createDimension(name, None if dim.isunlimited() else 1 if name in picked else len(dim))
    for name, variable in source.variables.items():
        attrs = dict(variable.__dict__)
        # The packing's range may not hold the new values, so those are stored as floats.
        unpacked = f"{source.path}/{name}".lstrip("/") in analysed and is_packed(variable)
        variable.set_auto_maskandscale(unpacked)
        variable.set_auto_chartostring(False)
        key = tuple(slice(picked[d], picked[d] + 1) if d in picked else slice(None) for d in variable.dimensions)
        values, kind, fill = variable[key or ...], variable.datatype, attrs.pop("_FillValue", None)
        storage = _storage(variable, picked)
        if unpacked:
            attrs = {label: value for label, value in attrs.items() if label not in (*STALE_ATTRIBUTES, "_Unsigned")}
            kind = np.dtype(np.float32 if variable.dtype.itemsize <= 2 else np.float64)
            fill, storage["endian"] = netCDF4.default_fillvals[kind.str[1:]], "native"
            values = np.ma.filled(np.ma.asarray(values, kind), fill)
        if unpacked or np.size(values) < variable.size:
            attrs.pop(CHECKSUM, None)
        written = copy.createVariable(name, kind, variable.dimensions, fill_value=fill, **storage)
        written.set_auto_maskandscale(False)
        written.set_auto_chartostring(False)
        written.setncatts(attrs)
        if np.size(values):
            written[tuple(map(slice, np.shape(values))) or ...] = values
    for name, group in source.groups.items():
        _copy_group(group, copy.createGroup(name), picked, analysed)


def _storage(variable: Any, picked: Mapping[str, int]) -> dict[str, Any]:
    """The arguments of `createVariable` for the same compression, chunks and byte order."""
    if not (filters := variable.filters()):  # NetCDF3 has none of these.
        return {}
    storage = {key: filters[key] for key in ("complevel", "shuffle", "fletcher32")} | {"endian": variable.endian()}
    storage["compression"] = next((name for name in ("zlib", "zstd", "bzip2") if filters.get(name)), None)
    if szip := filters.get("szip"):
        storage |= {"compression": "szip", "complevel": 4, "szip_coding": szip["coding"]}
        storage["szip_pixels_per_block"] = szip["pixels_per_block"]
    if blosc := filters.get("blosc"):
        storage |= {"compression": blosc["compressor"], "blosc_shuffle": blosc["shuffle"]}
    if isinstance(chunks := variable.chunking(), list):
        pairs = zip(variable.dimensions, chunks, strict=True)
        storage["chunksizes"] = [1 if dim in picked else length for dim, length in pairs]
    return storage
