"""The local ensemble transform Kalman filter."""

from typing import ClassVar

from assim.methods.ensemble.base import EnsembleFilter
from assim.methods.ensemble.local import MaybeCoarse, Radius


class LETKF(MaybeCoarse, EnsembleFilter):
    """An ETKF at each site, from the observations near it. See `ETKF` for the other settings.

    Args:
        radius: Where an observation's weight reaches zero: km on a sphere, else the coordinates' unit.
        vertical_radius: The same along the vertical coordinate. None gives a whole column one analysis.
        weight_spacing: Solve only on a lattice with this spacing, in the radius's unit, and interpolate the weights.
    """

    name: ClassVar[str] = "letkf"

    radius: Radius
