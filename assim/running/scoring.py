"""From a method's estimates to a result's rows and scores. It runs in the driver, or on a worker that has them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from assim.errors import NonFiniteError, RunError
from assim.observations.batches import Batches
from assim.problem.assembly import Assembled
from assim.problem.system import System
from assim.support.arrays import Array


class Scored(NamedTuple):
    rows: Mapping[str, Any]  # for each group of the result
    series: Mapping[str, Array]
    columns: list[tuple[str, Array, Array]]  # a column of the observations, some of its rows, and their values


@dataclass(frozen=True)
class Scorer:
    fields: int  # how many of the first elements are scored. The rest are outputs and parameters.
    outputs_known: bool  # at the first time
    compared: tuple[Batches, Batches]  # the rows that are used, and those withheld
    beside: Batches | None

    @classmethod
    def of(cls, problem: Assembled) -> "Scorer":
        rows = problem.rows
        return cls(problem.fields.size, problem.outputs_known, (rows.used, rows.withheld), rows.beside)

    def scored(
        self, system: System, group: str, k: int, means: Array, spreads: Array | None, truth: Array | None
    ) -> Scored:
        """For the times from k on."""
        prefix, fields, transforms = "" if group == "analysis" else "forecast_", slice(self.fields), system.transforms
        if spreads is not None and (spreads < 0).any():
            raise RunError(f"The method's {group} has a negative spread.")
        centres = transforms.to_model(means) if transforms else means
        rows, series = {group: self._finite(system, group, k, centres)}, {}
        if spreads is not None:
            if transforms:  # A vague prior's spread may be too large for any number.
                spreads = np.minimum(transforms.spreads(means, spreads), _largest(system.layout.dtype))
            rows[f"{group}_spread"] = self._finite(system, f"{group}_spread", k, spreads)
            if self.fields:
                series[f"{prefix}spread"] = _root_mean_square(spreads[:, fields])
        if truth is not None:
            series[f"{prefix}rmse"] = _root_mean_square(centres[:, fields] - truth)
        compared = [(group, batches) for batches in self.compared]
        compared += [("beside", self.beside)] if self.beside and group == "analysis" else []
        columns = [
            (name, own, _equivalents(system, batches, k, means))
            for name, batches in compared
            if len(own := batches.rows[batches.edges[k] : batches.edges[k + len(means)]])
        ]
        return Scored(rows, series, columns)

    def members(self, system: System, k: int | None, block: Array) -> Array:
        """In the model's units. They are those of time k, or the last ones."""
        require_rows(block, system.layout.size, "ensemble")
        block = system.transforms.to_model(block) if system.transforms else block
        return block if k is None else self._known(system, k, block, len(block))

    def _finite(self, system: System, name: str, k: int, rows: Array) -> Array:
        if not np.isfinite(rows).all():
            label = system.times.label(k + int(np.isfinite(rows).all(axis=1).argmin()))
            raise NonFiniteError(
                f"The {name.replace('_', ' ')} is not finite at time {label}: the method has diverged."
            )
        return self._known(system, k, rows, 1)

    def _known(self, system: System, k: int, rows: Array, height: int) -> Array:
        """`rows` from time k on, `height` for each, with NaN for the outputs that the model has yet to produce."""
        if k or self.outputs_known:
            return rows
        rows = rows.copy()
        rows[:height, self.fields : system.produced] = np.nan
        return rows


def require_rows(rows: Array, size: int, what: str) -> None:
    if not isinstance(rows, np.ndarray) or rows.shape[1:] != (size,):
        raise RunError(
            f"The method's {what} must be an array with rows of {size} values, not of shape {np.shape(rows)}."
        )


def _equivalents(system: System, batches: Batches, first: int, means: Array) -> Array:
    if len(means) > 1 and (values := batches.observe_path(means, first)) is not None:
        return values
    pairs = ((k, batches[k]) for k in range(first, first + len(means)))
    return np.concatenate([system.observe(means[None, k - first], batch, k)[0] for k, batch in pairs if batch])


def _largest(dtype: Any) -> float:
    """Whose squares can still be summed."""
    return float(np.finfo(dtype).max ** 0.4)


def _root_mean_square(rows: Array) -> Array:
    squares = np.vecdot(rows, rows) if rows.dtype == np.float64 else np.einsum("ij,ij->i", rows, rows, dtype=float)
    return np.sqrt(squares / rows.shape[1])
