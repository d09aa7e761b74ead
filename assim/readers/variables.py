"""Choosing among a source's variables, and joining their rows."""

from collections.abc import Callable, Iterable, Mapping

import pandas as pd

from assim.errors import InputError

# Says whether a variable of this name is to be read.
Wanted = Callable[[str], bool]


class NoVariableError(InputError):
    """None of the variables that are `present` is wanted."""

    def __init__(self, message: str, present: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.present = list(present)


def chosen(present: Iterable[str], wanted: Wanted | None, source: str) -> list[str]:
    present = list(dict.fromkeys(present))
    if not present:
        raise InputError(f"{source} has no observed values.")
    if names := [name for name in present if wanted is None or wanted(name)]:
        return names
    raise NoVariableError(
        f"{source} has no variable that is named after a field. It has: {', '.join(present)}. Map one to a field, as "
        "in --name VARIABLE=FIELD (names={'VARIABLE': 'FIELD'}).",
        present,
    )


def stacked(parts: Iterable[pd.DataFrame], units: Mapping[str, str], notes: Iterable[str]) -> pd.DataFrame:
    """One table, with the `units` of its positions. A variable that has no marks has no poor rows."""
    parts = list(parts)
    if any("poor" in part and part["poor"].dtype == bool for part in parts):
        parts = [part if "poor" in part else part.assign(poor=False) for part in parts]
    table = pd.concat(parts, ignore_index=True)
    table.attrs = {
        "units": {name: unit for name, unit in units.items() if name in table},
        "notes": list(dict.fromkeys(filter(None, notes))),
    }
    return table
