"""What a run's last members tell the run that goes on from them."""

import json
import math
import zlib
from collections import Counter
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace

import numpy as np
import xarray as xr

from assim.state.times import as_times, to_numbers
from assim.support.arrays import Array

# It sits on the time coordinate, so it follows a single field, and goes once the members are given another time.
ATTRIBUTE = "assim_link"
_MOST_ROWS = 4000


@dataclass(frozen=True)
class Link:
    time: float
    rows: list[int] | None  # the keys of the rows used at that time; None if they are too many, or unknown
    interval: float | None = None  # the length of each of the run's steps, if they were equal
    parameters: list[str] = field(default_factory=list)
    analysis: bool = False  # whether `assim.analyze` made it
    restarts: bool = False  # whether the members had any

    @classmethod
    def of(cls, state: xr.Dataset) -> "Link | None":
        if "time" not in state.coords or state["time"].ndim or ATTRIBUTE not in state["time"].attrs:
            return None
        try:
            link = cls(**json.loads(state["time"].attrs[ATTRIBUTE]))
        except (ValueError, TypeError, RecursionError):
            return None
        dated = state["time"].dtype.kind not in "fiu"
        same = math.isclose(time_of(state), link.time, rel_tol=1e-12 if dated else 1e-7)
        return link if same else None

    @classmethod
    def of_rows(cls, time: float, keys: Callable[[Array], list[int]], rows: Array) -> "Link":
        return cls(time, keys(rows) if len(rows) <= _MOST_ROWS else None)

    def attributes(self) -> dict[str, str]:
        rows = self.rows if self.rows is not None and len(self.rows) <= _MOST_ROWS else None
        return {ATTRIBUTE: json.dumps(asdict(self) | {"rows": rows}, separators=(",", ":"))}

    def at(self, time: float) -> xr.Variable:
        """A time coordinate that carries this link to another clock."""
        return xr.Variable((), time, replace(self, time=time).attributes())

    def used(self, keys: list[int]) -> Array:
        """Which of these rows, all at the link's time, that run used. Each use accounts for one row."""
        if self.rows is None:
            return np.ones(len(keys), bool)
        left, found = Counter(self.rows), np.zeros(len(keys), bool)
        for number, key in enumerate(keys):
            found[number] = left[key] > 0
            left[key] -= 1
        return found


def time_of(state: xr.Dataset) -> float:
    return float(to_numbers(as_times(state["time"].values, "The background's time"))[-1])


def row_keys(values: Array, places: Array) -> list[int]:
    """A number for each row, from its value and a number that stands for its place, both to single precision."""
    with np.errstate(over="ignore"):
        pairs = np.column_stack([values, places]).astype("<f4") + np.float32(0)  # -0 is 0
    return [zlib.crc32(pair.tobytes()) for pair in pairs]
