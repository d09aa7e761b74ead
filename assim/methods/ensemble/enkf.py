"""The ensemble Kalman filter with perturbed observations (Bergou 2014, 2.2)."""

from typing import ClassVar

from assim.methods.ensemble.base import EnsembleFilter


class EnKF(EnsembleFilter):
    """The stochastic ensemble Kalman filter. See `ETKF` for the settings."""

    name: ClassVar[str] = "enkf"

    def perturbs(self) -> bool:
        return True
