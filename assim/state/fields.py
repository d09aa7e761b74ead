"""Fields from a user's file."""

import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import xarray as xr

from assim.errors import InputError
from assim.state.attributes import Attributes, with_attributes
from assim.state.conventions import decoded, referenced, time_name, with_coordinates, with_distinct_dims
from assim.state.formats import as_stored, format_of
from assim.state.groups import STORED_AT
from assim.state.level_terms import term_names
from assim.state.link import ATTRIBUTE
from assim.support.limits import require_memory

NETCDF_LOCK = threading.RLock()  # The library is not thread-safe.
# What NetCDF leaves in cells that were never written is just above this.
DEFAULT_FILL = 9e36


@contextmanager
def reading(path: Path, kind: str = "NetCDF") -> Iterator[None]:
    """Turn the library's failures into an error that names the file."""
    try:
        with NETCDF_LOCK:
            if kind == "NetCDF":
                _require_whole(path)
            yield
    except InputError:
        raise
    except (OSError, ValueError, RuntimeError, KeyError, IndexError, AttributeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path} can't be read as {kind}: {reason}") from None


@contextmanager
def opened(
    path: Path, decode_times: bool = True, variables: Sequence[str] | None = None, attributes: Attributes | None = None
) -> Iterator[xr.Dataset]:
    """A file's variables, unpacked when they are read. They include the `variables`, in whichever group those are."""
    with reading(path, "a file"):
        kind = format_of(path) if path.exists() else "NetCDF"
    with reading(path, kind), warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)
        warnings.filterwarnings("ignore", "Duplicate dimension names")
        with as_stored(path, kind, variables) as stored:
            fields = with_attributes(with_distinct_dims(stored), attributes, path)
            yield with_coordinates(_with_dates(fields) if decode_times else fields)


def _with_dates(stored: xr.Dataset) -> xr.Dataset:
    stored = stored.copy()
    for variable in stored.variables.values():
        for name in set(referenced(variable, "bounds", "climatology")) & set(stored.variables):
            if " since " in str(variable.attrs.get("units")):  # Bounds share their coordinate's units.
                shared = {key: variable.attrs[key] for key in ("units", "calendar") if key in variable.attrs}
                stored.variables[name].attrs = shared | stored.variables[name].attrs
    dated = {name: decoded(v) for name, v in stored.variables.items() if " since " in str(v.attrs.get("units"))}
    return stored.assign_coords(dated)


def chosen(fields: xr.Dataset, variables: Sequence[str] | None, source: object) -> xr.Dataset:
    """Only the named fields, with all coordinates. The first member's terms of their levels become coordinates too."""
    names = [str(name) for name in fields.data_vars]
    by_path = {own.encoding[STORED_AT]: str(n) for n, own in fields.variables.items() if STORED_AT in own.encoding}
    variables = [name if name in fields.variables else by_path.get(name.lstrip("/"), name) for name in variables or ()]
    if absent := [name for name in variables if name not in fields.variables]:
        raise InputError(f"{source} has no field '{absent[0]}'. It has: {', '.join(names)}.")
    if not variables:
        return fields
    terms = {name: fields.variables[name] for name in term_names(fields.variables, variables)}
    kept = {name: term.isel(member=0, missing_dims="ignore") for name, term in terms.items()}
    kept = {str(name): coordinate.variable for name, coordinate in fields.coords.items()} | kept
    return xr.Dataset(
        {name: fields.variables[name] for name in variables},
        {name: variable for name, variable in kept.items() if name not in variables},
        fields.attrs,
    )


def loaded(fields: xr.Dataset, source: object) -> xr.Dataset:
    """In memory, with NaN for what was never written."""
    require_memory(2 * fields.nbytes, f"Reading {source}", "Name fewer variables.")
    fields = fields.compute()
    for field in fields.data_vars.values():
        if field.dtype.kind == "f" and (huge := field.values > DEFAULT_FILL).any():
            field.variable.values = np.where(huge & np.isfinite(field.values), np.nan, field.values)
    return fields


def read_fields(path: Path, variables: Sequence[str] | None, decode_times: bool = True) -> xr.Dataset:
    """The named variables of a user's file, or else all its fields, unpacked and in memory."""
    with opened(path, decode_times, variables) as stored:
        return loaded(chosen(stored, variables, path), path)


def at_one_time(fields: xr.Dataset) -> xr.Dataset:
    """A background: a single time becomes the scalar `time`, and its bounds are dropped."""
    if (name := time_name(fields)) is None or fields[name].size > 1:
        return fields
    time, stated = fields[name].variable, name in fields.variables
    fields = fields.drop_vars([name, *referenced(time, "bounds")], errors="ignore").squeeze(time.dims, drop=True)
    link = {key: value for key, value in time.attrs.items() if key == ATTRIBUTE}
    return fields.assign_coords(time=((), time.values.reshape(()), link)) if stated else fields


def _require_whole(path: Path) -> None:
    """The NetCDF library reads the lost end of a cut NetCDF3 file as zeros. SciPy's reader notices."""
    with path.open("rb") as file:
        if file.read(4) not in (b"CDF\x01", b"CDF\x02"):
            return
    from scipy.io import netcdf_file

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # about closing a mapped file
        try:
            netcdf_file(path, mmap=True).close()
        except (ValueError, TypeError, IndexError, KeyError, OverflowError, MemoryError):
            pass
        else:
            return
    raise InputError(f"{path} is cut short or damaged: it has less data than its header says.")
