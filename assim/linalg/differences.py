"""Jacobian products by finite differences."""

from collections.abc import Callable

import numpy as np

from assim.arrays import Array

DOUBLE_EPSILON = float(np.finfo(np.float64).eps)


def directional_derivatives(
    function: Callable[[Array], Array], point: Array, directions: Array, epsilon: float = DOUBLE_EPSILON
) -> Array:
    """J d for each row d of `directions` (r, n), by central differences at `point` (n,), or (r, n).

    `function` maps rows (k, n) to rows (k, p), with relative rounding `epsilon`. Each direction is scaled
    so that no variable moves by more than a small part of its own size, whatever the units.
    """
    lengths = np.abs(directions)
    sizes = np.abs(point) + lengths.max(axis=0, initial=0.0)
    reach = (lengths / np.where(sizes > 0, sizes, 1.0)).max(axis=1, initial=0.0)
    steps = (epsilon ** (1 / 3) / np.where(reach > 0, reach, 1.0))[:, None]
    moves = steps * directions
    return (function(point + moves) - function(point - moves)) / (2 * steps)
