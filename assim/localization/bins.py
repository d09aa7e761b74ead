"""Observations sorted into boxes as wide as the radius, so that a compiled loop finds those near a point."""

from typing import NamedTuple

import numpy as np

from assim.geometry.sphere import EARTH_RADIUS_KM
from assim.localization.tapers import Taper
from assim.support.arrays import Array

AXES = 3  # that are binned
_MOST_BINS = 2**20  # along one


class Bins(NamedTuple):
    points: Array  # (placed, d), embedded and sorted by their bin
    keys: Array  # (placed,), of that bin
    levels: Array  # (m,). Those with no horizontal position come last.
    origin: Array
    widths: Array
    counts: Array
    periods: Array  # (d,), or 0
    reach: float  # the radius, as a straight length
    radius: float
    vertical_radius: float  # infinite if there is none
    diameter: float  # of the sphere, or 0 on a plane


def points_of(taper: Taper, positions: Array) -> Array:
    """Embedded, with at least the binned axes."""
    points = taper.frame.embed(positions)
    return np.ascontiguousarray(np.pad(points, [(0, 0), (0, max(AXES - points.shape[1], 0))]))


def binned(taper: Taper, positions: Array) -> tuple[Bins, Array]:
    """With the order into which the observations at these `positions` were put."""
    frame, placed = taper.frame, ~np.isnan(positions[:, :-1]).any(axis=1)
    points, reach = points_of(taper, positions[placed]), frame.chord(taper.radius)
    periods = np.pad(frame.periods, (0, points.shape[1] - len(frame.periods))).astype(float)
    wraps, ends = periods[:AXES] > 0, points[:, :AXES] if len(points) else np.zeros((1, AXES))
    origin = np.where(wraps, 0.0, ends.min(axis=0))
    extents = np.where(wraps, periods[:AXES], ends.max(axis=0) - origin)
    counts = np.clip(extents // reach, 1, _MOST_BINS).astype(np.int64)
    counts[wraps & (counts < 3)] = 1  # A bin would be its own neighbour on both sides.
    widths = np.maximum(extents / counts, reach)
    places = np.minimum((points[:, :AXES] - origin) // widths, counts - 1).astype(np.int64)
    keys = np.ravel_multi_index(tuple(places.T), tuple(counts))
    by_bin = np.argsort(keys, kind="stable")
    order = np.concatenate([np.flatnonzero(placed)[by_bin], np.flatnonzero(~placed)])
    lengths = (
        float(reach),
        float(taper.radius),
        float(taper.vertical_radius or np.inf),
        2 * EARTH_RADIUS_KM * frame.sphere,
    )
    return Bins(points[by_bin], keys[by_bin], positions[order, -1], origin, widths, counts, periods, *lengths), order
