"""What CF's `cell_methods` says was done along time."""

import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

_ENTRY = re.compile(r"((?:[^\s:]+\s*:\s*)+)((?:[^\s:]+(?:\s+|$)(?!\s*:))+)")
_PERIOD = re.compile(r"(?:within|over) (?:day|year)s?")


def time_methods(attrs: Mapping[Any, Any], names: Collection[Hashable] = ()) -> list[str]:
    """Such as ["maximum within days", "mean over days"], without "point". `names` are the time's other names."""
    text, methods = re.sub(r"\([^)]*\)", " ", str(attrs.get("cell_methods", ""))), []
    for axes, words in _ENTRY.findall(text):
        method = words.lower().split()
        along_time = any(axis in names or axis.lower().startswith("time") for axis in axes.replace(":", " ").split())
        if along_time and method[0] != "point":
            methods.append(" ".join([method[0], *_PERIOD.findall(" ".join(method))]))
    return methods


def statistic_of(methods: Sequence[str]) -> str:
    """Either "mean" or "sum", if the `methods` do only that, as a mean of daily means does. Otherwise empty."""
    kinds = {method.split()[0] for method in methods}
    return kinds.pop() if kinds in ({"mean"}, {"sum"}) else ""
