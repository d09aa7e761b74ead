"""The ensemble transform Kalman filter."""

from typing import ClassVar

from assim.linalg.transform import Transform
from assim.methods.base import Context
from assim.methods.ensemble.base import EnsembleFilter
from assim.methods.ensemble.cycle import Innovations


class ETKF(EnsembleFilter):
    """The symmetric square-root ensemble filter, with `members` and `inflation`."""

    name: ClassVar[str] = "etkf"

    def _transform(self, context: Context, innovations: Innovations, k: int) -> Transform:
        return innovations.square_root_update()
