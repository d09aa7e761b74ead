"""Points on the Earth."""

import numpy as np

from assim.support.arrays import Array

EARTH_RADIUS_KM = 6371.0


def unit_vectors(latitude: Array, longitude: Array) -> Array:
    """Points (..., 3) on the unit sphere, from degrees."""
    lat, lon = np.broadcast_arrays(np.radians(latitude), np.radians(longitude))
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def degrees_of(points: Array) -> tuple[Array, Array]:
    """The latitudes and longitudes of directions (..., 3)."""
    x, y, z = np.moveaxis(points, -1, 0)
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))
