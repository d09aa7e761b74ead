"""Summaries on standard output, and everything else on standard error."""

import json
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from typing import Any

from assim.errors import FitWarning


@contextmanager
def output_on_stderr() -> Iterator[None]:
    """Keep whatever a model prints, from Python, compiled code or a worker, out of the summary."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr), warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)  # `show` prints it.
            yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)


def print_table(rows: Mapping[str, Any]) -> None:
    for name, value in rows.items():
        if isinstance(value, Mapping):
            value = ", ".join(f"{count} {reason.replace('_', ' ')}" for reason, count in value.items())
        print(f"{name:<17} {f'{value:.6g}' if isinstance(value, float) else value}")


def _with_spread(estimate: float, spread: float | None = None) -> str:
    return f"{estimate:.6g}" + ("" if spread is None else f" +/- {spread:.3g}")


def show(arguments: Namespace, figures: Mapping[str, Any]) -> None:
    remarks = [name for name in ("note", "warning") if name in figures]
    for name in remarks:
        print(f"assim: {name}: {figures[name]}", file=sys.stderr)
    if arguments.json:
        print(json.dumps(figures))
    else:
        print_table({name: value for name, value in figures.items() if name not in (*remarks, "parameters")})
        if "parameters" in figures:
            print("\nparameters")
            print_table({f"  {name}": _with_spread(**own) for name, own in figures["parameters"].items()})


def print_description(found: Mapping[str, Any]) -> None:
    """Fields that agree in all but their units are listed together."""
    print_table({name: found[name] for name in ("file", "format", "members", "times")})
    alike: dict[tuple[tuple[str, str], ...], list[str]] = {}
    for name, field in found["fields"].items():
        shared = tuple((f"  {key}", text) for key, text in field.items() if key != "units")
        alike.setdefault(shared, []).append(f"{name} ({field['units']})" if field["units"] else name)
    for shared, names in alike.items():
        print()
        print_table({"fields": ", ".join(names), **dict(shared)})
    print()
    print_table({name: ", ".join(found[name]) for name in ("empty", "coordinates") if found[name]})
    print("\nTo override, here and in assim analyze:")
    print_table({f"  {name}": text for name, text in found["overrides"].items()})
