"""The variables of a NetCDF file of observations, and which of them belong together."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from assim.errors import InputError
from assim.state.conventions import decoded, is_dated, kind_of
from assim.support.arrays import Array


def as_texts(values: Array) -> Array:
    """Characters as `str`, however they were decoded. A gap is empty."""
    codes, distinct = pd.factorize(values.ravel().astype(object))
    texts = [(cell.decode("utf-8", "replace") if isinstance(cell, bytes) else str(cell)).strip() for cell in distinct]
    return np.array([*texts, ""], object)[codes].reshape(values.shape)


def as_marks(values: Array) -> Array:
    """Quality marks as floats. Many providers store them as characters."""
    if values.dtype.kind in "fiub":
        return values.astype(float)
    codes, distinct = pd.factorize(as_texts(values))
    return pd.to_numeric(pd.Series(distinct, dtype=object), errors="coerce").to_numpy(float)[codes]


def to_seconds(times: Array) -> Array:
    """Fractions of a day miss the whole second by a little."""
    return pd.DatetimeIndex(times).round("s").to_numpy().astype("datetime64[us]") if times.dtype.kind == "M" else times


def worst_marks(own: Array, others: Sequence[Array], bad: Sequence[int]) -> Array:
    """The values' `own` marks. Where one passes but that of its time or position is `bad`, it is that one."""
    for marks in others:
        own = np.where(np.isin(marks, bad) & ~(np.isin(own, bad) & (own >= marks)), marks, own)
    return own


class Features:
    """Spreads what is stored once for a station or a profile over its samples."""

    def __init__(self, dataset: xr.Dataset, source: str) -> None:
        self.variables = {name: decoded(variable) for name, variable in dataset.variables.items()}
        # For a dimension of samples: that of their features, and each sample's feature or -1.
        self._owners: dict[Hashable, tuple[Hashable, Array]] = {}
        for name, variable in self.variables.items():
            if samples := variable.attrs.get("sample_dimension"):  # a contiguous ragged array
                counts = np.nan_to_num(variable.values).astype(int)
                if variable.ndim != 1 or (counts < 0).any() or counts.sum() > dataset.sizes.get(samples, -1):
                    raise InputError(f"{source}: the counts in '{name}' don't fit the dimension '{samples}'.")
                owners = np.repeat(np.arange(len(counts)), counts)
                self._owners[samples] = (
                    variable.dims[0],
                    np.pad(owners, (0, dataset.sizes[samples] - len(owners)), constant_values=-1),
                )
            elif features := variable.attrs.get("instance_dimension"):  # an indexed one
                owners = np.nan_to_num(variable.values, nan=-1).astype(int)
                if variable.ndim != 1 or (owners >= dataset.sizes.get(features, 0)).any():
                    raise InputError(f"{source}: the indices in '{name}' don't fit the dimension '{features}'.")
                self._owners[variable.dims[0]] = features, owners

    def spread(self, variable: xr.Variable, like: xr.Variable) -> Array | None:
        """One value for each of `like`'s, or None if the variable does not apply to it."""
        for dim in like.dims:
            samples, owners = dim, np.arange(like.sizes[dim])
            for _ in self._owners:
                if samples in self._owners:
                    samples, step = self._owners[samples]
                    owners = np.where(owners < 0, -1, step[owners])
                    if samples in variable.dims:
                        variable = variable.isel({samples: xr.Variable(dim, owners)})
                        variable = variable.where(xr.Variable(dim, owners >= 0)) if (owners < 0).any() else variable
        variable = variable.squeeze([dim for dim, size in variable.sizes.items() if size == 1 and dim not in like.dims])
        return (
            variable.set_dims(like.sizes).transpose(*like.dims).values.ravel()
            if set(variable.dims) <= set(like.dims)
            else None
        )

    def kind(self, name: Hashable) -> str:
        variable = self.variables[name]
        if (
            is_dated(variable)
            or "T" in (variable.attrs.get("axis"),)
            or "time" in (str(name).lower(), variable.attrs.get("standard_name"))
        ):
            return "time"
        return kind_of(name, variable.attrs) if variable.dtype.kind in "fiu" else "plain"
