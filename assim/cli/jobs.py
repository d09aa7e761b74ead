"""The commands that submit a batch job, ask after it and cancel it."""

import json
import os
import shlex
from argparse import Namespace
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING

from assim.cli.commands import load, output_name, swept
from assim.cli.printing import print_table, show
from assim.errors import InputError

if TYPE_CHECKING:
    from assim.experiment.run_folder import RunFolder


def submit(arguments: Namespace) -> None:
    from assim.experiment.plan import Plan
    from assim.experiment.submit import Submission
    from assim.running.job import Options

    experiment = load(arguments)
    if arguments.over or arguments.repeats is not None or experiment.sweep_table.over:
        plan = Plan(experiment, None, swept(arguments), arguments.repeats, None)
        command = ["sweep", *(f"--over={text}" for text in arguments.over), f"--repeats={plan.repeats}"]
        marks = plan.marks()
    else:
        command, marks = ["run"], experiment.marks()
    command.append(f"--checkpoint-every={Options(checkpoint_every=arguments.checkpoint_every).checkpoint_every:g}")
    suffix = "_sweep" if command[0] == "sweep" else ""
    output = Path(output_name(arguments, suffix)).expanduser().absolute()
    submission = Submission(experiment, arguments.cluster, output, command, marks, arguments.overwrite)
    if arguments.dry_run:
        scripts = submission.scripts()
        submission.check_files()
        if arguments.json:
            print(json.dumps(scripts))
        else:
            print("\n".join(scripts.values()), end="")
        return
    job, run, quoted = submission.send(), submission.run, shlex.quote(str(output))
    figures = {"status": "submitted", "job": job.number, "output": str(output), "folder": str(run.path)}
    figures["follow"] = f"tail -f {shlex.quote(str(run.log))}"
    show(arguments, figures | {"queue": f"assim status {quoted}", "cancel": f"assim cancel {quoted}"})


def as_driver_job(arguments: Namespace) -> None:
    """`run` or `sweep`, as a submitted script calls them."""
    from assim.experiment.driver_job import DriverJob

    ending = DriverJob(Path(arguments.output)).perform(lambda: arguments.command(arguments), arguments.stop_after)
    if ending == "resubmitted":
        show(arguments, {"status": ending})


def _run_folder(arguments: Namespace) -> "RunFolder":
    from assim.experiment.run_folder import RunFolder

    output = Path(arguments.output).expanduser().absolute()
    if os.path.isdir(output):  # noqa: PTH112 (It does not raise on a name that is too long.)
        raise InputError(f"{arguments.output} is a folder. Give the run's output, such as run.nc.")
    run = RunFolder(output)
    run.require_submitted()
    return run


def status(arguments: Namespace) -> None:
    from assim.experiment.status import status as look

    figures = look(_run_folder(arguments))
    if arguments.json:
        print(json.dumps(figures))
        return
    rows: dict[str, object] = {
        name: figures[name] for name in ("status", "message", "job", "step", "cost") if name in figures
    }
    if "steps" in figures:
        rows["step"] = f"{figures['step']} of {figures['steps']}"
    if "workers" in figures:
        rows["workers"] = f"{figures['workers']} of {figures['workers_asked']}"
    if "seconds_left" in figures:
        rows["time left"] = f"about {timedelta(seconds=figures['seconds_left'])}, if it takes all steps"
    if "walltime_left" in figures:
        rows["walltime left"] = timedelta(seconds=figures["walltime_left"])
    print_table(rows | {name: figures[name] for name in ("resubmissions", "log") if figures.get(name)})
    for line in figures["log_end"]:
        print(f"  {line}")


def cancel(arguments: Namespace) -> None:
    from assim.experiment.cancel import cancel as end

    show(arguments, end(_run_folder(arguments)))
