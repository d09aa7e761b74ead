"""The commands that work on users' own files and on results."""

import json
import sys
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

from assim.cli.printing import output_on_stderr, print_description, show
from assim.errors import InputError, RunError

_READING = ("encoding", "decimal", "date_order", "time_zone", "time_units", "calendar", "missing", "sheet")
_SMOOTHING = ("loss", "lower", "upper", "kernel", "order", "std", "variance", "length", "threshold", "epsilon")
_PASSED_ON = (
    "radius", "vertical_radius", "weight_spacing", "threads", "inflation", "relaxation", "background_check", "max_qc",
    "super_observations", "super_correlation", "keep_poor",
    "member_folder", "seed", "workers", "cluster", "output", "overwrite",
)  # fmt: skip


def _pairs(texts: list[str], flag: str, example: str) -> dict[str, str]:
    pairs = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.rpartition("="))
        if not name or not value or name in pairs:
            raise InputError(f"{flag} takes each name once, as in {flag} {example}, but got '{text}'.")
        pairs[name] = value
    return pairs


def _number(text: str, flag: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{flag} has '{text}', which is not a number such as 0.5.") from None


def _errors(texts: list[str], flag: str) -> float | dict[str, float] | None:
    if len(texts) == 1 and "=" not in texts[0]:
        return _number(texts[0], flag)
    return {name: _number(text, flag) for name, text in _pairs(texts, flag, "sst=0.5").items()} or None


def _bounds(text: str) -> tuple[Any, ...]:
    if text.count(":") != 1:
        raise InputError(f"--bounds needs FIELD=LOW:HIGH, as in ice=0:1 or rain=0:, not '{text}'.")
    return tuple(_number(part, "--bounds") if part.strip() else None for part in text.split(":"))


def _conserved(texts: list[str]) -> dict[str, Any]:
    plain = {text.strip(): 1.0 for text in texts if "=" not in text}
    return plain | _pairs([text for text in texts if "=" in text], "--conserve", "salt=cell_area")


def _masks(texts: list[str]) -> str | dict[str, str] | None:
    if texts and not any("=" in text for text in texts):
        return texts[-1]
    return _pairs(texts, "--mask", "u=umask") or None


def _attributes(texts: list[str]) -> dict[str, dict[str, Any]]:
    attributes: dict[str, dict[str, Any]] = {}
    for text in texts:
        target, sign, value = text.partition("=")
        name, _, key = target.strip().rpartition(".")
        if not (name and key and sign):
            raise InputError(f"--attr needs VARIABLE.KEY=VALUE, as in --attr height.units=m, but got '{text}'.")
        attributes.setdefault(name, {})[key] = value.strip()
    return attributes


def _model_file_options(arguments: Namespace) -> dict[str, Any]:
    return {
        "variables": arguments.variables,
        "mask": False if arguments.no_mask else _masks(arguments.mask),
        "mask_file": arguments.mask_file,
        "attributes": _attributes(arguments.attr),
    }


def describe(arguments: Namespace) -> None:
    from assim.offline.describe import describe as describe_file

    with output_on_stderr():
        found = describe_file(arguments.file, **_model_file_options(arguments))
    if arguments.json:
        print(json.dumps(found))
    else:
        print_description(found)


def analyze(arguments: Namespace) -> None:
    from assim.diagnostics.summary import summary
    from assim.offline.analyze import analyze as analyze_ensemble

    window = arguments.window
    with output_on_stderr():
        result = analyze_ensemble(
            arguments.ensemble,
            arguments.observations,
            arguments.method,
            std=_errors(arguments.std, "--std"),
            relative_std=_errors(arguments.relative_std, "--relative-std"),
            names=_pairs(arguments.name, "--name", "TEMP=sst") or None,
            bounds={name: _bounds(text) for name, text in _pairs(arguments.bounds, "--bounds", "ice=0:1").items()},
            **_model_file_options(arguments),
            conserve=_conserved(arguments.conserve),
            window=float(window) if window and window.replace(".", "", 1).isdigit() else window,
            client=arguments.scheduler,
            **{name: getattr(arguments, name) for name in (*_PASSED_ON, *_READING)},
        )
    with result:
        show(arguments, summary(result) | {"output": arguments.output})


def observations(arguments: Namespace) -> None:
    from assim.readers.observations import read_observations
    from assim.support.csv_writing import csv_text

    options = {name: getattr(arguments, name) for name in _READING}
    table = read_observations(arguments.file, variables=arguments.variables, **options)
    for note in table.attrs.get("notes", ()):
        print(f"assim: note: {note}", file=sys.stderr)
    if "variance" in table and "std" not in table:
        table["std"] = table.pop("variance") ** 0.5
    first, units = ["time", "variable", "value", "std"], table.attrs.get("units", {})
    table = table.reindex(columns=[*first, *(name for name in table if name not in first)])
    headers = {name: f"{name} ({unit})" for name, unit in units.items() if not unit.lower().startswith(("deg", "°"))}
    sys.stdout.flush()
    for text in csv_text(table.rename(columns=headers)):
        sys.stdout.buffer.write(text.encode())
    sys.stdout.flush()


def smooth(arguments: Namespace) -> None:
    from assim.readers.options import ReadOptions
    from assim.readers.series import read_series
    from assim.series.smooth import smooth as smooth_series
    from assim.support.csv_writing import write_csv
    from assim.support.output import Output

    source, path = Path(arguments.file).expanduser(), Path(arguments.output).expanduser()
    options = ReadOptions.from_table({name: getattr(arguments, name) for name in _READING}, "")
    series = read_series(source, arguments.column, arguments.time_column, options)
    if path.exists() and path.samefile(source):
        raise InputError(f"The output {path} is the input. Choose another name with -o.")
    settings = {name: value for name in _SMOOTHING if (value := getattr(arguments, name)) is not None}
    where = {"client": arguments.scheduler, "workers": arguments.workers, "cluster": arguments.cluster}
    with Output(path, arguments.overwrite) as output, output_on_stderr():
        fit = smooth_series(series.times, series.values, seed=arguments.seed, **where, **settings)
        if not fit.converged:
            raise RunError("The smoother has not converged, so nothing was written. Try another --std or --variance.")
        table = series.time_columns.assign(estimate=fit.estimate)
        if fit.settings["loss"] in ("l2", "huber"):
            table["std"] = fit.spread()
        output.write(partial(write_csv, table))
    counts = {"rows": len(table), "gaps": series.gaps, "output": arguments.output}
    unused = {"threshold": fit.settings["loss"] != "huber", "epsilon": fit.settings["loss"] != "vapnik"}
    shown = {name: value for name, value in fit.settings.items() if not unused.get(name)}
    remarks = {name: text for name, text in (("note", " ".join(series.notes)), ("warning", series.warning)) if text}
    show(arguments, {"status": "converged"} | shown | counts | remarks)


def plot(arguments: Namespace) -> None:
    from assim.plots import overview
    from assim.state.result_files import open_result
    from assim.support.output import Output

    path = Path(arguments.output or f"{Path(arguments.result).stem}.png")
    if (kind := path.suffix[1:].lower()) not in ("png", "pdf", "svg", "jpg", "jpeg"):
        raise InputError(f"The figure {path} must end in .png, .pdf, .svg or .jpg.")
    with open_result(arguments.result) as result, Output(path, arguments.overwrite) as output:
        output.write(partial(overview(result, field=arguments.field).savefig, format=kind, dpi=110))
    print(f"Wrote {path}.")
