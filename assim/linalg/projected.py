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
    gradient, cost, length = product(point) + linear, 0.0, 1.0
    recent, shorts, threshold = deque([cost], _MEMORY), deque[float](maxlen=3), 0.5
    for iteration in range(iterations):
        if settled(point, gradient) and settled(point, gradient := product(point) + linear):  # Updates drift.
            return Descent(point, iteration, True)
        direction = project(point - length * scaling * gradient) - point
        bent = product(direction)
        slope, curvature = float(gradient @ direction), float(direction @ bent)
        whole = curvature <= 0 or cost + slope + curvature / 2 <= max(recent) + _SUFFICIENT * slope
        part = 1.0 if whole else min(max(-slope / curvature, 0.0), 1.0)
        point, gradient = point + part * direction, gradient + part * bent
        recent.append(cost := cost + part * slope + part**2 * curvature / 2)
        if curvature <= 0:
            length = min(10 * length, _LONGEST)
            continue
        # Barzilai and Borwein's two lengths. The short one is taken while they differ much, which damps what the
        # long one would magnify. Elements that the set holds still have no say in it.
        moving = bent * (direction != 0)
        long = float(direction @ (direction / scaling)) / curvature
        shorts.append(curvature / float(moving @ (scaling * moving)))
        differ = shorts[-1] < threshold * long
        length, threshold = (min(shorts), 0.9 * threshold) if differ else (min(long, _LONGEST), 1.1 * threshold)
    return Descent(point, iterations, False)


def onto_l1_ball(point: Array, weights: Array, radius: float, scaling: Array) -> Array:
    """The nearest point, in the metric 1 / `scaling`, whose sum of weights |x| is at most `radius`."""
    sizes, rates = np.abs(point), weights * scaling
    if weights @ sizes <= radius:
        return point
    active, level = np.flatnonzero(weights), 0.0
    while len(active):  # Michelot's method: the level rises as the elements that it zeroes are dropped.
        level = (weights[active] @ sizes[active] - radius) / (weights[active] @ rates[active])
        if (kept := sizes[active] > level * rates[active]).all():
            break
        active = active[kept]
    return np.sign(point) * np.maximum(sizes - level * rates, 0)
