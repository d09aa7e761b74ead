"""A low-rank correlation between points that lie anywhere on the sphere or on a plane."""

import warnings
from collections.abc import Callable

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

from assim.errors import FitWarning, InputError
from assim.geometry.horizontal import Horizontal
from assim.geometry.projected import Projected
from assim.geometry.recognition import horizontal_of
from assim.geometry.sphere import EARTH_RADIUS_KM, unit_vectors
from assim.linalg.greedy import greedy_factor
from assim.state.layout import Field, Layout
from assim.support.arrays import Array
from assim.support.limits import require_memory

_ENOUGH = 0.9  # of the variance


def scattered_grid(layout: Layout, field: Field) -> Horizontal | None:
    """None for a regular grid, in a projection too."""
    grid = horizontal_of(layout, field)
    return None if isinstance(grid, Projected) else grid


def scattered_factor(
    grid: Horizontal,
    field: Field,
    function: Callable[[Array], Array],
    length: float,
    vertical: float,
    rank: int,
    what: str,
) -> Array:
    """F (at most `rank`, cells), with F'F near the correlation. A dimension with no positions counts as levels."""
    places = [grid.first.variable, grid.second.variable]
    sizes = dict(zip(field.dims, field.shape, strict=True))
    level_dims = [dim for dim in field.dims if all(dim not in place.dims for place in places)]
    if len(level_dims) > 1:
        raise InputError(f"{what}: only one of the dimensions {level_dims} of '{field.name}' can be its levels.")
    levels = xr.Variable(level_dims, np.arange(sizes[level_dims[0]]) if level_dims else 0)
    *pair, level = (field.pack(v.set_dims(sizes).transpose(*field.dims).values) for v in (*places, levels))
    points, count = np.column_stack(pair).astype(float), len(level)
    if grid.sphere:
        points = EARTH_RADIUS_KM * unit_vectors(points[:, 0], points[:, 1])
    if not np.isfinite(points).all():
        raise InputError(f"{what}: an unmasked cell of '{field.name}' has no position.")
    require_memory(8 * min(rank, count) * count, what, "Lower its rank.")
    powers = vertical ** np.arange(levels.size)

    def column(index: int) -> Array:
        return function(cdist(points[index : index + 1], points)[0] / length) * powers[np.abs(level - level[index])]

    _, factor, left = greedy_factor(column, np.ones(count), min(rank, count))
    captured = 1 - left.mean()
    if captured < _ENOUGH:
        message = f"{what}: {rank} modes hold only {captured:.0%} of the variance of '{field.name}'. Raise the rank."
        warnings.warn(message, FitWarning, stacklevel=2)
    return factor
