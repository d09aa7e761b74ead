"""`assim status`: where a submitted run stands, from its folder and one query of the queue."""

import json
import os
import re
import time
from contextlib import suppress
from typing import Any, NamedTuple

from assim.cluster.queues import ALIVE, Job, State
from assim.errors import RunError
from assim.experiment.run_folder import RunFolder
from assim.support.output import MANIFEST
from assim.support.text import read_json

_LOG_BYTES = 2**16
_LOG_LINES = 10
_PROGRESS = re.compile(r"\S.*?: (\d+) of (\d+) after \d+ s ?(.*)")
_RESUME = "Submit again to go on."


class Standing(NamedTuple):
    status: str
    job: Job | None
    message: str = ""


def status(run: RunFolder) -> dict[str, Any]:
    try:
        now = standing(run)
    except RunError as error:
        now = Standing("unknown", next(iter(run.jobs()), None), f"The queue does not answer. {error}")
    driver, lines = run.driver(), _log_lines(run)
    figures: dict[str, Any] = {"status": now.status}
    figures |= {"message": now.message} if now.message else {}
    figures |= {"job": now.job.number} if now.job else {}
    figures |= _progress(run, _log_lines(run, driver.log_start) if driver else lines, now.status)
    if driver and now.status == "running" and now.job == driver.job:
        figures["workers"] = sum(holdings.connected for holdings in run.holdings())
        figures["workers_asked"] = run.cluster.workers
        figures["walltime_left"] = max(0, round(driver.deadline - time.time()))
    if driver:
        figures["resubmissions"] = driver.resubmissions
    return figures | {"output": str(run.output), "log": str(run.log), "log_end": lines[-_LOG_LINES:]}


def standing(run: RunFolder) -> Standing:
    """The queue is asked only if the folder does not settle it."""
    if (settled := _settled(run)) and settled.status == "cancelled":  # The mark is set before the jobs are ended.
        alive = any(state in ALIVE for state in run.queue.states(run.jobs()).values())
        return settled._replace(message="Jobs are still in the queue, so cancel again.") if alive else settled
    if settled:
        return settled
    states = run.queue.states(run.jobs())
    # A job may have ended, and have said how, while the queue was asked.
    return _settled(run) or _from_queue(run, states)


def _settled(run: RunFolder) -> Standing | None:
    driver, job = run.driver(), next(iter(run.jobs()), None)
    if run.has_new_result() or (driver and driver.state == "finished"):
        return Standing("finished", job)
    if run.cancelled:
        return Standing("cancelled", job, _RESUME)
    if driver and driver.state == "failed":
        return Standing("failed", job, driver.message)
    if driver and driver.state == "stopped":
        return Standing("stopped", job, f"{driver.message} {_RESUME}".strip())
    return None if job else Standing("failed", None, "The queue did not take the job.")


def _from_queue(run: RunFolder, states: dict[Job, State]) -> Standing:
    driver, (job, state) = run.driver(), next(iter(states.items()))
    if state in ALIVE and not (driver and driver.state == "paused"):
        stopping = state == "running" and driver and driver.state == "signalled"
        return Standing(state, job, "It has been asked to stop." if stopping else "")
    if driver and driver.was_stopped(state):
        return Standing("stopped", job, _RESUME)
    if not driver:
        return _without_record(run, job, state)
    if later := [other for other in list(states)[1:] if states[other] in ALIVE]:
        return Standing(states[later[0]], later[0])
    if state in ALIVE:
        return Standing(state, job)
    if driver.state == "paused":
        return Standing("stopped", job, f"The job that was to follow has gone. {_RESUME}")
    return Standing("failed", job, f"The job was killed. {_RESUME}")


def _without_record(run: RunFolder, job: Job, state: State) -> Standing:
    """The job ended before it began to work, or is of a release whose jobs wrote only their log."""
    submitted, lines = run.submitted(), _log_lines(run)
    if submitted and submitted.jobs is None and lines:
        with suppress(ValueError, KeyError, TypeError):
            summary = json.loads(lines[-1])
            if summary["status"] == "stopped":
                return Standing("stopped", job, _RESUME)
            return Standing("failed", job, summary["error"]) if "error" in summary else Standing("finished", job)
    if state == "cancelled":
        return Standing("cancelled", job, _RESUME)
    return Standing("failed", job, "The job ended without a word. It was killed or removed, or its set-up failed.")


def _log_lines(run: RunFolder, start: int = 0) -> list[str]:
    try:
        with run.log.open("rb") as log:
            log.seek(max(start, log.seek(0, os.SEEK_END) - _LOG_BYTES))
            return [line for line in log.read().decode(errors="replace").splitlines() if line.strip()]
    except OSError:
        return []


def _progress(run: RunFolder, lines: list[str], status: str) -> dict[str, Any]:
    """The checkpoint's step, or the log's while that is ahead and is not lost."""
    saved: dict[str, Any] = {}
    with suppress(OSError, ValueError, TypeError):
        saved = dict(read_json(run.checkpoints / MANIFEST))
    step, steps, note = saved.get("done", run.finished_cases()), saved.get("total"), saved.get("note", "")
    if logged := next(filter(None, map(_PROGRESS.fullmatch, reversed(lines))), None):
        steps = int(logged[2])
        if int(logged[1]) == step or (int(logged[1]) > step and status in ("running", "finished")):
            step, note = int(logged[1]), logged[3]
    figures: dict[str, Any] = {"step": step} if step or steps else {}
    figures |= {"steps": steps} if steps else {}
    if cost := re.search(r"cost (-?[\d.]+(?:e[-+]?\d+)?)", note):
        figures["cost"] = float(cost[1])
    if status != "finished" and steps and saved.get("done") and "seconds" in saved:
        figures["seconds_left"] = round(saved["seconds"] / saved["done"] * (steps - step))
    return figures
