"""The Global Temperature and Salinity Profile Programme's files, in their older layout and the present one."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from assim.readers.cf import read_cf
from assim.readers.features import Features, as_marks, as_texts, to_seconds, worst_marks
from assim.readers.variables import Wanted
from assim.support.arrays import Array

# Doubtful, and erroneous. 5 is a value that was corrected.
_BAD = (3, 4)
_CODES = {"temperature": "TEMP", "salinity": "PSAL"}
_OF_PLACES = (
    "q_pos", "q_date_time", "DEPH_qparm", "PRES_qparm",
    "position_quality_flag", "time_quality_flag", "z_variable_quality_flag",
)  # fmt: skip
_LEVELS = {"depth", "z", "pressure"}


def is_gtspp(dataset: xr.Dataset) -> bool:
    marked = not {"DEPH_qparm", "PRES_qparm", "TEMP_qparm", "z_variable_quality_flag"}.isdisjoint(dataset.variables)
    return marked and not _LEVELS.isdisjoint(dataset.dims)


def read_gtspp(dataset: xr.Dataset, source: str, wanted: Wanted | None) -> pd.DataFrame:
    def is_measured(name: Hashable) -> bool:
        return not _LEVELS.isdisjoint(dataset[name].dims) and not str(name).endswith(("_flag", "_qparm"))

    return read_cf(dataset, source, wanted, _own_columns, among=list(filter(is_measured, dataset.data_vars)))


def _own_columns(features: Features, name: Hashable, columns: dict[str, Array]) -> tuple[dict[str, Array], str]:
    variables = features.variables

    def spread(*others: str) -> list[Array]:
        found = (features.spread(variables[other], variables[name]) for other in others if other in variables)
        return [values for values in found if values is not None]

    stated = spread(f"{name}_quality_flag", f"{_CODES.get(str(name), name)}_qparm")
    marks = as_marks(stated[0]) if stated else np.full(variables[name].size, np.nan)
    marks = worst_marks(marks, list(map(as_marks, spread(*_OF_PLACES))), _BAD)
    own = {"qc": marks, "poor": np.isin(marks, _BAD)}
    if "time" in columns:
        own["time"] = to_seconds(columns["time"])
    for numbers in spread("gtspp_station_id", "station_id")[:1]:
        own["station"] = np.array([text.removesuffix(".0") for text in as_texts(numbers)], object)
    return own, ""
