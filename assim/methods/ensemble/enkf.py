"""The ensemble Kalman filter with perturbed observations (Bergou 2014, 2.2)."""

from typing import ClassVar

from assim.linalg.transform import Transform
from assim.methods.base import Context
from assim.methods.ensemble.base import EnsembleFilter
from assim.methods.ensemble.cycle import Innovations


class EnKF(EnsembleFilter):
    """The stochastic ensemble Kalman filter, with `members` and `inflation`."""

    name: ClassVar[str] = "enkf"

    def _transform(self, context: Context, innovations: Innovations, k: int) -> Transform:
        return innovations.stochastic_update(context.stream.at("observations", k))
