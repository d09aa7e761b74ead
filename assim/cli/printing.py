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
