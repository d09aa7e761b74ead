"""Calling a model or an operator so that a failure names its cause, member and time."""

from collections.abc import Callable

import numpy as np

from assim.coupling.user_function import RowFailure
from assim.errors import InputError, NonFiniteError, ProgramError, RunError
from assim.state.fills import has_huge
from assim.support.arrays import Array


def checked(
    function: Callable[[Array], Array],
    states: Array,
    first: int | None,
    subject: str,
    when: Callable[[], str],
    describe: Callable[[int], str],
    fills: Callable[[Array], Array] | None = None,
) -> Array:
    """`function(states)`, with any failure traced to its member and time. `fills` marks a result's fill values."""

    def context(row: int | None) -> str:
        return when() if first is None or row is None else f"for member {first + row}, {when()}"

    try:
        with np.errstate(all="ignore"):
            result = function(states)
    except InputError:
        raise
    except Exception as error:
        row, cause = _culprit(function, states, error)
        kind = NonFiniteError if isinstance(cause, ArithmeticError) else RunError
        failed = "failed" if isinstance(cause, ProgramError) else f"raised {type(cause).__name__}"
        raise kind(f"{subject} {failed} {context(row)}: {cause}") from cause
    if not has_huge(result):
        return result
    if not np.isfinite(result).all():
        row, column = np.argwhere(~np.isfinite(result))[0]
        value = "NaN" if np.isnan(result[row, column]) else "an infinite value"
        raise NonFiniteError(f"{subject} returned {value} {context(row)}, in {describe(column)}.")
    if fills and (found := np.argwhere(fills(result))).size:
        row, column = found[0]
        raise NonFiniteError(
            f"{subject} returned {result[row, column]:.3g} {context(row)}, in {describe(column)}. That is far beyond "
            "the other values: a fill value, as for a dry cell, or else an overflow."
        )
    return result


def _culprit(function: Callable[[Array], Array], states: Array, error: Exception) -> tuple[int | None, BaseException]:
    if isinstance(error, RowFailure):
        return error.row, error.__cause__ or error
    if len(states) == 1:
        return 0, error
    for row in range(len(states)):  # The function took all members at once, so try each alone.
        try:
            with np.errstate(all="ignore"):
                function(states[row : row + 1])
        except Exception as alone:
            return row, alone
    return None, error
