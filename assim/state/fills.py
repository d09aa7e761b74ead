"""The huge numbers that models write where they have no value, such as -1e30 in a dry cell."""

import numpy as np
import xarray as xr

from assim.support.arrays import Array

SMALLEST_FILL = 0.99e20
# A fill value is at least this many times its field's own size.
_CONTRAST = 1e10
_USUAL = np.array([1e20, 9.999e20, *10.0 ** np.arange(30, 39), 9.96921e36, 3.4028235e38, np.finfo(float).max])


def _usual(values: Array) -> Array:
    """Whether each is one of the fill values in common use."""
    return np.isclose(np.abs(values)[..., None], _USUAL, rtol=1e-4, atol=0).any(axis=-1)


def has_huge(values: Array) -> bool:
    """A quick test that misses none. It also is true for NaN, and may be for values a little smaller."""
    return not float(np.vdot(values, values)) < SMALLEST_FILL**2


def fills_among(values: Array, size: float) -> Array:
    """Which `values` of a field are fill values, if it is known to reach `size`. A size of 0 says nothing."""
    huge = np.abs(values) >= max(SMALLEST_FILL, _CONTRAST * size)
    if not size:
        huge[huge] = _usual(values[huge])
    return huge


def without_fills(members: xr.Dataset) -> xr.Dataset:
    """With NaN for the usual fill values, where a field's other values are far smaller."""
    changed = {}
    for name, field in members.data_vars.items():
        values = field.values
        if values.dtype.kind != "f" or not values.size:
            continue
        if not max(np.fmax.reduce(values, None), -np.fmin.reduce(values, None)) >= SMALLEST_FILL:
            continue
        fills = fills_among(values, 0.0)
        size = np.abs(values[~fills & np.isfinite(values)]).max(initial=0.0)
        changed[name] = field.copy(data=np.where(fills & (np.abs(values) / _CONTRAST > size), np.nan, values))
    return members.assign(changed) if changed else members
