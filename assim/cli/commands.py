"""What each command does."""

import json
import os
import sys
import textwrap
import warnings
from argparse import Namespace
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Any

from assim.errors import FitWarning, InputError
from assim.experiment.shipped import find_shipped, shipped_experiments, title_of

if TYPE_CHECKING:
    from assim.experiment.experiment import Experiment


def _load(arguments: Namespace) -> "Experiment":
    from assim.experiment.document import parse_assignment
    from assim.experiment.experiment import Experiment

    experiment = Experiment(arguments.experiment, dict(map(parse_assignment, arguments.set)))
    for note in experiment.notes:
        print(f"assim: note: {note}", file=sys.stderr)
    return experiment


@contextmanager
def _output_on_stderr() -> Iterator[None]:
    """Keep whatever a model prints, from Python, compiled code or a worker, out of the summary."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)


def _print_table(rows: Mapping[str, Any]) -> None:
    for name, value in rows.items():
        if isinstance(value, Mapping):
            value = ", ".join(f"{count} {reason.replace('_', ' ')}" for reason, count in value.items())
        print(f"{name:<15} {f'{value:.6g}' if isinstance(value, float) else value}")


def run(arguments: Namespace) -> None:
    from assim.diagnostics.summary import summary

    output = arguments.output or f"{Path(arguments.experiment).stem}.nc"
    with _output_on_stderr(), warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # It is printed below.
        result = _load(arguments).run(
            client=arguments.scheduler,
            workers=arguments.workers,
            output=output,
            overwrite=arguments.overwrite,
            progress=True,
        )
    figures = summary(result) | {"output": output}
    result.close()
    if "warning" in figures:
        print(f"assim: warning: {figures['warning']}", file=sys.stderr)
    if arguments.json:
        print(json.dumps(figures))
    else:
        _print_table({name: value for name, value in figures.items() if name != "warning"})


def check(arguments: Namespace) -> None:
    from assim.experiment.check import check as try_out

    experiment = _load(arguments)
    findings = try_out(experiment.problem, experiment.method)
    print(experiment.problem)
    print(textwrap.fill(f"{experiment.method!r}", 100, subsequent_indent="  "))
    _print_table(findings | {"status": "ok"})


def init(arguments: Namespace) -> None:
    if arguments.name is None:
        for name, path in shipped_experiments().items():
            print(f"{name:<18} {title_of(path)}")
        return
    source = find_shipped(arguments.name)
    try:
        with Path(source.name).open("xb") as copy:
            copy.write(source.read_bytes())
    except FileExistsError:
        raise InputError(f"{source.name} exists and was left alone. Move it away to get a new copy.") from None
    except OSError as error:
        raise InputError(f"{source.name} can't be written here: {error.strerror}.") from None
    print(f"Wrote {source.name}. Edit it, then: assim run {source.name}")
