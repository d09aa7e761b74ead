"""Collects a run's estimates as they come, and scores them."""

import copy
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from assim.errors import InputError, NonFiniteError, RunError
from assim.linalg.factors import settled_factor
from assim.methods.base import Members, Outcome
from assim.observations.batches import Batches
from assim.problem.assembly import Assembled
from assim.problem.system import Failure
from assim.running.rows import Rows
from assim.support.arrays import Array
from assim.support.output import sync, writing

# Results above this size stream to the output's disk.
STREAM_BYTES = 2**27
_WAITING_VALUES = 2**14


def result_bytes(problem: Assembled) -> int:
    """The size of the means and spreads."""
    return 4 * len(problem.system.times) * problem.system.background.nbytes


class Recorder:
    """Keeps fields in `groups`, time series in `series`, and columns of the observation table in `columns`."""

    def __init__(self, problem: Assembled, scratch: Path | None) -> None:
        self._problem, self._system, self._scratch = problem, problem.system, scratch
        self.groups: dict[str, Rows] = {}
        self.series: dict[str, Array] = {}
        self.columns: dict[str, Array] = {}
        self.warnings: dict[str, str] = {}
        self.failures: list[tuple[int, int, str, str]] = []  # the member, the time, the part of the run, and the reason
        self._recorded: dict[str, Array] = {}  # for each group, whether it has each time
        self._waiting: dict[str, tuple[int, list[Array], list[Array]]] = {}

    @property
    def streamed(self) -> bool:
        return any(rows.path for rows in self.groups.values())

    def snapshot(self) -> dict[str, Any]:
        """For a checkpoint. Streamed groups stay in their files, where a resumed run writes later rows again."""
        self.flush()
        for rows in self.groups.values():
            if rows.path:
                with writing(rows.path):
                    sync(rows.path)
        groups = {name: None if rows.path else rows.values for name, rows in self.groups.items()}
        counts = {name: rows.count for name, rows in self.groups.items()}
        warnings = list(self.warnings.items())
        return {
            "groups": groups,
            "counts": counts,
            "series": self.series,
            "columns": self.columns,
            "warnings": warnings,
            "failures": self.failures,
            "recorded": self._recorded,
        }

    def rewinder(self) -> Callable[[], None]:
        """A function that takes back whatever is recorded from now on, or leaves it to be written again."""
        self.flush()
        series, warnings, failures = copy.deepcopy(self.series), dict(self.warnings), list(self.failures)

        def rewind() -> None:
            self._waiting.clear()
            self.series, self.warnings, self.failures = copy.deepcopy(series), dict(warnings), list(failures)

        return rewind

    def restore(self, snapshot: dict[str, Any]) -> None:
        self.series, self.columns = snapshot["series"], snapshot["columns"]
        self.warnings, layout = dict(snapshot.get("warnings", ())), self._system.layout
        self.failures = [tuple(failure) for failure in snapshot.get("failures", ())]
        # The first release's methods left no time out, and did not keep count.
        self._recorded = snapshot.get(
            "recorded", {name: np.ones(len(self._system.times), bool) for name in snapshot["groups"]}
        )
        for name, values in snapshot["groups"].items():
            count = snapshot.get("counts", {}).get(name, len(self._system.times))
            assert self._scratch
            if values is not None:
                self._new_group(name, count).put(0, values)
            elif (self._scratch / name).exists():
                self.groups[name] = Rows(count, layout.size, layout.dtype, self._scratch / name)
            else:
                raise InputError(f"The checkpoint {self._scratch} has lost its '{name}'. Start again with --overwrite.")

    def _new_group(self, name: str, count: int) -> Rows:
        layout = self._system.layout
        large = max(result_bytes(self._problem), count * self._system.background.nbytes) > STREAM_BYTES
        path = self._scratch / name if self._scratch and large else None
        self.groups[name] = Rows(count, layout.size, layout.dtype, path)
        return self.groups[name]

    def _require_whole(self) -> None:
        """A time that a method left out would stand in the result as zeros."""
        if not self._recorded:
            raise RunError(
                'The method recorded no estimate. Call context.record.estimate("analysis", k, mean, spread).'
            )
        for name, recorded in self._recorded.items():
            if not recorded.all():
                label = self._system.times.label(int(recorded.argmin()))
                raise RunError(f"The method recorded no {name.replace('_', ' ')} for time {label}.")

    def _keep(self, name: str, k: int, rows: Array) -> None:
        if name not in self._recorded:
            self._recorded[name] = np.zeros(len(self._system.times), bool)
        self._recorded[name][k : k + len(rows)] = True
        if not np.isfinite(rows).all():
            label = self._system.times.label(k + int(np.isfinite(rows).all(axis=1).argmin()))
            raise NonFiniteError(
                f"The {name.replace('_', ' ')} is not finite at time {label}: the method has diverged."
            )
        (self.groups.get(name) or self._new_group(name, len(self._system.times))).put(k, self._known(k, rows))

    def _known(self, k: int, rows: Array, height: int = 1) -> Array:
        """`rows` from time k on, `height` for each, with NaN for the outputs that the model has yet to produce."""
        if k or self._problem.outputs_known:
            return rows
        rows = rows.copy()
        rows[:height, self._problem.fields.size : self._system.produced] = np.nan
        return rows

    def _in_model_units(self, rows: Array) -> Array:
        _require_rows(rows, self._system.layout.size, "ensemble")
        return self._system.transforms.to_model(rows) if self._system.transforms else rows

    def score(self, name: str, k: int | slice, value: Array | float) -> None:
        if not name.isidentifier() or (isinstance(k, int) and np.ndim(value)):
            raise RunError(f"A score is one number a time, under a name such as 'mean_weight'. {name!r} is not.")
        if name not in self.series:
            self.series[name] = np.full(len(self._system.times), np.nan)
        self.series[name][k] = value

    def add_to_score(self, name: str, k: int, value: float) -> None:
        if name not in self.series:
            self.series[name] = np.zeros(len(self._system.times))
        self.series[name][k] += value

    def failed(self, failures: Sequence[Failure], during: str) -> None:
        self.failures += [(int(own.member), int(own.time), during, own.reason) for own in failures]

    def warn(self, topic: str, text: str) -> None:
        self.warnings.setdefault(topic, text)

    def _column(self, name: str) -> Array:
        if name not in self.columns:
            self.columns[name] = np.full(len(self._problem.rows.flags), np.nan)
        return self.columns[name]

    def column(self, name: str, k: int, values: Array) -> None:
        used = self._problem.rows.used
        self._column(name)[used.rows[used.edges[k] : used.edges[k] + len(values)]] = values

    def estimate(self, group: Literal["forecast", "analysis"], k: int, mean: Array, spread: Array | None) -> None:
        """Small estimates for consecutive times wait, since storing and scoring many costs no more than one."""
        if group not in ("forecast", "analysis") or not 0 <= k < len(self._system.times):
            raise RunError(
                f"An estimate is the 'forecast' or the 'analysis' of one of the times, not {group!r} of {k}."
            )
        # Copies, since a method may go on to change its arrays in place.
        mean, spread, size = np.array(mean), None if spread is None else np.array(spread), self._system.layout.size
        if wrong := [part.shape for part in (mean, spread) if part is not None and part.shape != (size,)]:
            raise RunError(f"The method's {group} has a mean or a spread of the shape {wrong[0]}, not ({size},).")
        first, means, spreads = self._waiting.setdefault(group, (k, [], []))
        if k != first + len(means) or (means and bool(spreads) != (spread is not None)):
            self.flush()
            first, means, spreads = self._waiting.setdefault(group, (k, [], []))
        means.append(mean)
        if spread is not None:
            spreads.append(spread)
        if len(means) * len(mean) >= _WAITING_VALUES or not math.isfinite(
            np.vdot(mean, mean if spread is None else spread)
        ):
            self.flush()

    def flush(self) -> None:
        for group, (first, means, spreads) in self._waiting.items():
            self._store(group, first, _stacked(means), _stacked(spreads) if spreads else None)
        self._waiting.clear()

    def trajectory(self, means: Array, spreads: Array | None) -> None:
        self._store("analysis", 0, means, spreads)

    def _store(self, group: str, k: int, means: Array, spreads: Array | None) -> None:
        """Rows for the times from k on."""
        prefix, times = "" if group == "analysis" else "forecast_", slice(k, k + len(means))
        fields = slice(self._problem.fields.size)  # Scores leave out outputs and parameters.
        if spreads is not None and (spreads < 0).any():
            raise RunError(f"The method's {group} has a negative spread.")
        transforms = self._system.transforms
        centres = transforms.to_model(means) if transforms else means
        self._keep(group, k, centres)
        if spreads is not None:
            if transforms:  # A vague prior's spread may be too large for any number.
                spreads = np.minimum(transforms.spreads(means, spreads), _largest(self._system.layout.dtype))
            self._keep(f"{group}_spread", k, spreads)
            if fields.stop:
                self.score(f"{prefix}spread", times, _root_mean_square(spreads[:, fields]))
        if self._problem.truth is not None:
            self.score(f"{prefix}rmse", times, _root_mean_square(centres[:, fields] - self._problem.truth[times]))
        observations = self._problem.rows
        compared = [(group, observations.used), (group, observations.withheld)]
        compared += [("beside", observations.beside)] if observations.beside and group == "analysis" else []
        for name, batches in compared:
            if len(rows := batches.rows[batches.edges[times.start] : batches.edges[times.stop]]):
                self._column(name)[rows] = self._equivalents(batches, k, means)

    def _equivalents(self, batches: Batches, first: int, means: Array) -> Array:
        if len(means) > 1 and (values := batches.observe_path(means, first)) is not None:
            return values
        pairs = ((k, batches[k]) for k in range(first, first + len(means)))
        return np.concatenate(
            [self._system.observe(means[None, k - first], batch, k)[0] for k, batch in pairs if batch]
        )

    def innovations(self, k: int, chi_squared: float, sensitivity: Array | None) -> None:
        batch = self._system.batches[k]
        assert batch
        self.score("innovation_chi2", k, chi_squared / len(batch.rows))
        if sensitivity is not None:
            factor = batch.error.colour(sensitivity)
            self._column("forecast_spread")[batch.rows] = np.sqrt(np.einsum("ij,ij->j", factor, factor))

    def members(self, k: int, members: Members) -> None:
        count, blocks = members
        rows = self.groups.get("members") or self._new_group("members", count * len(self._system.times))
        _fill(rows, k * count, (count, (self._known(k, self._in_model_units(np.array(own)), count) for own in blocks)))

    def ending(self, outcome: Outcome) -> None:
        """The last members, or else the modes of the last covariance."""
        self.flush()
        self._require_whole()
        if outcome.ensemble:
            count, blocks = outcome.ensemble
            _fill(self._new_group("ensemble", count), 0, (count, map(self._in_model_units, blocks)))
        elif outcome.factor is not None:
            _require_rows(outcome.factor, self._system.layout.size, "factor")
            modes = settled_factor(outcome.factor) if len(outcome.factor) else np.zeros((1, self._system.layout.size))
            self._new_group("covariance", len(modes)).put(0, modes)


def _fill(rows: Rows, start: int, members: Members) -> None:
    count, blocks = members
    end = start + count
    for block in blocks:
        if start + len(block) <= end:
            rows.put(start, block)
        start += len(block)
    if start != end:
        raise RunError(f"The method's ensemble has {count + start - end} members, where it says {count}.")


def _require_rows(rows: Array, size: int, what: str) -> None:
    if not isinstance(rows, np.ndarray) or rows.shape[1:] != (size,):
        raise RunError(
            f"The method's {what} must be an array with rows of {size} values, not of shape {np.shape(rows)}."
        )


def _largest(dtype: Any) -> float:
    """Whose squares can still be summed."""
    return float(np.finfo(dtype).max ** 0.4)


def _stacked(rows: list[Array]) -> Array:
    return rows[0][None] if len(rows) == 1 else np.array(rows)


def _root_mean_square(rows: Array) -> Array:
    return np.sqrt(np.vecdot(rows, rows) / rows.shape[1])
