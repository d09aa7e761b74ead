"""Built-in models, and the wrapper for a user's function."""

from assim.core.function_model import Function
from assim.models.linear import Linear
from assim.models.linear_inverse import LinearInverse
from assim.models.lorenz import Lorenz63, Lorenz96

__all__ = ["Function", "Linear", "LinearInverse", "Lorenz63", "Lorenz96"]
