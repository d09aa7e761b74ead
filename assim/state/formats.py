"""Files of states in each format, opened as one Dataset. The format is known by the content, not by the name."""

import importlib
import tempfile
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, Literal

import xarray as xr

from assim.errors import InputError
from assim.state.conventions import kind_of, with_coordinates
from assim.state.groups import field_names, flattened

Format = Literal["NetCDF", "GRIB", "Zarr"]
_ZARR_MARKS = ("zarr.json", ".zgroup", ".zmetadata")
_AS_STORED: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "cache": False}


def format_of(path: Path) -> Format:
    """NetCDF stands for HDF5 too, and for whatever is not recognized."""
    if path.is_dir():
        if not any((path / mark).exists() for mark in _ZARR_MARKS):
            raise InputError(f"{path} is a folder, but no Zarr group. Name the files in it, as in {path / '*.nc'}.")
        return "Zarr"
    with path.open("rb") as file:
        start = file.read(256)
    if start.startswith((b"CDF", b"\x89HDF")):
        return "NetCDF"
    if start.startswith(b"PK") and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return "Zarr" if set(_ZARR_MARKS) & set(archive.namelist()) else "NetCDF"
    # A bulletin's heading may come first. The eighth byte of a message is its edition.
    _, mark, message = start.partition(b"GRIB")
    return "GRIB" if mark and message[3:4] in (b"\x01", b"\x02") else "NetCDF"


def library_for(path: Path, kind: str, module: str) -> Any:
    try:
        return importlib.import_module(module)
    except (ImportError, RuntimeError):  # The second is for a missing ecCodes.
        raise InputError(
            f'{path} is {kind}, which needs {module}. Install it with pip install ".[formats]" in a clone of assim.'
        ) from None


@contextmanager
def as_stored(path: Path, kind: Format, variables: Sequence[str] | None) -> Iterator[xr.Dataset]:
    """With times as numbers. Groups are looked into if the top has no field, or lacks one of the `variables`."""
    with ExitStack() as stack:
        if kind == "GRIB":
            yield _grib(path, variables, stack)
            return
        source: Any = path
        options: dict[str, Any] = _AS_STORED | {"engine": "netcdf4"}
        if kind == "Zarr":
            zarr = library_for(path, kind, "zarr")
            options = _AS_STORED | {"engine": "zarr", "consolidated": False}
            source = path if path.is_dir() else stack.enter_context(zarr.storage.ZipStore(path, mode="r"))
        top = stack.enter_context(xr.open_dataset(source, **options))
        if _suffices(top, variables):
            yield top
            return
        groups = {name.strip("/"): stack.enter_context(own) for name, own in xr.open_groups(source, **options).items()}
        yield flattened(groups, field_names(groups)) if len(groups) > 1 else top


def _suffices(top: xr.Dataset, variables: Sequence[str] | None) -> bool:
    if "assim_format" in top.attrs:  # A result's groups are not parts of one state.
        return True
    if variables:
        return all(name in top.variables for name in variables)
    return any(field.ndim for field in with_coordinates(top).data_vars.values())


def _grib(path: Path, variables: Sequence[str] | None, stack: ExitStack) -> xr.Dataset:
    """cfgrib gives a Dataset for each kind of level. They are joined as groups are."""
    cfgrib = library_for(path, "GRIB", "cfgrib")
    _require_last_message(path)
    index = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "{short_hash}.idx"
    try:
        found = cfgrib.open_datasets(str(path), backend_kwargs={"indexpath": str(index)}, **_AS_STORED)
    except (EOFError, importlib.import_module("eccodes").CodesInternalError) as error:
        raise ValueError(error) from None
    parts: dict[str, xr.Dataset] = {}
    for part in map(stack.enter_context, found):
        label = str(next(iter(part.data_vars.values())).attrs.get("GRIB_typeOfLevel", "part"))
        parts[f"{label}{len(parts)}" if label in parts else label] = part
    names = field_names(parts)
    wanted = {label for (label, _), name in names.items() if name in (variables or ())}
    if wanted and set(variables or ()) <= {*names.values(), *(name for part in found for name in part.coords)}:
        parts = {label: part for label, part in parts.items() if label in wanted}
    _require_same_times(path, parts, names)
    if len(found) > 1:
        parts = {label: _without_single_level(part) for label, part in parts.items()}
    return flattened(parts, names)


def _require_last_message(path: Path) -> None:
    """cfgrib would skip a message that is cut short."""
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 4096))
        if not file.read().rstrip(b"\0\r\n\x03 ").endswith(b"7777"):
            raise InputError(f"{path} is cut short or damaged: its last GRIB message has no end.")


def _require_same_times(path: Path, parts: dict[str, xr.Dataset], names: dict[tuple[str, str], str]) -> None:
    listed = {label: ", ".join(names[label, str(name)] for name in part.data_vars) for label, part in parts.items()}
    first = next(iter(parts))
    for label, part in parts.items():
        if "valid_time" in part.coords and part["valid_time"].ndim > 1:
            raise InputError(f"{path} holds several forecasts with several steps each. Keep one of them in a file.")
        for key in ("valid_time", "number"):
            own, other = part.variables.get(key), parts[first].variables.get(key)
            if own is not None and other is not None and not own.equals(other):
                raise InputError(
                    f"In {path}, {listed[label]} and {listed[first]} differ in their {key}. Name fields that agree, "
                    f"as in --variables {listed[first].replace(',', '')} (variables=[...])."
                )


def _without_single_level(part: xr.Dataset) -> xr.Dataset:
    """A scalar coordinate would seem to hold for all fields, so it becomes an attribute of its own."""
    kinds = {field.attrs.get("GRIB_typeOfLevel") for field in part.data_vars.values()}
    levels = {
        str(name): level.item()
        for name, level in part.coords.items()
        if not level.ndim and (name in kinds or kind_of(name, level.attrs) == "vertical")
    }
    part = part.drop_vars(levels).copy()
    for field in part.data_vars.values():
        field.attrs.update(levels)
    return part
