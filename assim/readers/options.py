"""What settles a file that could be read in more than one way."""

import shlex
from contextlib import suppress
from typing import Any, Literal

import numpy as np
from pydantic import field_validator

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
    sheet: The name of a workbook's sheet.
    """

    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    time_zone: str | None = None
    time_units: str | None = None
    calendar: str | None = None
    missing: list[float | str] | None = None
    sheet: str | None = None

    @field_validator("missing", mode="before")
    @classmethod
    def _one_mark_is_a_list(cls, marks: Any) -> Any:
        return [marks] if isinstance(marks, str | int | float | np.number) and not isinstance(marks, bool) else marks

    @property
    def missing_numbers(self) -> list[float]:
        """The marks that are numbers, with either decimal mark."""
        numbers = []
        for mark in self.missing or ():
            with suppress(ValueError):
                numbers.append(float(str(mark).replace(",", ".") if self.decimal != "." else mark))
        return numbers


def option(name: str, value: str | list[str]) -> str:
    """How a message names an option, for the command line and for Python and experiment files."""
    flag, words = f"--{name.replace('_', '-')}", [value] if isinstance(value, str) else value
    if any(word.startswith("-") for word in words):  # Apart from its flag, it would be taken for another.
        return f"{' '.join(f'{flag}={shlex.quote(word)}' for word in words)} ({name}={value!r})"
    return f"{flag} {shlex.join(words)} ({name}={value!r})"
