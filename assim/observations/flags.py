"""What became of each observation."""

from enum import IntEnum


class Flag(IntEnum):
    """Results store these numbers, so they never change."""

    USED = 0
    WITHHELD = 1
    MISSING = 2
    OUTSIDE_WINDOW = 3
    OUTSIDE_DOMAIN = 4
    MASKED = 5
    FAILED_BACKGROUND_CHECK = 6
    NO_FIELD = 7
    POOR_QUALITY = 8
    ALREADY_USED = 9
    NO_ERROR = 10
    AVERAGED = 11
