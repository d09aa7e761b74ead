"""A low-rank correlation between points that lie anywhere on the sphere."""

import warnings
from collections.abc import Callable

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

from assim.arrays import Array
from assim.core.correlation import EARTH_RADIUS_KM, unit_vectors
from assim.core.grid import scattered_coordinates
from assim.core.layout import Field, Layout
from assim.errors import FitWarning, InputError
from assim.limits import require_memory
from assim.linalg.greedy import greedy_factor

_ENOUGH = 0.9  # of the variance


def scattered_factor(
    layout: Layout,
    field: Field,
    function: Callable[[Array], Array],
    length: float,
    vertical: float,
    rank: int,
    what: str,
) -> Array:
    """F (at most `rank`, cells), with F'F near the correlation. A dimension with no positions counts as levels."""
    coordinates = scattered_coordinates(layout, field)
    places = [coordinates["latitude"].variable, coordinates["longitude"].variable]
    sizes = dict(zip(field.dims, field.shape, strict=True))
    others = [dim for dim in field.dims if all(dim not in place.dims for place in places)]
    if len(others) > 1:
        raise InputError(f"{what}: only one of the dimensions {others} of '{field.name}' can be its levels.")
    levels = xr.Variable(others, np.arange(sizes[others[0]]) if others else 0)
    latitude, longitude, level = (
        field.pack(v.set_dims(sizes).transpose(*field.dims).values) for v in (*places, levels)
    )
    points, count = (
        unit_vectors(latitude.astype(float), longitude.astype(float)) * (EARTH_RADIUS_KM / length),
        len(level),
    )
    if not np.isfinite(points).all():
        raise InputError(f"{what}: an unmasked cell of '{field.name}' has no latitude or longitude.")
    require_memory(8 * min(rank, count) * count, what, "Lower its rank.")
    powers = vertical ** np.arange(levels.size)

    def column(index: int) -> Array:
        return function(cdist(points[index : index + 1], points)[0]) * powers[np.abs(level - level[index])]

    _, factor, left = greedy_factor(column, np.ones(count), min(rank, count))
    if (captured := 1 - left.mean()) < _ENOUGH:
        message = f"{what}: {rank} modes hold only {captured:.0%} of the variance of '{field.name}'. Raise the rank."
        warnings.warn(message, FitWarning, stacklevel=2)
    return factor
