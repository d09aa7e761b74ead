"""The compiled loop of the Lorenz models."""

import numpy as np

from assim.support.arrays import Array
from assim.support.compiled import compiled, inlined

_GROUP_VALUES = 1024  # Small members go together, so that the inner loops are long.


@inlined
def _tendency(x: Array, values: Array, size: int, width: int, out: Array) -> None:
    """f for `width` members, where element i of member j is x[i * width + j]. Three variables are Lorenz 63."""
    if size == 3:
        for j in range(width):
            first, second, third = x[j], x[width + j], x[2 * width + j]
            out[j] = values[j] * (second - first)
            out[width + j] = first * (values[width + j] - third) - second
            out[2 * width + j] = first * second - values[2 * width + j] * third
        return
    count = size * width
    far, behind, here, ahead, inner = x, x[width:], x[2 * width :], x[3 * width :], out[2 * width :]
    for i in range(count - 3 * width):
        inner[i] = (ahead[i] - far[i]) * behind[i] - here[i] + values[i]
    for start in (0, width, count - width):  # where the ring closes
        after, second, before = (start + width) % count, (start - 2 * width) % count, (start - width) % count
        for j in range(width):
            out[start + j] = (x[after + j] - x[second + j]) * x[before + j] - x[start + j] + values[j]


def _integrate(states: Array, parameters: Array, dt: float, steps: int) -> None:
    """Classical steps on `states` (N, n), in place. `parameters` has a row for each member, or one for all."""
    members, size = states.shape
    group = max(1, min(members, _GROUP_VALUES // size))
    work = np.empty((5, size * group))
    x, values, stage, slope, total = work[0], work[1], work[2], work[3], work[4]
    for first in range(0, members, group):
        width = min(group, members - first)
        count = size * width
        for j in range(width):
            own = min(first + j, len(parameters) - 1)
            for i in range(size):
                x[i * width + j], values[i * width + j] = states[first + j, i], parameters[own, i if size == 3 else 0]
        middle = np.empty(count)
        for _ in range(steps):
            _tendency(x, values, size, width, total)
            for i in range(count):
                stage[i] = x[i] + dt / 2 * total[i]
            _tendency(stage, values, size, width, middle)
            for i in range(count):
                stage[i] = x[i] + dt / 2 * middle[i]
            _tendency(stage, values, size, width, slope)
            for i in range(count):
                stage[i] = x[i] + dt * slope[i]
                total[i] += 2 * (middle[i] + slope[i])
            _tendency(stage, values, size, width, slope)
            for i in range(count):
                x[i] += dt / 6 * (total[i] + slope[i])
        for j in range(width):
            for i in range(size):
                states[first + j, i] = x[i * width + j]


# With no fused operations, a chaotic truth is the same on every processor.
integrate = compiled(_integrate, fastmath=False)
