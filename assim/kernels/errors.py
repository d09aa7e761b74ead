"""Errors and warnings of the types that scikit-learn expects, which also work where it isn't installed."""

from functools import cache
from typing import Any

from assim.errors import InputError


class InputTypeError(InputError, TypeError):
    """The samples hold something that is no real number."""


def not_fitted_error(message: str) -> InputError:
    """An InputError that is also scikit-learn's NotFittedError, if that is installed."""
    return _not_fitted_type()(message)


@cache
def _not_fitted_type() -> type[InputError]:
    try:
        from sklearn import exceptions
    except ImportError:
        return InputError

    class NotFittedError(InputError, exceptions.NotFittedError):
        def __reduce__(self) -> tuple[Any, ...]:
            # Workers send errors by pickle, which can't find a local class by its name.
            return not_fitted_error, self.args

    return NotFittedError


def conversion_warning(message: str) -> Warning:
    """scikit-learn's DataConversionWarning if that is installed, or else its base, a UserWarning."""
    try:
        from sklearn.exceptions import DataConversionWarning
    except ImportError:
        return UserWarning(message)
    return DataConversionWarning(message)
