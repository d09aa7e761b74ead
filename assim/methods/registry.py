"""The methods by name."""

from assim.methods.base import Method
from assim.methods.ensemble.enkf import EnKF
from assim.methods.ensemble.enks import EnKS
from assim.methods.ensemble.etkf import ETKF
from assim.methods.ensemble.letkf import LETKF
from assim.methods.kalman.cg_filters import CGKF, CGVKF, CGEnKF
from assim.methods.kalman.ekf import EKF, VKF
from assim.methods.kalman.kf import KF, RTS
from assim.methods.variational.lm import LM
from assim.methods.variational.lm_enks import LMEnKS

_ALL: tuple[type[Method], ...] = (EnKF, ETKF, LETKF, EnKS, LMEnKS, LM, KF, RTS, EKF, VKF, CGKF, CGVKF, CGEnKF)
METHODS = {method.name: method for method in _ALL}
