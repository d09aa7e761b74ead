"""The generalized minimal-norm and nearest-point problems, by the sequential algorithm of Franc (2005, 4).

Each step is the exact minimum along a segment or on a triangle, and asks for one or two columns of H.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

from assim.support.arrays import Array

Rule = Literal["improved_mdm", "mdm", "keerthi", "kowalczyk", "kozinec"]
# The factor on a group's weights, and what is then added to some of them.
Step = tuple[float, list[tuple[int, float]]]

CACHE_BYTES = 2**28
_FLAT = 1e-100  # in place of a curvature of zero


class Nearest(NamedTuple):
    point: Array
    gradient: Array
    gap: float  # The cost is at most this far above the minimum.
    iterations: int
    columns: int  # how many were asked for, from the cache or not
    converged: bool


@dataclass(frozen=True)
class _Group:
    """One simplex, with all indices counted from its start."""

    weights: Array  # alpha
    gradient: Array
    product: Array  # H alpha, for this group's alpha alone
    diagonal: Array
    column: Callable[[int], Array]
    best: int  # u

    @property
    def worst(self) -> int:
        """v."""
        support = self.weights.nonzero()[0]
        return int(support[self.gradient[support].argmax()])

    def toward(self, vertex: int | slice) -> tuple[Array, Array]:
        """The slope and the curvature along e_vertex - alpha."""
        curvature = self.diagonal[vertex] - 2 * self.product[vertex] + self.weights @ self.product
        return self.gradient[vertex] - self.weights @ self.gradient, curvature

    def swap(self, source: int | Array) -> tuple[Array, Array]:
        """The slope and the curvature along e_u - e_source."""
        curvature = self.diagonal[self.best] - 2 * self.column(self.best)[source] + self.diagonal[source]
        return self.gradient[self.best] - self.gradient[source], curvature


def _along(slope: Array, curvature: Array, low: Array | float, high: Array | float) -> tuple[Array, Array]:
    """The length t from `low` to `high` that minimizes the change slope t + curvature t^2 / 2, and that change."""
    length = np.minimum(np.maximum(-slope / np.maximum(curvature, _FLAT), low), high)
    return length, length * (slope + length * curvature / 2)


def _kozinec(group: _Group) -> Step:
    length = float(_along(*group.toward(group.best), 0, 1)[0])
    return 1 - length, [(group.best, length)]


def _kowalczyk(group: _Group) -> Step:
    """The best move toward any vertex, or away from it."""
    rest = 1 - group.weights
    lengths, changes = _along(*group.toward(slice(None)), -group.weights / np.where(rest > 1e-9, rest, np.inf), 1)
    vertex = int(changes.argmin())
    return 1 - lengths[vertex], [(vertex, lengths[vertex])]


def _best_swap(group: _Group, sources: Array) -> Step:
    amounts, changes = _along(*group.swap(sources), 0, group.weights[sources])
    chosen = changes.argmin()
    return 1.0, [(group.best, amounts[chosen]), (int(sources[chosen]), -amounts[chosen])]


def _minimum_on_triangle(slopes: Array, hessian: Array) -> Array:
    """The t (2,) that minimizes slopes't + t' hessian t / 2, where t >= 0 and t_1 + t_2 <= 1.

    It is the best point of one of the three edges, or else the free minimum.
    """
    starts = np.array([[0.0, 0], [0, 0], [1, 0]])
    edges = np.array([[1.0, 0], [0, 1], [-1, 1]])
    lengths, _ = _along(np.vecdot(slopes + starts @ hessian, edges), np.vecdot(edges @ hessian, edges), 0, 1)
    candidates = starts + lengths[:, None] * edges
    mixed = hessian[0, 1]
    determinant = hessian[0, 0] * hessian[1, 1] - mixed**2
    if determinant > 0:
        free = (mixed * slopes[::-1] - hessian.diagonal()[::-1] * slopes) / determinant  # Cramer's rule
        if free.min() > 0 and free.sum() < 1:
            candidates = np.vstack([candidates, free])
    costs = np.vecdot(candidates, slopes + candidates @ hessian / 2)
    return candidates[costs.argmin()]


def _keerthi(group: _Group) -> Step:
    """The minimum on the triangle that Kozinec's segment, e_u - alpha, and MDM's, alpha_v (e_u - e_v), span."""
    best, worst = group.best, group.worst
    held, column = group.weights[worst], group.column(best)
    toward_slope, toward_curvature = group.toward(best)
    swap_slope, swap_curvature = group.swap(worst)
    mixed = held * (column[best] - column[worst] - group.product[best] + group.product[worst])
    slopes = np.array([toward_slope, held * swap_slope])
    hessian = np.array([[toward_curvature, mixed], [mixed, held**2 * swap_curvature]])
    toward, swapped = _minimum_on_triangle(slopes, hessian)
    return 1 - toward, [(best, toward + swapped * held), (worst, -swapped * held)]


_RULES: dict[Rule, Callable[[_Group], Step]] = {
    "kozinec": _kozinec,
    "kowalczyk": _kowalczyk,
    "keerthi": _keerthi,
    "mdm": lambda group: _best_swap(group, np.array([group.worst])),
    "improved_mdm": lambda group: _best_swap(group, group.weights.nonzero()[0]),
}


def minimize_on_simplices(
    column: Callable[[int], Array],
    diagonal: Array,
    linear: Array,
    groups: Sequence[slice] = (slice(0, None),),
    rule: Rule = "improved_mdm",
    tolerance: float = 1e-7,
    iterations: int = 1_000_000,
) -> Nearest:
    """Minimize a'Ha / 2 + linear'a, where a >= 0 sums to 1 in each of the `groups`.

    H is positive semi-definite, and known by its `diagonal` and each `column`. It has converged when the duality
    gap is below `tolerance` times the cost.
    """
    cached = lru_cache(max(2, CACHE_BYTES // (8 * len(linear))))(column)
    asked: dict[int, Array] = {}
    point, products, columns = np.zeros(len(linear)), np.empty((len(groups), len(linear))), len(groups)

    def fetch(index: int) -> Array:
        if index not in asked:
            asked[index] = cached(index)
        return asked[index]

    def view(number: int, gradient: Array) -> _Group:
        span = groups[number]
        parts = point[span], gradient[span], products[number, span], diagonal[span]
        return _Group(*parts, lambda index: fetch(span.start + index)[span], int(gradient[span].argmin()))

    for span, product in zip(groups, products, strict=True):
        vertex = span.start + int((diagonal[span] / 2 + linear[span]).argmin())
        point[vertex], product[:] = 1, cached(vertex)
    rounding = 1e-13 * (diagonal.max() + np.abs(linear).max())
    for iteration in range(iterations + 1):
        gradient = sum(products, linear)
        gaps = [point[span] @ gradient[span] - gradient[span].min() for span in groups]
        converged = sum(gaps) <= tolerance * abs(point @ gradient + point @ linear) / 2 + rounding
        if converged or iteration == iterations:
            break
        number = gaps.index(max(gaps))
        span = groups[number]
        factor, additions = _RULES[rule](view(number, gradient))
        if factor != 1:
            point[span] *= factor
            products[number] *= factor
        for offset, amount in additions:
            weight = point[span.start + offset] + amount
            point[span.start + offset] = weight if weight > 1e-14 * abs(amount) else 0.0
            products[number] += amount * fetch(span.start + offset)
        columns += len(asked)
        asked.clear()
    return Nearest(point, gradient, float(sum(gaps)), iteration, columns, bool(converged))
