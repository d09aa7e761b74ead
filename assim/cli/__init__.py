"""The `assim` command. It parses arguments and prints; what is slow to import waits until it is needed."""

import argparse
import json
import sys
from collections.abc import Sequence

from assim.cli import commands
from assim.errors import InputError, RunError
from assim.stopping import Stopped
from assim.version import __version__


def _add_experiment(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("experiment", metavar="EXPERIMENT", help="a TOML file, or a name that 'assim init' lists")
    parser.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="change a setting, as in method.members=20"
    )


def _add_running(parser: argparse.ArgumentParser, queued: bool = False) -> None:
    _add_experiment(parser)
    parser.add_argument("-o", "--output", metavar="OUT.nc", help="default: the experiment's name, in this folder")
    where = parser.add_mutually_exclusive_group(required=queued)
    where.add_argument("--cluster", metavar="FILE", help="start the cluster that a YAML file describes")
    if not queued:
        where.add_argument("--workers", type=int, metavar="N", help="start N local workers (default 0: this process)")
        where.add_argument("--scheduler", metavar="ADDRESS", help="use a running Dask scheduler")
        parser.add_argument("--stop-after", type=float, metavar="SECONDS", help="then stop at a checkpoint")
    again = parser.add_mutually_exclusive_group()
    again.add_argument("--resume", action="store_true", help="go on from the last checkpoint, if there is one")
    again.add_argument("--overwrite", action="store_true", help="replace the output once the run has succeeded")
    parser.add_argument("--checkpoint-every", type=float, default=60.0, metavar="SECONDS", help="default: 60")
    parser.add_argument("--json", action="store_true", help="print the summary as one JSON object")


def _add_sweeping(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--over",
        action="extend",
        nargs="+",
        default=[],
        metavar="KEY=V1,V2",
        help="a setting's values, as in method.members=10,20",
    )
    parser.add_argument("--repeats", type=int, metavar="R", help="run each case with R consecutive seeds")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="assim", description="Combine a model with observations, in this process or on Dask.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"assim {__version__}")
    choices = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        # No abbreviations: a later flag would change what they mean.
        added = choices.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        added.set_defaults(command=getattr(commands, name), json=False)
        return added

    _add_running(command("run", "Run an experiment, and write its result as NetCDF."))
    sweep = command("sweep", "Run an experiment for every combination of settings, and write one table.")
    _add_running(sweep)
    _add_sweeping(sweep)
    submit = command("submit", "Submit a run or a sweep as a batch job. Submitting again resumes it.")
    _add_running(submit, queued=True)
    _add_sweeping(submit)
    submit.add_argument("--dry-run", action="store_true", help="print the scripts, and do nothing else")
    _add_experiment(command("check", "Validate an experiment, try its model and estimate its memory."))
    init = command("init", "List the shipped experiments and cluster files, or copy one here to edit.")
    init.add_argument("name", nargs="?", metavar="NAME")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Returns the exit status: 0 done, 2 bad input, 1 a failed run, 128 plus the signal if stopped."""
    arguments = _parser().parse_args(argv)
    try:
        arguments.command(arguments)
    except (InputError, RunError, MemoryError) as error:
        message, bad_input = str(error) or "Out of memory.", isinstance(error, InputError)
        print(f"assim: error: {message}", file=sys.stderr)
        if arguments.json:
            print(json.dumps({"status": "bad_input" if bad_input else "failed", "error": message}))
        return 2 if bad_input else 1
    except Stopped as stop:
        print(f"assim: {stop}", file=sys.stderr)
        if arguments.json:
            print(json.dumps({"status": "stopped"}))
        return 128 + stop.signal_number
    except KeyboardInterrupt:
        print("assim: interrupted.", file=sys.stderr)
        return 130
    return 0
