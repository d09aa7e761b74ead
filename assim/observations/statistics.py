"""Rows that are a mean or a sum over an interval: y = sum over k of w_k H(x_k).

The state gets a running total for each such row, to which the step from time k adds w_k H(x_k). The row is compared
at the last time that has a weight, as its total plus that time's term. So every method sees an ordinary problem,
and the terms include the model error and the analyses on the way. Rows that don't overlap in time share a total.
"""

import heapq
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from assim.covariance.roots import NOWHERE
from assim.observations.operators import Operator
from assim.observations.table import Observations
from assim.state.times import Times, require_same_calendar, to_numbers
from assim.support.arrays import Array


@dataclass(frozen=True)
class Spans:
    """The rows that have an interval. Those that it takes outside the times have -1 for `first` and `last`."""

    rows: Array
    first: Array  # the first time that has a weight
    last: Array
    weights: Any  # CSR (rows, times)
    partly_inside: Array  # whether one that is outside overlaps the times
    means: Array

    @classmethod
    def of(cls, observations: Observations, times: Times) -> "Spans | None":
        if observations.starts is None:
            return None
        starts, ends = to_numbers(observations.starts), to_numbers(observations.times)
        if not len(rows := np.flatnonzero((starts < ends) & np.isfinite(starts) & np.isfinite(ends))):
            return None
        require_same_calendar(observations.starts, "The observations' time_start", times.values, "the problem's times")
        starts, ends, sums = _snapped(starts[rows], times), _snapped(ends[rows], times), observations.sums[rows]
        kinds, kind_of = np.unique(np.column_stack([starts, ends, sums]), axis=0, return_inverse=True)
        found = [(_sum_weights if is_sum else _mean_weights)(start, end, times) for start, end, is_sum in kinds]
        first, counts = np.array([own[0] for own in found]), np.array([len(own[1]) for own in found])
        columns = np.concatenate([start + np.arange(len(own)) for start, own in found])
        entries = np.concatenate([own for _, own in found]), columns, np.concatenate([[0], np.cumsum(counts)])
        weights = sparse.csr_array(entries, (len(kinds), len(times)))[kind_of]
        last = np.where(counts > 0, first + counts - 1, -1)[kind_of]
        overlaps = (last < 0) & (starts < times.numbers[-1]) & (ends > times.numbers[0])
        return cls(rows, first[kind_of], last, weights, overlaps, ~sums)


def _snapped(numbers: Array, times: Times) -> Array:
    nearest = times.numbers[np.searchsorted(times.numbers[:-1] + times.lengths / 2, numbers)]
    return np.where(np.abs(numbers - nearest) <= times.slack(numbers), nearest, numbers)


_OUTSIDE = -1, np.zeros(0)


def _mean_weights(start: float, end: float, times: Times) -> tuple[int, Array]:
    """The first time and the weights from it on, for the mean of the straight lines between the times."""
    if start < times.numbers[0] or end > times.numbers[-1]:
        return _OUTSIDE
    first, last = int(np.searchsorted(times.numbers, start, "right")) - 1, int(np.searchsorted(times.numbers, end))
    if first == last:
        return first, np.ones(1)
    nodes = times.numbers[first : last + 1]
    edges = np.clip(nodes, start, end)
    parts = np.diff(edges) / (end - start)
    along = ((edges[:-1] - nodes[:-1]) + (edges[1:] - nodes[:-1])) / (2 * np.diff(nodes))
    return first, np.append(parts * (1 - along), 0) + np.insert(parts * along, 0, 0)


def _sum_weights(start: float, end: float, times: Times) -> tuple[int, Array]:
    """For the times after `start`, up to `end`. It is outside if it would take in a time before or after them all."""
    steps = times.lengths[[0, -1]] if len(times) > 1 else np.zeros(2)
    if start < times.numbers[0] - steps[0] * (1 + 1e-6) or end > times.numbers[-1] + steps[1] / 2:
        return _OUTSIDE
    first, stop = np.searchsorted(times.numbers, [start, end], "right").tolist()
    return (first, np.ones(stop - first)) if stop > first else _OUTSIDE


@dataclass(frozen=True)
class RunningTotals:
    """Each row's total is one of the last `len(cells)` elements of the state."""

    operator: Operator  # of the whole table, at one time and in the model's units
    cells: Array  # where each total lies
    rows: Array  # those that need a total
    slots: Array  # which one each of them has
    first: Array
    weights: Any  # CSR (times, rows), without the last time's

    @classmethod
    def of(cls, spans: Spans, wanted: Array, operator: Operator, state_cells: Array) -> "RunningTotals":
        """For the rows that are `wanted`, a mask on the whole table."""
        own = np.flatnonzero(wanted[spans.rows] & (spans.first < spans.last))
        rows, first, last = spans.rows[own], spans.first[own], spans.last[own]
        anchors = np.full(len(rows), NOWHERE)
        if operator.linear and len(rows):
            anchors = state_cells[abs(operator.select(rows, None).matrix_for(len(state_cells))).argmax(axis=1)]
        slots, cells = _shared_slots(first, last, anchors)
        entries = spans.weights[own].tocoo()
        early = entries.col < last[entries.row]
        weights = sparse.csr_array((entries.data[early], (entries.col[early], entries.row[early])), entries.shape[::-1])
        return cls(operator, cells, rows, slots, first, weights)

    def advance(self, states: Array, k: int, time: Any) -> Array:
        """The totals (N, slots) after the step from the `states` of time k."""
        totals, own = np.zeros((len(states), len(self.cells)), states.dtype), slice(*self.weights.indptr[k : k + 2])
        if len(active := self.weights.indices[own]):
            slots, terms = self.slots[active], self.operator.select(self.rows[active], time)(states)
            before = np.where(self.first[active] < k, states[:, slots - len(self.cells)], 0)
            totals[:, slots] = before + self.weights.data[own] * terms
        return totals

    def completing(self, spans: Spans, count: int, offset: int) -> "Completing":
        """The operator for a table of `count` rows, on a state whose totals start at `offset`."""
        weights, elements, inside = np.ones(count), np.full(count, -1), spans.last >= 0
        weights[spans.rows[inside]] = spans.weights.data[spans.weights.indptr[1:][inside] - 1]
        elements[self.rows] = offset + self.slots
        return Completing(self.operator, weights, elements)


def _shared_slots(first: Array, last: Array, anchors: Array) -> tuple[Array, Array]:
    """A slot for each row, and each slot's cell. A slot is free again at its row's `last` time."""
    slots, cells = np.zeros(len(first), int), list[int]()
    taken: dict[int, list[tuple[int, int]]] = defaultdict(list)
    for row in np.argsort(first, kind="stable").tolist():
        heap = taken[anchors[row]]
        if heap and heap[0][0] <= first[row]:
            slots[row] = heapq.heappop(heap)[1]
        else:
            slots[row] = len(cells)
            cells.append(anchors[row])
        heapq.heappush(heap, (last[row], slots[row]))
    return slots, np.array(cells, int)


@dataclass(frozen=True)
class Completing(Operator):
    """w H(x), plus each row's running total."""

    inner: Operator
    weights: Array
    totals: Array  # their elements of the state, or -1 for a row that has none

    @property
    def linear(self) -> bool:
        return self.inner.linear

    def __call__(self, states: Array) -> Array:
        return self.weights * self.inner(states) + np.where(self.totals >= 0, states[:, self.totals], 0)

    def select(self, rows: Array, time: Any) -> Operator:
        return Completing(self.inner.select(rows, time), self.weights[rows], self.totals[rows])

    def paired(self, states: Array, which: Array) -> Array:
        return self.weights * self.inner.paired(states, which) + np.where(
            self.totals >= 0, states[which, self.totals], 0
        )

    def matrix_for(self, size: int) -> Any:
        rows = np.flatnonzero(self.totals >= 0)
        chosen = sparse.csr_array((np.ones(len(rows)), (rows, self.totals[rows])), (len(self.totals), size))
        return sparse.csr_array(sparse.diags_array(self.weights) @ self.inner.matrix_for(size) + chosen)

    def stencils(self) -> Any:
        return self.inner.stencils()

    def elements(self) -> Array | None:
        return self.inner.elements()
