"""The methods by name."""

from typing import Any

from assim.linalg.differences import Noise
from assim.linalg.gain import Gain
from assim.linalg.transform import Transform
from assim.methods.base import Method, Outcome
from assim.methods.ensemble.base import FilterState
from assim.methods.ensemble.enkf import EnKF
from assim.methods.ensemble.enks import EnKS
from assim.methods.ensemble.esmda import ESMDA, ESMDAState
from assim.methods.ensemble.etkf import ETKF
from assim.methods.ensemble.fading import Past
from assim.methods.ensemble.inflation import Growth
from assim.methods.ensemble.letkf import LETKF
from assim.methods.kalman.cg_filters import CGKF, CGVKF, CGEnKF, CompressedState
from assim.methods.kalman.ekf import EKF, VKF
from assim.methods.kalman.kf import KF, RTS, KalmanState
from assim.methods.kalman.recursion import Belief, Link
from assim.methods.precision import Assumed, Measured
from assim.methods.robust.robust import Robust, RobustState
from assim.methods.variational.base import VariationalState
from assim.methods.variational.cycling import CyclingState
from assim.methods.variational.direct_step import Secant
from assim.methods.variational.growing import Growing
from assim.methods.variational.lm import LM
from assim.methods.variational.lm_enks import LMEnKS
from assim.methods.variational.loop import Search
from assim.methods.variational.neighbours import Slots
from assim.methods.variational.plan import Plan
from assim.methods.variational.point import Point
from assim.methods.variational.tangents import Misfit
from assim.methods.variational.trajectory import Trajectory

_ALL: tuple[type[Method], ...] = (
    EnKF,
    ETKF,
    LETKF,
    EnKS,
    ESMDA,
    LMEnKS,
    LM,
    KF,
    RTS,
    EKF,
    VKF,
    CGKF,
    CGVKF,
    CGEnKF,
    Robust,
)
METHODS = {method.name: method for method in _ALL}

# Checkpoints store states under these names, field by field. Renaming a field needs a migration.
STATE_TYPES: dict[str, type] = {
    "assumed": Assumed,
    "belief": Belief,
    "compressed": CompressedState,
    "cycling": CyclingState,
    "esmda": ESMDAState,
    "filter": FilterState,
    "gain": Gain,
    "growing": Growing,
    "growth": Growth,
    "kalman": KalmanState,
    "link": Link,
    "measured": Measured,
    "misfit": Misfit,
    "noise": Noise,
    "outcome": Outcome,
    "past": Past,
    "plan": Plan,
    "point": Point,
    "robust": RobustState,
    "search": Search,
    "secant": Secant,
    "slots": Slots,
    "trajectory": Trajectory,
    "transform": Transform,
    "variational": VariationalState,
}


def from_format_1(kind: str, fields: dict[str, Any]) -> dict[str, Any]:
    """The fields of one of the `STATE_TYPES`, from those that a checkpoint of format 1 has."""
    if "rounding" in fields:
        fields["precision"] = Assumed(fields.pop("rounding"))
    if kind == "filter":
        fields["past"] = [Past(members, transform) for members, transform in fields["past"]]
    return fields
