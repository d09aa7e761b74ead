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
    """The best length from `low` to `high`, and the change of the cost."""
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


def _keerthi(group: _Group) -> Step:
    """The minimum on the triangle that Kozinec's segment and MDM's span."""
    best, worst = group.best, group.worst
    held, column = group.weights[worst], group.column(best)
    (first, first_bend), (second, second_bend) = group.toward(best), group.swap(worst)
    mixed = held * (column[best] - column[worst] - group.product[best] + group.product[worst])
    slopes, hessian = np.array([first, held * second]), np.array([[first_bend, mixed], [mixed, held**2 * second_bend]])
    starts, edges = np.array([[0.0, 0], [0, 0], [1, 0]]), np.array([[1.0, 0], [0, 1], [-1, 1]])
    lengths = _along(np.vecdot(slopes + starts @ hessian, edges), np.vecdot(edges @ hessian, edges), 0, 1)[0]
    points = starts + lengths[:, None] * edges
    if (determinant := hessian[0, 0] * hessian[1, 1] - mixed**2) > 0:
        inner = (mixed * slopes[::-1] - hessian.diagonal()[::-1] * slopes) / determinant
        points = np.vstack([points, inner]) if inner.min() > 0 and inner.sum() < 1 else points
    toward, swapped = points[np.vecdot(points, slopes + points @ hessian / 2).argmin()]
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
        own = groups[number]
        parts = point[own], gradient[own], products[number, own], diagonal[own]
        return _Group(*parts, lambda index: fetch(own.start + index)[own], int(gradient[own].argmin()))

    for own, product in zip(groups, products, strict=True):
        vertex = own.start + int((diagonal[own] / 2 + linear[own]).argmin())
        point[vertex], product[:] = 1, cached(vertex)
    rounding = 1e-13 * (diagonal.max() + np.abs(linear).max())
    for iteration in range(iterations + 1):
        gradient = sum(products, linear)
        gaps = [point[own] @ gradient[own] - gradient[own].min() for own in groups]
        converged = sum(gaps) <= tolerance * abs(point @ gradient + point @ linear) / 2 + rounding
        if converged or iteration == iterations:
            break
        number = gaps.index(max(gaps))
        own, (factor, additions) = groups[number], _RULES[rule](view(number, gradient))
        if factor != 1:
            point[own] *= factor
            products[number] *= factor
        for offset, amount in additions:
            weight = point[own.start + offset] + amount
            point[own.start + offset] = weight if weight > 1e-14 * abs(amount) else 0.0
            products[number] += amount * fetch(own.start + offset)
        columns += len(asked)
        asked.clear()
    return Nearest(point, gradient, float(sum(gaps)), iteration, columns, bool(converged))
