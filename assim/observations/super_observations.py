"""Dense rows, averaged into one for each variable, time and nearest cell."""

import copy
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from assim.errors import InputError
from assim.observations.operators import IndexOperator, MatrixOperator, Operator
from assim.observations.table import Observations
from assim.support.arrays import Array


@dataclass(frozen=True)
class SuperObservations:
    """With weights w proportional to 1 / std^2 that add up to 1, and the correlation c between any two errors:

        y = sum w y_i,    H = sum w H_i,    std^2 = (1 - c) sum (w std_i)^2 + c (sum w std_i)^2

    Attributes:
        rows: Those of the table that are averaged, (m,). A row alone in its cell is not.
        groups: The super-observation of each, (m,), counted from 0.
        typical: For each super-observation, the row whose H is nearest to its own, (s,). It lends its other columns.
        weights: w, (m,).
        matrix: H, (s, n).
    """

    rows: Array
    groups: Array
    typical: Array
    weights: Array
    matrix: sparse.csr_array

    @classmethod
    def of(
        cls, source: Observations, rows: Array, time_index: Array, operator: Operator, size: int
    ) -> "SuperObservations | None":
        """Among the usable `rows`. None if no two share a cell."""
        if not len(rows):
            return None
        if not operator.linear:
            raise InputError("These rows depend on the state nonlinearly, so leave out super_observations.")
        assert source.std is not None
        own = operator.select(rows, None).matrix_for(size)
        nearest = own.indices[_greatest(own.data, np.repeat(np.arange(len(rows)), np.diff(own.indptr)), len(rows))]
        keys = pd.factorize(time_index[rows].astype(np.int64) * size + nearest)[0]
        if "input_variable" in source.table:  # Two instruments may observe one field.
            variables, names = pd.factorize(source.table["input_variable"], use_na_sentinel=False)
            keys = pd.factorize(keys * len(names) + variables[rows])[0]
        shared = np.flatnonzero(np.bincount(keys)[keys] > 1)
        if not len(shared):
            return None
        rows, own, groups = rows[shared], own[shared], pd.factorize(keys[shared])[0]
        precisions = source.std[rows] ** -2.0
        weights = precisions / np.bincount(groups, precisions)[groups]
        matrix = sparse.csr_array((weights, (groups, np.arange(len(rows))))) @ own
        likeness = 2 * own.multiply(matrix[groups]).sum(axis=1) - own.multiply(own).sum(axis=1)
        return cls(rows, groups, rows[_greatest(likeness, groups, matrix.shape[0])], weights, matrix)

    def appended_to(self, source: Observations) -> Observations:
        """The table with a row for each super-observation at its end."""
        assert source.std is not None
        count, longer = len(source), copy.copy(source)
        origins = np.r_[np.arange(count), self.typical]
        for name, column in vars(source).items():
            if isinstance(column, np.ndarray) and column.shape == (count,):
                setattr(longer, name, column[origins])
        parts, correlation = self.weights * source.std[self.rows], source.super_correlation
        independent, shared = np.bincount(self.groups, parts**2), np.bincount(self.groups, parts) ** 2
        longer.std = np.r_[source.std, np.sqrt((1 - correlation) * independent + correlation * shared)]
        longer.values = np.r_[source.values, np.bincount(self.groups, self.weights * source.values[self.rows])]

        became = np.full(len(origins), -1)
        became[self.rows] = count + self.groups
        added = {"super_observation": became, "averaged_rows": np.r_[np.zeros(count, int), np.bincount(self.groups)]}
        table = source.table.iloc[origins].reset_index(drop=True).rename(columns={n: f"input_{n}" for n in added})
        longer.table = table.assign(value=longer.values, **added)
        if "variance" in table:
            longer.table["variance"] = table["variance"].where(table.index < count, longer.std**2)
        errors = f"have the correlation {correlation:g}" if correlation else "are independent (see super_correlation)"
        longer.notes = [
            *source.notes,
            f"{len(self.rows)} rows were averaged into {len(self.typical)} super-observations, taking it that their "
            f"errors {errors}.",
        ]
        return longer

    def operator_after(self, operator: Operator) -> Operator:
        """For the longer table, from that of the input's rows."""
        if isinstance(operator, IndexOperator):
            return IndexOperator(np.r_[operator.columns, operator.columns[self.typical]])
        matrix = sparse.vstack([operator.matrix_for(self.matrix.shape[1]), self.matrix], format="csr")
        return MatrixOperator(matrix, np.arange(matrix.shape[0]))


def _greatest(values: Array, owners: Array, count: int) -> Array:
    """For each of `count` owners, the position of the first of its greatest values."""
    greatest, first = np.full(count, -np.inf), np.full(count, len(values))
    np.maximum.at(greatest, owners, values)
    best = np.flatnonzero(values == greatest[owners])
    np.minimum.at(first, owners[best], best)
    return first
