"""Built-in models, and the wrapper for a user's function."""

from assim.coupling.bmi import BMI
from assim.coupling.external.model import External
from assim.coupling.function import Function
from assim.models.heat import Heat
from assim.models.linear import Linear
from assim.models.linear_inverse import LinearInverse
from assim.models.lorenz import Lorenz63, Lorenz96
from assim.models.qg import QG
from assim.models.tracer import Tracer

__all__ = ["BMI", "QG", "External", "Function", "Heat", "Linear", "LinearInverse", "Lorenz63", "Lorenz96", "Tracer"]
