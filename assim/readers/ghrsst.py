"""GHRSST's sea surface temperatures: swaths (L2P), grids (L3) and analyses (L4)."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from assim.readers.cf import read_cf
from assim.readers.features import Features
from assim.readers.variables import Wanted
from assim.state.units import require_conversion
from assim.support.arrays import Array

_SST, _DEBIASED = "sea_surface_temperature", "sea_surface_temperature_debiased"
_ERRORS = {
    _SST: "sses_standard_deviation",
    _DEBIASED: "sses_standard_deviation",
    "adjusted_sea_surface_temperature": "adjusted_standard_deviation_error",
    "analysed_sst": "analysis_error",
}
# 0 is no data, 1 bad, 2 the worst quality, 3 low, 4 acceptable and 5 the best.
_LOWEST_USABLE = 3


def is_ghrsst(dataset: xr.Dataset) -> bool:
    marked = not {"quality_level", "sst_dtime", "sses_standard_deviation"}.isdisjoint(dataset.variables)
    return "analysed_sst" in dataset or (_SST in dataset and marked)


def read_ghrsst(dataset: xr.Dataset, source: str, wanted: Wanted | None) -> pd.DataFrame:
    """Pixels with no value are left out: they are most of a grid."""
    if wanted and _SST in dataset and "sses_bias" in dataset:
        values = dataset[_SST].variable
        attrs = {key: value for key, value in values.attrs.items() if key != "standard_name"}
        if wanted(_DEBIASED):
            debiased = (values - dataset["sses_bias"].variable).transpose(*values.dims)
            dataset = dataset.assign({_DEBIASED: (values.dims, debiased.values, attrs)})
    return read_cf(dataset, source, wanted, _own_columns, without_gaps=True)


def _own_columns(features: Features, name: Hashable, columns: dict[str, Array]) -> tuple[dict[str, Array], str]:
    def spread(other: str) -> Array | None:
        variable = features.variables.get(other)
        return None if variable is None else features.spread(variable, features.variables[name])

    own, notes = {}, []
    if (delays := spread("sst_dtime")) is not None and "time" in columns and columns["time"].dtype.kind == "M":
        if delays.dtype.kind != "m":
            unit = str(features.variables["sst_dtime"].attrs.get("units", "s"))
            seconds = require_conversion(unit, "s", "The delays 'sst_dtime'", "a time")[0] * delays.astype(float)
            delays = np.round(1e6 * seconds).astype("timedelta64[us]")
        own["time"] = np.where(np.isnat(delays), columns["time"], columns["time"] + delays).astype("datetime64[us]")
    if name not in _ERRORS:
        return own, ""
    if (errors := spread(_ERRORS[str(name)])) is not None:
        own["std"] = np.where(errors > 0, errors, np.nan)
    if (levels := spread("quality_level")) is not None:
        own |= {"qc": levels.astype(float), "poor": ~(levels >= _LOWEST_USABLE)}
        notes.append(f"GHRSST's quality_level is in 'qc'. Higher is better, and rows below {_LOWEST_USABLE} are poor.")
    if name == _SST and (biases := spread("sses_bias")) is not None:
        own["sses_bias"] = biases
        notes.append(f"sses_bias is not subtracted from '{_SST}'. It is from the variable '{_DEBIASED}'.")
    return own, " ".join(notes)
