"""What settles a file that could be read in more than one way."""

import shlex
from typing import Literal

from assim.support.settings import Settings


class ReadOptions(Settings):
    """Args:
    encoding: A text file's code page, such as "cp1251".
    decimal: The decimal mark, for numbers such as 1,234.
    date_order: For dates such as 03/04/2001.
    time_zone: Of the times that state none, such as "Europe/Paris" or "+02:00". The default is UTC.
    time_units: What numeric times count, such as "days since 1899-12-30".
    calendar: Of the dates, such as "360_day".
    missing: The marks of a gap, besides empty cells and NA. They replace the numbers that are tried, such as -999.
    """

    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    time_zone: str | None = None
    time_units: str | None = None
    calendar: str | None = None
    missing: list[float | str] | None = None


def option(name: str, value: str) -> str:
    """How a message names an option, for the command line and for Python and experiment files."""
    return f"--{name.replace('_', '-')} {shlex.quote(value)} ({name}={value!r})"
