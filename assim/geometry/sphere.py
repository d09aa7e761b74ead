"""Points on the Earth."""

import numpy as np

from assim.support.arrays import Array

EARTH_RADIUS_KM = 6371.0


def unit_vectors(latitude: Array, longitude: Array) -> Array:
    """Points (..., 3) on the unit sphere, from degrees."""
    lat, lon = np.broadcast_arrays(np.radians(latitude), np.radians(longitude))
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)
