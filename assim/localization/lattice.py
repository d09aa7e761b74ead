"""A lattice of places at which local weights are solved, for the sites between them to interpolate.

It is laid out in distances, not in cells, so it serves any grid or mesh, and is the same however the sites are cut up.
"""

import math
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from assim.geometry.sphere import EARTH_RADIUS_KM
from assim.localization.tapers import Taper
from assim.support.arrays import Array


class Nodes(NamedTuple):
    positions: Array
    corners: Array  # (sites, k): the nodes around each site
    shares: Array  # (sites, k)


def around(taper: Taper, positions: Array, spacing: float) -> Nodes:
    """For sites at these `positions`. The vertical spacing is the same part of its own radius."""
    flat = _on_sphere(positions, spacing) if taper.frame.sphere else _on_plane(taper, positions, spacing)
    levels = [(positions[:, -1], np.ones(1))]
    if (
        taper.vertical_radius is not None
        and math.isfinite(step := taper.vertical_radius * spacing / taper.radius)
        and step
    ):
        levels = _between(positions[:, -1], step, 0.0)
    pairs = list(product(flat, levels))
    places = np.stack([np.column_stack([*place, level]) for (place, _), (level, _) in pairs], axis=1)
    shares = np.column_stack([share * np.nan_to_num(part, nan=0.5) for (_, share), (_, part) in pairs])
    places = np.where(shares[..., None] > 0, places, places[:, :1]).reshape(-1, positions.shape[1])
    keys = np.nan_to_num(places, nan=np.inf)
    order = np.lexsort(keys.T[::-1])
    new = np.r_[True, (keys[order[1:]] != keys[order[:-1]]).any(axis=1)]
    corners = np.empty(len(order), np.int64)
    corners[order] = np.cumsum(new) - 1
    return Nodes(places[order[new]], corners.reshape(shares.shape), shares)


def _between(values: Array, step: float | Array, period: float) -> list[tuple[Array, Array]]:
    """The multiples of `step` below and above, each with its share. A site with no level gets no level twice."""
    below = np.floor(values / step)
    share = values / step - below
    if not period:
        return [(below * step, 1 - share), ((below + 1) * step, share)]
    count = np.rint(period / step)
    return [(below % count * step, 1 - share), ((below + 1) % count * step, share)]


def _on_plane(taper: Taper, positions: Array, spacing: float) -> Iterator[tuple[list[Array], Array]]:
    axes = [
        _between(values, period / math.ceil(period / spacing) if period else spacing, period)
        for values, period in zip(positions[:, :-1].T, taper.frame.periods, strict=True)
    ]
    for corner in product(*axes):
        yield [place for place, _ in corner], np.prod([share for _, share in corner], axis=0)


def _on_sphere(positions: Array, spacing: float) -> Iterator[tuple[list[Array], Array]]:
    """Circles of latitude from pole to pole, each with as many nodes as its length needs."""
    degrees = math.degrees(spacing / EARTH_RADIUS_KM)
    for from_pole, share in _between(positions[:, 0] + 90, 180 / math.ceil(180 / degrees), 0.0):
        latitude = np.minimum(from_pole, 180.0) - 90
        step = 360 / np.maximum(np.ceil(360 * np.cos(np.radians(latitude)) / degrees - 1e-9), 1)
        for longitude, part in _between(positions[:, 1], step, 360.0):
            yield [latitude, longitude], np.asarray(share * part)
