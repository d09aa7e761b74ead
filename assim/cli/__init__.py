"""The `assim` command. It parses arguments and prints; what is slow to import waits until it is needed."""

import argparse
import json
import sys
from collections.abc import Sequence

from assim.cli import commands
from assim.errors import InputError, RunError
from assim.version import __version__


def _add_experiment(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("experiment", metavar="EXPERIMENT", help="a TOML file, or a name that 'assim init' lists")
    parser.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="change a setting, as in method.members=20"
    )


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

    run = command("run", "Run an experiment, and write its result as NetCDF.")
    _add_experiment(run)
    run.add_argument("-o", "--output", metavar="OUT.nc", help="default: the experiment's name, in this folder")
    where = run.add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, metavar="N", help="start N local Dask workers (default 0: this process)")
    where.add_argument("--scheduler", metavar="ADDRESS", help="use a running Dask scheduler")
    run.add_argument("--overwrite", action="store_true", help="replace the output once the run has succeeded")
    run.add_argument("--json", action="store_true", help="print the summary as one JSON object")

    _add_experiment(command("check", "Validate an experiment, try its model and estimate its memory."))
    init = command("init", "List the shipped experiments, or copy one here to edit.")
    init.add_argument("name", nargs="?", metavar="NAME")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Returns the exit status: 0 done, 2 bad input, 1 a failed run."""
    arguments = _parser().parse_args(argv)
    try:
        arguments.command(arguments)
    except (InputError, RunError, MemoryError) as error:
        message, bad_input = str(error) or "Out of memory.", isinstance(error, InputError)
        print(f"assim: error: {message}", file=sys.stderr)
        if arguments.json:
            print(json.dumps({"status": "bad_input" if bad_input else "failed", "error": message}))
        return 2 if bad_input else 1
    except KeyboardInterrupt:
        print("assim: interrupted.", file=sys.stderr)
        return 130
    return 0
