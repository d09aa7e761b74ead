"""Spectral projected gradients, for a convex quadratic known only by its products."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from assim.support.arrays import Array

_MEMORY = 10  # A step may rise above the last cost, but not above the greatest of this many.
_SUFFICIENT = 1e-4
_LONGEST = 1e10


class Descent(NamedTuple):
    point: Array
    iterations: int
    converged: bool


class _SpectralLengths:
    """Barzilai and Borwein's two step lengths, after a step along d (n,) with the diagonal scaling S.

        long = d' S^-1 d / d'Ad,    short = d'Ad / (Ad)' S (Ad)

    A short one is taken while they differ much, which damps what the long one would magnify.
    """

    def __init__(self, scaling: Array | float) -> None:
        self._scaling = scaling
        self._shorts: deque[float] = deque(maxlen=3)
        self._threshold = 0.5

    def after(self, direction: Array, bent: Array, curvature: float) -> float:
        """The next length, from d, Ad and a positive d'Ad."""
        moving = bent * (direction != 0)  # Elements that the set holds still have no say.
        long = float(direction @ (direction / self._scaling)) / curvature
        short = curvature / float(moving @ (self._scaling * moving))
        self._shorts.append(short)
        if short < self._threshold * long:
            self._threshold *= 0.9
            return min(self._shorts)
        self._threshold *= 1.1
        return min(long, _LONGEST)


def projected_gradient(
    product: Callable[[Array], Array],
    linear: Array,
    start: Array,
    project: Callable[[Array], Array],
    settled: Callable[[Array, Array], bool],
    iterations: int,
    scaling: Array | float = 1.0,
) -> Descent:
    """Minimize x'Ax / 2 + linear'x over a convex set, until `settled(x, gradient)`. `product` gives A x.

    Steps go along `scaling` times the gradient, so `project` must find the nearest point in the metric 1 / `scaling`.
    """
    point = project(start)
    gradient = product(point) + linear
    cost, length = 0.0, 1.0  # The cost counts from the start's.
    recent_costs, lengths = deque([cost], _MEMORY), _SpectralLengths(scaling)
    for iteration in range(iterations):
        if settled(point, gradient):
            gradient = product(point) + linear  # Updates drift, so a fresh gradient must agree.
            if settled(point, gradient):
                return Descent(point, iteration, True)
        direction = project(point - length * scaling * gradient) - point
        bent = product(direction)
        slope, curvature = float(gradient @ direction), float(direction @ bent)
        whole = curvature <= 0 or cost + slope + curvature / 2 <= max(recent_costs) + _SUFFICIENT * slope
        part = 1.0 if whole else min(max(-slope / curvature, 0.0), 1.0)
        point, gradient = point + part * direction, gradient + part * bent
        cost = cost + part * slope + part**2 * curvature / 2
        recent_costs.append(cost)
        length = min(10 * length, _LONGEST) if curvature <= 0 else lengths.after(direction, bent, curvature)
    return Descent(point, iterations, False)


def onto_l1_ball(point: Array, weights: Array, radius: float, scaling: Array) -> Array:
    """The nearest point, in the metric 1 / `scaling`, whose sum of weights |x| is at most `radius`.

    It is sign(x) max(|x| - level weights scaling, 0), for the least level >= 0 that is enough. All arrays are (n,).
    """
    sizes, rates = np.abs(point), weights * scaling
    if weights @ sizes <= radius:
        return point
    active, level = np.flatnonzero(weights), 0.0
    while len(active):  # Michelot's method: the level rises as the elements that it zeroes are dropped.
        level = (weights[active] @ sizes[active] - radius) / (weights[active] @ rates[active])
        kept = sizes[active] > level * rates[active]
        if kept.all():
            break
        active = active[kept]
    return np.sign(point) * np.maximum(sizes - level * rates, 0)
