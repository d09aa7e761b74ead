"""Fields from a user's NetCDF file."""

from pathlib import Path

import xarray as xr

from assim.errors import InputError


def read_fields(path: Path, variables: list[str] | None, decode_times: bool = True) -> xr.Dataset:
    """The named variables of a user's file, or else all its numeric fields, unpacked and in memory."""
    try:
        _require_whole(path)
        with xr.open_dataset(path, engine="netcdf4", decode_times=decode_times, decode_timedelta=False) as stored:
            described = {v.attrs.get(key) for v in stored.variables.values() for key in ("bounds", "grid_mapping")}
            names = [str(n) for n, v in stored.data_vars.items() if n not in described and v.dtype.kind in "fiu"]
            if absent := [name for name in variables or () if name not in names]:
                raise InputError(f"{path} has no field '{absent[0]}'. It has: {', '.join(names)}.")
            return stored[variables or names].load()
    except InputError:
        raise
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"{path} can't be read as NetCDF: {getattr(error, 'strerror', None) or error}") from None


def _require_whole(path: Path) -> None:
    """The NetCDF library reads the lost end of a cut NetCDF3 file as zeros. SciPy's reader notices."""
    with path.open("rb") as file:
        if file.read(4) not in (b"CDF\x01", b"CDF\x02"):
            return
    from scipy.io import netcdf_file

    try:
        netcdf_file(path, mmap=False).close()
    except (ValueError, TypeError, IndexError):
        raise InputError(f"{path} is cut short or damaged: it has less data than its header says.") from None
