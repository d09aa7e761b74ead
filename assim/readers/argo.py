"""Argo's profiles and trajectories, core and biogeochemical."""

import numpy as np
import pandas as pd
import xarray as xr

from assim.errors import InputError
from assim.readers.features import Features, as_marks, as_texts, to_seconds, worst_marks
from assim.readers.variables import Wanted, chosen, stacked
from assim.support.arrays import Array
from assim.support.limits import require_memory

# Reference table 2: probably bad, and bad. 5 (changed) and 8 (estimated) are higher, but usable.
_BAD = (3, 4)
_SAMPLES = {"N_LEVELS", "N_MEASUREMENT"}
_BYTES_A_ROW = 300


def is_argo(dataset: xr.Dataset) -> bool:
    return {"JULD", "LATITUDE", "LONGITUDE"} <= set(dataset.variables) and not _SAMPLES.isdisjoint(dataset.dims)


def read_argo(dataset: xr.Dataset, source: str, wanted: Wanted | None) -> pd.DataFrame:
    """A parameter X has its raw values, X_ADJUSTED, and on request X_BEST: the one that its data mode calls for."""
    features = Features(dataset, source)
    measured = [
        str(name)
        for name, variable in features.variables.items()
        if variable.dtype.kind in "fiu"
        and not _SAMPLES.isdisjoint(variable.dims)
        and not str(name).startswith(("JULD", "LATITUDE", "LONGITUDE", "CYCLE_NUMBER", "MEASUREMENT_CODE", "AXES_"))
        and not str(name).endswith(("_QC", "_ERROR", "_dPRES"))
        and name not in ("PRES", "PRES_ADJUSTED", *_SAMPLES)
    ]
    best = [f"{name}_BEST" for name in measured if f"{name}_ADJUSTED" in measured]
    names = chosen(measured + best if wanted else measured, wanted, source)
    size = sum(features.variables[name.removesuffix("_BEST")].size for name in names)
    require_memory(_BYTES_A_ROW * size, f"Reading {source}", "Select a part.")
    parts, notes = [], []
    for name in names:
        parameter = _Parameter(features, name.removesuffix("_BEST").removesuffix("_ADJUSTED"), name, source)
        rows = parameter.rows()
        present = rows["value"].notna().to_numpy()
        parts.append(rows[present])
        notes.append(parameter.mode_note(present))
        if count := int(rows["lat"][present].isna().sum()):
            notes.append(f"Rows of '{name}' have no position, as under water along a trajectory: {count}.")
    return stacked(parts, {"pressure": "dbar"}, notes)


class _Parameter:
    """One quantity, such as TEMP, under the `name` of one of its versions. Arrays have one element a sample."""

    def __init__(self, features: Features, parameter: str, name: str, source: str) -> None:
        self._features, self._parameter, self._name = features, parameter, name
        self._like = features.variables[name.removesuffix("_BEST")]
        if features.variables["JULD"].dtype.kind != "M":
            raise InputError(f"{source}: JULD needs units such as 'days since 1950-01-01'.")
        self._modes = self._data_modes()
        self._has_adjusted = np.isin(self._modes, ["A", "D"])

    def _get(self, name: str) -> Array | None:
        variable = self._features.variables.get(name)
        return None if variable is None else self._features.spread(variable, self._like)

    def _numbers(self, name: str) -> Array:
        values = self._get(name)
        return np.full(self._like.size, np.nan) if values is None else as_marks(values)

    def _data_modes(self) -> Array:
        """R (real time), A (adjusted in real time) or D (delayed mode): by parameter, or else by profile or cycle."""
        variables = self._features.variables
        for listing, modes in (("STATION", "PARAMETER"), ("TRAJECTORY", "TRAJECTORY_PARAMETER")):
            listed, stated = variables.get(f"{listing}_PARAMETERS"), variables.get(f"{modes}_DATA_MODE")
            if listed is not None and stated is not None and "N_PARAM" in stated.dims:
                own = xr.Variable(listed.dims, as_texts(listed.values) == self._parameter)
                found = np.full(self._like.size, "", object)
                for mode in "RAD":
                    rows = (own & xr.Variable(stated.dims, as_texts(stated.values) == mode)).any("N_PARAM")
                    if (spread := self._features.spread(rows, self._like)) is not None:
                        found[spread] = mode
                return found
        if (of_profiles := self._get("DATA_MODE")) is not None:
            return as_texts(of_profiles)
        if {"DATA_MODE", "CYCLE_NUMBER_INDEX"} <= set(variables):
            of_cycles = zip(
                variables["CYCLE_NUMBER_INDEX"].values, as_texts(variables["DATA_MODE"].values), strict=True
            )
            return pd.Series(self._numbers("CYCLE_NUMBER")).map(dict(of_cycles)).fillna("").to_numpy(object)
        return np.where(np.isfinite(self._numbers(f"{self._parameter}_ADJUSTED")), "A", "R").astype(object)

    def rows(self) -> pd.DataFrame:
        adjusted = np.full(self._like.size, self._name.endswith("_ADJUSTED"))
        if self._name.endswith("_BEST"):
            adjusted = self._has_adjusted

        def version(name: str, suffix: str, rows: Array) -> Array:
            return np.where(rows, self._numbers(f"{name}_ADJUSTED{suffix}"), self._numbers(f"{name}{suffix}"))

        # A biogeochemical file may have no adjusted pressure. One that was left out as bad is not replaced.
        pressure_marks = self._numbers("PRES_ADJUSTED_QC")
        at_adjusted = adjusted & (np.isfinite(self._numbers("PRES_ADJUSTED")) | np.isin(pressure_marks, _BAD))
        times, time_marks = self._times()
        others = [version("PRES", "_QC", at_adjusted), self._numbers("POSITION_QC"), time_marks]
        # The expert's verdict in delayed mode holds for the raw value too.
        others.append(np.where(self._modes == "D", self._numbers(f"{self._parameter}_ADJUSTED_QC"), np.nan))
        marks = worst_marks(version(self._parameter, "_QC", adjusted), others, _BAD)
        errors = self._numbers(f"{self._parameter}_ADJUSTED_ERROR")
        columns = {
            "time": times,
            "value": version(self._parameter, "", adjusted),
            "std": np.where(adjusted & (errors > 0), errors, np.nan),
            "lat": self._numbers("LATITUDE"),
            "lon": self._numbers("LONGITUDE"),
            "pressure": version("PRES", "", at_adjusted),
            "cycle": self._numbers("CYCLE_NUMBER"),
            "data_mode": self._modes,
            "qc": marks,
            "poor": np.isin(marks, _BAD),
        }
        if (platforms := self._get("PLATFORM_NUMBER")) is not None:
            columns["station"] = as_texts(platforms)
        if not adjusted.any():
            del columns["std"]
        return pd.DataFrame(columns).assign(variable=self._name, units=str(self._like.attrs.get("units", "")))

    def _times(self) -> tuple[Array, Array]:
        """With their marks. A trajectory may correct the drift of the float's clock."""
        times, adjusted, marks = self._get("JULD"), self._get("JULD_ADJUSTED"), self._numbers("JULD_QC")
        if times is None:
            raise InputError(f"Argo's JULD lies along other dimensions than '{self._name}'.")
        if adjusted is not None and adjusted.dtype.kind == "M":
            marks = np.where(np.isnat(adjusted), marks, self._numbers("JULD_ADJUSTED_QC"))
            times = np.where(np.isnat(adjusted), times, adjusted)
        return to_seconds(times), marks

    def mode_note(self, present: Array) -> str:
        name = self._parameter
        if f"{name}_ADJUSTED" not in self._features.variables or name not in self._features.variables:
            return ""
        best = f"The variable '{name}_BEST' has the adjusted values where there are any, and else the raw ones."
        if self._name == name and (count := np.sum(present & self._has_adjusted)):
            return f"'{name}' is raw, and Argo has adjusted {count} of its values. {best}"
        unadjusted = np.isfinite(self._numbers(name)) & ~present & ~self._has_adjusted
        if self._name.endswith("_ADJUSTED") and unadjusted.any():
            return f"'{self._name}' lacks the {unadjusted.sum()} values that are not adjusted yet. {best}"
        return ""
