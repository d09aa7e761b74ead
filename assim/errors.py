"""The errors that `assim` raises on purpose."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """The problem, a setting or a file is wrong. The message names the cause."""


class RunError(RuntimeError):
    """A valid run could not go on, for example because the model failed."""

    time_index: int = -1  # if it did, the time that it did not reach


class NonFiniteError(RunError):
    """A model or an observation operator gave NaN or infinity."""


class ProgramError(RunError):
    """An external model's program failed."""


class ClusterError(RunError):
    """The workers or the disk failed, through no fault of the problem."""


class FitWarning(UserWarning):
    """The run ended, but its result should not be trusted without a look."""


def suggest(word: str, known: Iterable[object]) -> str:
    """A sentence that offers the nearest of the `known` words, or else all of them."""
    choices = [str(choice) for choice in known]
    if not choices:
        return "It takes none."
    nearest = difflib.get_close_matches(word.lower(), choices, n=1)
    return f"Did you mean '{nearest[0]}'?" if nearest else f"Choose from: {', '.join(choices)}."
