"""`assim cancel`: ending all that a submitted run has in the queue."""

import time
from typing import Any

from assim.cluster.queues import ALIVE, Job
from assim.errors import RunError
from assim.experiment.run_folder import RunFolder
from assim.support.output import MANIFEST

_WAIT_SECONDS = 120.0  # Queues kill a job within about a minute.
_POLL_SECONDS = 2.0


def cancel(run: RunFolder) -> dict[str, Any]:
    """It waits for the driver's end, so that the run can be submitted again at once."""
    driver = run.driver()
    finished = run.has_new_result() or bool(driver and driver.state == "finished")
    run.mark_cancelled()  # First: a job that starts after this does nothing, whatever the queue does.
    try:
        ended = _end_drivers(run)
        released = run.release_holdings()
    except RunError as error:
        raise RunError(f"Some jobs may still be in the queue, so cancel again. {error}") from None
    figures = {"status": "finished" if finished or run.has_new_result() else "cancelled", "output": str(run.output)}
    figures |= {"checkpoint": str(run.checkpoints)} if (run.checkpoints / MANIFEST).exists() else {}
    if not ended:
        return figures | {"note": "The queue has not yet ended the driver's job. Cancel again once it has."}
    return figures if released else figures | {"note": "Another run is writing this output, and keeps its workers."}


def _end_drivers(run: RunFolder) -> bool:
    deadline, cancelled = time.monotonic() + _WAIT_SECONDS, set[Job]()
    while True:
        jobs = run.jobs()  # Read each time, since a driver may just have queued its successor.
        run.queue.cancel([job for job in reversed(jobs) if job not in cancelled])
        cancelled.update(jobs)
        if not any(state in ALIVE for state in run.queue.states(jobs).values()) and jobs == run.jobs():
            return True
        if time.monotonic() > deadline:
            return False
        time.sleep(_POLL_SECONDS)
