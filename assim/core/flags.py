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
