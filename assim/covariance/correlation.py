"""Correlation as a function of distance, in units of its length."""

import math
from typing import Literal

import numpy as np
from scipy import special

from assim.support.arrays import Array

Shape = Literal["gaussian", "matern", "gaspari_cohn"]


def gaspari_cohn(distance: Array) -> Array:
    """Gaspari and Cohn's fifth-order function, scaled to reach zero at a distance of 1."""
    r = np.minimum(2 * distance, 2.0)
    near = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
    far = (2 - r) ** 4 * (2 * r**2 + 4 * r - 1) / (24 * np.maximum(r, 1))
    return np.where(r <= 1, near, far)


def correlation(shape: Shape, smoothness: float, distance: Array) -> Array:
    if shape == "gaussian":
        return np.exp(-(distance**2) / 2)
    if shape == "gaspari_cohn":
        return gaspari_cohn(distance)
    r = math.sqrt(2 * smoothness) * distance
    positive = np.where(r > 0, r, 1.0)
    matern = 2 ** (1 - smoothness) / math.gamma(smoothness) * positive**smoothness * special.kv(smoothness, positive)
    return np.where(r > 0, matern, 1.0)
