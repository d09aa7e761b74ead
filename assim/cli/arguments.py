"""The commands and their arguments."""

import argparse

from assim.cli import commands, files, jobs
from assim.support.version import __version__


def _add_experiment(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("experiment", metavar="EXPERIMENT", help="a TOML file, or a name that 'assim init' lists")
    parser.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="change a setting, as in method.members=20"
    )


def _add_placement(where: "argparse._MutuallyExclusiveGroup", queued: bool = False) -> None:
    where.add_argument("--cluster", metavar="FILE", help="start the cluster that a YAML file describes")
    if not queued:
        where.add_argument("--workers", type=int, metavar="N", help="start N local workers (default 0: this process)")
        where.add_argument("--scheduler", metavar="ADDRESS", help="use a running Dask scheduler")


def _add_running(parser: argparse.ArgumentParser, queued: bool = False) -> None:
    _add_experiment(parser)
    parser.add_argument("-o", "--output", metavar="OUT.nc", help="default: the experiment's name, in this folder")
    _add_placement(parser.add_mutually_exclusive_group(required=queued), queued)
    if not queued:
        parser.add_argument("--stop-after", type=float, metavar="SECONDS", help="stop at a checkpoint by then")
        parser.add_argument("--submitted", action="store_true", help=argparse.SUPPRESS)  # by a submitted script
    again = parser.add_mutually_exclusive_group()
    again.add_argument("--resume", action="store_true", help="go on from the last checkpoint, if there is one")
    again.add_argument("--overwrite", action="store_true", help="replace the output once the run has succeeded")
    if not queued:  # For a submitted job: --resume if there is a checkpoint, and else --overwrite.
        again.add_argument("--replace", action="store_true", help=argparse.SUPPRESS)
    parser.add_argument("--checkpoint-every", type=float, default=60.0, metavar="SECONDS", help="default: 60")
    parser.add_argument("--json", action="store_true", help="print the summary as one JSON object")


def _add_keeping(parser: argparse.ArgumentParser) -> None:
    purpose = "also keep the members of all times"
    parser.add_argument("--keep-members", action="append_const", dest="set", const="keep_members=true", help=purpose)


def _add_forecasting(parser: argparse.ArgumentParser) -> None:
    _add_running(parser)
    parser.add_argument("result", metavar="RESULT.nc", help="the result to start from")
    when = parser.add_mutually_exclusive_group(required=True)
    when.add_argument("--cycles", type=int, metavar="N", help="this many more of the experiment's steps")
    when.add_argument("--times", nargs="+", metavar="TIME", help="these times: numbers, or dates such as 2001-03-04")
    parser.add_argument("--members", type=int, metavar="N", help="default: all of the result's, or 100 draws")
    _add_keeping(parser)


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


def _add_submitted(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("output", metavar="OUT.nc", help="the output that it was submitted with")
    parser.add_argument("--json", action="store_true", help="print it as one JSON object")


def _add_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("for a table that could be read in several ways")
    group.add_argument("--encoding", metavar="NAME", help="its code page, such as cp1251")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="its decimal mark, a point or a comma")
    group.add_argument("--date-order", choices=["dmy", "mdy"], help="for dates such as 03/04/2001")
    group.add_argument("--time-zone", metavar="ZONE", help="such as Europe/Paris or UTC+2 (default: UTC)")
    group.add_argument("--time-units", metavar="UNITS", help="what numeric times count, as in 'days since 1899-12-30'")
    group.add_argument("--calendar", metavar="NAME", help="of its dates, such as 360_day")
    group.add_argument("--missing", action="extend", nargs="+", metavar="MARK", help="what stands for a gap")
    group.add_argument("--sheet", metavar="NAME", help="which sheet of a workbook")


def _add_model_files(parser: argparse.ArgumentParser) -> None:
    add, masks = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    add("--variables", nargs="+", metavar="NAME", help="the fields to take (default: all)")
    masks("--mask", action="append", default=[], metavar="[FIELD=]NAME", help="a variable that is 0 on land")
    masks("--no-mask", action="store_true", help="look for no mask, and take no zeros for land")
    add("--mask-file", metavar="FILE", help="the grid file that holds the masks, such as mesh_mask.nc")
    add("--attr", action="append", default=[], metavar="VARIABLE.KEY=VALUE", help="read this attribute instead")


def _add_analyzing(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--ensemble", required=True, action="extend", nargs="+", metavar="FILE", help="one file, or one a member")
    add("--observations", required=True, metavar="FILE", help="a table, NetCDF, or a provider's own file")
    add("-o", "--output", required=True, metavar="OUT.nc")
    add("--member-folder", metavar="FOLDER", help="also write the members there, one file each, in the input's layout")
    add("--std", action="append", default=[], metavar="[NAME=]S", help="the error of rows with none, or of a variable")
    add("--relative-std", action="append", default=[], metavar="[NAME=]PART", help="the error as a part of the value")
    add("--name", action="append", default=[], metavar="VARIABLE=FIELD", help="the field that a variable observes")
    add("--method", metavar="NAME", help="etkf (the default), letkf or enkf")
    add("--radius", type=float, metavar="KM", help="localize: where an observation's weight reaches zero")
    add("--vertical-radius", type=float, metavar="R", help="the same, in the vertical coordinate's unit")
    add("--weight-spacing", type=float, metavar="KM", help="solve only this far apart, and interpolate the weights")
    add("--threads", type=int, metavar="N", help="how many cores this process uses (default: all)")
    add("--inflation", type=float, metavar="FACTOR", help="on the analysis anomalies")
    add("--relaxation", type=float, metavar="PART", help="of the way back to the prior's spread")
    add("--background-check", type=float, metavar="SIGMAS", help="reject observations further from the prior")
    add("--max-qc", type=float, metavar="QC", help="reject observations whose quality mark is above this")
    add("--keep-poor", action="store_true", help="also use observations that their provider marks as bad")
    add("--window", metavar="DURATION", help="how far outside the prior's times observations count, such as 3h")
    _add_model_files(parser)
    add("--super-observations", action="store_true", help="average the rows that share a time and a nearest cell")
    add("--super-correlation", type=float, default=0.0, metavar="C", help="between those rows' errors (default: 0)")
    add(
        "--conserve", action="extend", nargs="+", default=[], metavar="FIELD[=WEIGHTS]", help="keep each member's total"
    )
    add("--bounds", action="append", default=[], metavar="FIELD=LOW:HIGH", help="either may be empty, as in rain=0:")
    add("--seed", type=int, default=0)
    _add_placement(parser.add_mutually_exclusive_group())
    add("--overwrite", action="store_true", help="replace the outputs once the analysis has succeeded")
    add("--json", action="store_true", help="print the summary as one JSON object")
    _add_reading(parser)


def _add_smoothing(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="a CSV with a time or a date in each row")
    add("--column", required=True, metavar="NAME", help="the values to smooth")
    add("-o", "--output", required=True, metavar="OUT.csv")
    add("--time-column", metavar="NAME", help="if its name is not a usual one")
    add("--loss", metavar="NAME", help="l2 (the default), l1, huber or vapnik")
    add("--lower", type=float, metavar="L", help="the least value of the estimate")
    add("--upper", type=float, metavar="U", help="the greatest")
    add("--kernel", metavar="NAME", help="spline (the default) or matern")
    add("--order", type=int, metavar="N", help="1, 2 (the default: cubic spline, or Matern 3/2) or 3")
    add("--std", type=float, metavar="S", help="the noise (default: estimated)")
    add("--variance", type=float, nargs="+", metavar="V", help="the kernel's; lower is smoother (default: chosen)")
    add("--length", type=float, nargs="+", metavar="T", help="a Matern kernel's, in days for dates (default: chosen)")
    add("--threshold", type=float, metavar="SIGMAS", help="where Huber's loss turns linear")
    add("--epsilon", type=float, nargs="+", metavar="SIGMAS", help="where Vapnik's loss begins")
    add("--seed", type=int, default=0, help="of the cross-validation's folds")
    _add_placement(parser.add_mutually_exclusive_group())
    add("--overwrite", action="store_true", help="replace the output")
    add("--json", action="store_true", help="print the summary as one JSON object")
    _add_reading(parser)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="assim", description="Combine a model with observations, in this process or on Dask.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"assim {__version__}")
    choices = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        # No abbreviations: a later flag would change what they mean.
        added = choices.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        module = next(module for module in (commands, files, jobs) if hasattr(module, name))
        added.set_defaults(command=getattr(module, name), json=False, submitted=False, stop_after=None)
        return added

    run = command("run", "Run an experiment, and write its result as NetCDF.")
    _add_running(run)
    _add_keeping(run)
    _add_forecasting(command("forecast", "Run a result's members on, with an experiment's model and model error."))
    sweep = command("sweep", "Run an experiment for every combination of settings, and write one table.")
    _add_running(sweep)
    _add_sweeping(sweep)
    submit = command("submit", "Submit a run or a sweep as a batch job. Submitting again resumes it.")
    _add_running(submit, queued=True)
    _add_sweeping(submit)
    _add_keeping(submit)
    submit.add_argument("--dry-run", action="store_true", help="print the scripts, and do nothing else")
    _add_submitted(command("status", "Print how far a submitted run or sweep has come."))
    _add_submitted(command("cancel", "End all jobs of a submitted run or sweep. Its checkpoint stays."))
    _add_analyzing(command("analyze", "Update an ensemble in NetCDF, GRIB or Zarr with observations, with no model."))
    describe = command("describe", "Print the fields, grid, levels, land and times that a model's file is read with.")
    describe.add_argument("file", metavar="FILE", help="NetCDF, GRIB or Zarr")
    _add_model_files(describe)
    describe.add_argument("--json", action="store_true", help="print it as one JSON object")
    observations = command("observations", "Print a file's observations as CSV, one row a value.")
    observations.add_argument("file", metavar="FILE", help="a table, NetCDF, or a provider's own file")
    observations.add_argument("--variables", nargs="+", metavar="NAME", help="those to read (default: all)")
    _add_reading(observations)
    _add_smoothing(command("smooth", "Smooth one column of a CSV series, and fill its gaps."))
    plot = command("plot", "Draw a one-page overview of a result or a sweep.")
    plot.add_argument("result", metavar="RESULT.nc")
    plot.add_argument("-o", "--output", metavar="FIGURE.png", help="or .pdf or .svg; default: the result's name, here")
    plot.add_argument("--field", metavar="NAME", help="default: the first that is observed")
    plot.add_argument("--overwrite", action="store_true", help="replace the figure")
    check = command("check", "Validate an experiment, try its model, and estimate its time and memory.")
    _add_experiment(check)
    check.add_argument("--members", type=int, default=4, metavar="N", help="how many members of the prior to try (4)")
    check.add_argument("--no-differences", action="store_true", help="don't measure the noise and the linear steps")
    init = command("init", "List the shipped experiments, cluster files and notebooks, or copy one here to edit.")
    init.add_argument("name", nargs="?", metavar="NAME")
    return parser
