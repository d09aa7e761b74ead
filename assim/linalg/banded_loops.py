"""The compiled passes of `banded.Chain`, whose names they use. Each covers consecutive times with r controls.

A work row has the columns (v_k, x_{k-1}, right side). `sizes` is two sequences of the lengths n and r. The compiler
knows a tuple's length, and then unrolls the loops.
"""

import math
from collections.abc import Sized

import numpy as np

from assim.support.arrays import Array
from assim.support.compiled import compiled, inlined

Sizes = tuple[Sized, Sized]
Steps = tuple[Array, Array, Array]  # each time's kind, and each kind's G and L
RowsByTime = tuple[Array, Array, Array]  # all rows h, their order by time, and where each time starts in that order

_LAPACK_FROM = 96  # columns
_TINY = 1e-300  # Smaller squares lose digits.


@compiled
def _absorb_by_lapack(triangle: Array, incoming: Array, count: int, first: int) -> None:
    upper = np.linalg.qr(np.vstack((triangle[first:, first:], incoming[:count, first:])))[1]
    triangle[first:, first:] = upper[: len(triangle) - first]


@inlined
def _absorb(triangle: Array, incoming: Array, count: int, first: int, width: int) -> None:
    """Rotate `count` rows into the triangle's part from `first` on."""
    for row in range(count):
        for pivot in range(first, width):
            old, new = triangle[pivot, pivot], incoming[row, pivot]
            square = old * old + new * new
            if new == 0 or square < _TINY:
                continue
            if old == 0:
                length, cosine, sine = new, 0.0, 1.0
            else:
                length, over_square = math.sqrt(square), 1 / square  # Neither waits for the other.
                cosine, sine = old * over_square * length, new * over_square * length
            triangle[pivot, pivot] = length
            for column in range(pivot + 1, width + 1):
                old, new = triangle[pivot, column], incoming[row, column]
                triangle[pivot, column] = cosine * old + sine * new
                incoming[row, column] = cosine * new - sine * old


@compiled
def eliminate(
    sizes: Sizes,
    steps: Steps,
    offsets: Array,
    by_time: RowsByTime,
    of_controls: tuple[Array, Array],
    of_rows: tuple[Array, Array],
    later: Array,
    factor: Array,
) -> None:
    """From the last time to the first, with weights and targets for the controls (K, r) and for the rows.

    `later` (n, n + 1) holds what later times know of the last state, and then of the one before the first.
    """
    size, rank = len(sizes[0]), len(sizes[1])
    (kinds, transitions, roots), (rows, order, edges), width = steps, by_time, rank + size
    (control_weights, control_targets), (weights, targets) = of_controls, of_rows
    triangle, most = np.zeros((width, width + 1)), size
    for k in range(len(kinds)):
        most = max(most, edges[k + 1] - edges[k])
    incoming = np.zeros((most, width + 1))
    triangle[rank:, rank:] = later
    for k in range(len(kinds) - 1, -1, -1):
        kind, count = kinds[k], edges[k + 1] - edges[k]
        for i in range(count):
            row = order[edges[k] + i]
            scale = math.sqrt(weights[row])
            for j in range(size):
                incoming[i, rank + j] = scale * rows[row, j]
            incoming[i, width] = scale * targets[row]
        if size >= _LAPACK_FROM and 8 * count > size:
            _absorb_by_lapack(triangle, incoming, count, rank)
        else:
            _absorb(triangle, incoming, count, rank, width)

        for i in range(size):  # Put G x_{k-1} + c + L v_k in place of x_k.
            for j in range(width):
                incoming[i, j] = 0
            side = triangle[rank + i, width]
            for inner in range(i, size):
                known = triangle[rank + i, rank + inner]
                for j in range(rank):
                    incoming[i, j] += known * roots[kind, inner, j]
                for j in range(size):
                    incoming[i, rank + j] += known * transitions[kind, inner, j]
                side -= known * offsets[kind, inner]
            incoming[i, width] = side
        for i in range(width):
            for j in range(i, width + 1):
                triangle[i, j] = 0
        for i in range(rank):
            triangle[i, i] = math.sqrt(control_weights[k, i])
            triangle[i, width] = triangle[i, i] * control_targets[k, i]
        if size >= _LAPACK_FROM:
            _absorb_by_lapack(triangle, incoming, size, 0)
        else:
            _absorb(triangle, incoming, size, 0, width)
        for i in range(rank):
            for j in range(width + 1):
                factor[k, i, j] = triangle[i, j]
    later[:] = triangle[rank:, rank:]


@compiled
def substitute(
    sizes: Sizes,
    steps: Steps,
    offsets: Array,
    by_time: RowsByTime,
    factor: Array,
    states: Array,
    controls: Array,
    values: Array,
) -> None:
    """From the first time to the last. `states` (K + 1, n) starts with the one before, and `values` are the rows'."""
    size, rank = len(sizes[0]), len(sizes[1])
    (kinds, transitions, roots), (rows, order, edges) = steps, by_time
    for k in range(len(kinds)):
        kind = kinds[k]
        for i in range(rank - 1, -1, -1):
            total = factor[k, i, rank + size]
            for j in range(size):
                total -= factor[k, i, rank + j] * states[k, j]
            for j in range(i + 1, rank):
                total -= factor[k, i, j] * controls[k, j]
            controls[k, i] = total / factor[k, i, i]
        for i in range(size):
            total = offsets[kind, i]
            for j in range(size):
                total += transitions[kind, i, j] * states[k, j]
            for j in range(rank):
                total += roots[kind, i, j] * controls[k, j]
            states[k + 1, i] = total
        for place in range(edges[k], edges[k + 1]):
            total = 0.0
            for j in range(size):
                total += rows[order[place], j] * states[k + 1, j]
            values[order[place]] = total


@compiled
def marginals(sizes: Sizes, steps: Steps, factor: Array, out: Array) -> None:
    """Given the data, x_k = F x_{k-1} + N z with z standard normal. So its covariance is F P F' + N N'.

    `out` (K + 1, n, n) starts with the covariance of the state before, and is zero after that.
    """
    size, rank = len(sizes[0]), len(sizes[1])
    kinds, transitions, roots = steps
    noise, feedback, product = np.empty((rank, size)), np.empty((size, size)), np.empty((size, size))
    for k in range(len(kinds)):
        kind = kinds[k]
        for i in range(size):
            for j in range(size):
                feedback[i, j], product[i, j] = transitions[kind, j, i], 0
        for i in range(rank):  # `noise` is N', and `feedback` F'.
            for j in range(size):
                noise[i, j] = roots[kind, j, i]
            for inner in range(i):
                entry = factor[k, inner, i]
                for j in range(size):
                    noise[i, j] -= entry * noise[inner, j]
            scale = 1 / factor[k, i, i]
            for j in range(size):
                noise[i, j] *= scale
            for inner in range(size):
                entry, own = factor[k, i, rank + inner], noise[i, inner]
                for j in range(size):
                    feedback[inner, j] -= entry * noise[i, j]
                    out[k + 1, inner, j] += own * noise[i, j]
        for i in range(size):
            for inner in range(size):
                entry = out[k, i, inner]
                for j in range(size):
                    product[i, j] += entry * feedback[inner, j]
        for i in range(size):
            for inner in range(size):
                entry = feedback[inner, i]
                for j in range(size):
                    out[k + 1, i, j] += entry * product[inner, j]
