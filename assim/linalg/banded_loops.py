"""The compiled passes of `banded.Chain`, whose names they use.

A work row has the columns (v_k, x_{k-1}, right side), with v_k at the end of its `rank` places.
"""

import math

import numpy as np

from assim.arrays import Array
from assim.compiled import compiled, inlined

_LAPACK_FROM = 96  # columns
_TINY = 1e-300  # Smaller squares lose digits.


@compiled
def _absorb_by_lapack(triangle: Array, incoming: Array, count: int, first: int) -> None:
    upper = np.linalg.qr(np.vstack((triangle[first:, first:], incoming[:count, first:])))[1]
    triangle[first:, first:] = upper[: len(triangle) - first]


@inlined
def _absorb(triangle: Array, incoming: Array, count: int, first: int) -> None:
    """Rotate `count` rows into the triangle's part from `first` on."""
    width = len(triangle)
    for row in range(count):
        for pivot in range(first, width):
            old, new = triangle[pivot, pivot], incoming[row, pivot]
            square = old * old + new * new
            if new == 0 or square < _TINY:
                continue
            length = math.sqrt(square)
            cosine, sine = old / length, new / length
            triangle[pivot, pivot] = length
            for column in range(pivot + 1, width + 1):
                old, new = triangle[pivot, column], incoming[row, column]
                triangle[pivot, column] = cosine * old + sine * new
                incoming[row, column] = cosine * new - sine * old


@compiled
def eliminate(
    kinds: Array,
    starts: Array,
    transitions: Array,
    roots: Array,
    offsets: Array,
    rows: Array,
    order: Array,
    edges: Array,
    weights: Array,
    targets: Array,
    factor: Array,
) -> None:
    """From the last time to the first. The triangle's last n rows carry what later times know of x_k."""
    size, rank = roots.shape[1:]
    width, controls = rank + size, starts[-1]
    triangle = np.zeros((width, width + 1))
    incoming = np.zeros((max(size, (edges[1:] - edges[:-1]).max()), width + 1))
    for k in range(len(kinds) - 1, -1, -1):
        kind, first, count = kinds[k], rank - (starts[k + 1] - starts[k]), edges[k + 1] - edges[k]
        for i in range(count):
            row = order[edges[k] + i]
            scale = math.sqrt(weights[controls + row])
            for j in range(size):
                incoming[i, rank + j] = scale * rows[row, j]
            incoming[i, width] = scale * targets[controls + row]
        if size >= _LAPACK_FROM and 8 * count > size:
            _absorb_by_lapack(triangle, incoming, count, rank)
        else:
            _absorb(triangle, incoming, count, rank)

        for i in range(size):  # Put G x_{k-1} + c + L v_k in place of x_k.
            for j in range(first, width):
                incoming[i, j] = 0
            side = triangle[rank + i, width]
            for inner in range(i, size):
                known = triangle[rank + i, rank + inner]
                for j in range(rank - first):
                    incoming[i, first + j] += known * roots[kind, inner, j]
                for j in range(size):
                    incoming[i, rank + j] += known * transitions[kind, inner, j]
                side -= known * offsets[kind, inner]
            incoming[i, width] = side
        for i in range(first, width):
            for j in range(i, width + 1):
                triangle[i, j] = 0
        for i in range(first, rank):
            control = starts[k] + i - first
            triangle[i, i] = math.sqrt(weights[control])
            triangle[i, width] = triangle[i, i] * targets[control]
        if size >= _LAPACK_FROM:
            _absorb_by_lapack(triangle, incoming, size, first)
        else:
            _absorb(triangle, incoming, size, first)
        for i in range(first, rank):
            for j in range(i, width + 1):
                factor[starts[k] + i - first, j] = triangle[i, j]


@compiled
def substitute(
    kinds: Array,
    starts: Array,
    transitions: Array,
    roots: Array,
    offsets: Array,
    rows: Array,
    order: Array,
    edges: Array,
    factor: Array,
    states: Array,
    values: Array,
) -> None:
    """From the first time to the last."""
    size, rank = roots.shape[1:]
    width, controls = rank + size, starts[-1]
    unknowns = np.zeros(width)
    for k in range(len(kinds)):
        kind, first = kinds[k], rank - (starts[k + 1] - starts[k])
        for i in range(rank - 1, first - 1, -1):
            control = starts[k] + i - first
            total = factor[control, width]
            for j in range(i + 1, width):
                total -= factor[control, j] * unknowns[j]
            unknowns[i] = values[control] = total / factor[control, i]
        for i in range(size):
            total = offsets[kind, i]
            for j in range(rank - first):
                total += roots[kind, i, j] * unknowns[first + j]
            for j in range(size):
                total += transitions[kind, i, j] * unknowns[rank + j]
            states[k, i] = total
        for i in range(size):
            unknowns[rank + i] = states[k, i]
        for place in range(edges[k], edges[k + 1]):
            total = 0.0
            for j in range(size):
                total += rows[order[place], j] * unknowns[rank + j]
            values[controls + order[place]] = total


@compiled
def marginals(kinds: Array, starts: Array, transitions: Array, roots: Array, factor: Array, out: Array) -> None:
    """Given the data, x_k = F x_{k-1} + N z with z standard normal. So its covariance is F P F' + N N'."""
    size, rank = roots.shape[1:]
    noise, feedback, product = np.empty((rank, size)), np.empty((size, size)), np.empty((size, size))
    for k in range(len(kinds)):
        kind, count = kinds[k], starts[k + 1] - starts[k]
        first = rank - count
        for i in range(size):
            for j in range(size):
                feedback[i, j], product[i, j] = transitions[kind, j, i], 0
        for i in range(count):  # `noise` is N', and `feedback` F'.
            control = starts[k] + i
            for j in range(size):
                noise[i, j] = roots[kind, j, i]
            for inner in range(i):
                entry = factor[starts[k] + inner, first + i]
                for j in range(size):
                    noise[i, j] -= entry * noise[inner, j]
            scale = 1 / factor[control, first + i]
            for j in range(size):
                noise[i, j] *= scale
            for inner in range(size):
                entry, own = factor[control, rank + inner], noise[i, inner]
                for j in range(size):
                    feedback[inner, j] -= entry * noise[i, j]
                    out[k, inner, j] += own * noise[i, j]
        if k == 0:
            continue
        for i in range(size):
            for inner in range(size):
                entry = out[k - 1, i, inner]
                for j in range(size):
                    product[i, j] += entry * feedback[inner, j]
        for i in range(size):
            for inner in range(size):
                entry = feedback[inner, i]
                for j in range(size):
                    out[k, i, j] += entry * product[inner, j]
