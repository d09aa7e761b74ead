"""The observation table, sorted into what is assimilated at each time."""

from dataclasses import dataclass

import numpy as np

from assim.arrays import Array
from assim.core.flags import Flag
from assim.core.layout import Layout, as_numbers
from assim.core.observations import Observations
from assim.core.operators import Operator, build_operator, read_index
from assim.core.roots import DiagonalRoot, FactorRoot, Root
from assim.core.times import Times, to_numbers
from assim.errors import InputError


@dataclass(frozen=True)
class Batch:
    """Observations y (m,) at one time, with their operator H and error covariance R."""

    rows: Array
    values: Array
    operator: Operator
    error: Root


class SortedObservations:
    """Every row's flag and time, and for each time a batch of used rows and one of withheld rows."""

    def __init__(self, observations: Observations, layout: Layout, times: Times) -> None:
        self.source = observations
        self._times = times
        self._operator, self.flags = build_operator(observations, layout)
        self.time_index = times.nearest(observations.times) if len(observations) else np.zeros(0, int)
        self.flags[self.time_index < 0] = Flag.OUTSIDE_WINDOW
        self.flags[~np.isfinite(observations.values) | np.isnan(to_numbers(observations.times))] = Flag.MISSING
        self.flags[observations.no_field] = Flag.NO_FIELD
        self.flags[(self.flags == Flag.USED) & observations.poor] = Flag.POOR_QUALITY
        observations.require_errors(self.flags == Flag.USED)
        self.flags[(self.flags == Flag.USED) & observations.withheld] = Flag.WITHHELD
        self.std = np.full(len(observations), np.nan) if observations.std is None else observations.std
        self._factored: dict[bytes, Root] = {}
        self.used = self._batches(Flag.USED)
        self.withheld = self._batches(Flag.WITHHELD)

    def counts(self) -> dict[str, int]:
        return {flag.name.lower(): count for flag in Flag if (count := int((self.flags == flag).sum()))}

    def _batches(self, flag: Flag) -> list[Batch | None]:
        rows = np.flatnonzero(self.flags == flag)
        rows = rows[np.argsort(self.time_index[rows], kind="stable")]
        groups = np.split(rows, np.searchsorted(self.time_index[rows], np.arange(1, len(self._times))))
        return [self._batch(group, index) if len(group) else None for index, group in enumerate(groups)]

    def _batch(self, rows: Array, index: int) -> Batch:
        operator = self._operator.select(rows, self._times.values[index])
        if self.source.covariance is None:
            return Batch(rows, self.source.values[rows], operator, DiagonalRoot(self.std[rows]))
        error = self._correlated_error(rows, f"The observations' covariance at time {self._times.label(index)}")
        self.std[rows] = np.sqrt(error.variance())
        return Batch(rows, self.source.values[rows], operator, error)

    def _correlated_error(self, rows: Array, what: str) -> Root:
        given, table = self.source.covariance, self.source.table.iloc[rows]
        if callable(given):
            return _positive_definite(as_numbers(given(table), what), len(rows), what)
        assert given is not None
        if given.ndim != 2 or given.shape[0] != given.shape[1]:
            raise InputError(f"The observations' covariance must be square, not of shape {given.shape}.")
        index, _ = read_index(table, len(given), f"the covariance's {len(given)} rows")
        if (key := index.tobytes()) not in self._factored:
            self._factored[key] = _positive_definite(given[np.ix_(index, index)], len(rows), what)
        return self._factored[key]


def _positive_definite(matrix: Array, size: int, what: str) -> Root:
    if matrix.shape != (size, size):
        raise InputError(f"{what} has shape {matrix.shape}, but there are {size} rows.")
    root = FactorRoot.of_matrix(matrix, what)
    if not root.invertible:
        raise InputError(f"{what} is singular. It must be positive definite.")
    return root
