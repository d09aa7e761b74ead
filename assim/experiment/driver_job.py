"""Inside a submitted job: working until its walltime, and handing over to the next job.

That job is queued from the start, to wait for this one's end. So it also follows a driver that is killed.
"""

import os
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import FrameType
from typing import Any

from assim.cluster import batch
from assim.cluster.queues import State
from assim.errors import ClusterError, RunError
from assim.experiment.run_folder import Driver, RunFolder
from assim.running.stopping import Stopped, listening

_MOST_IDLE_JOBS = 2  # One may have lost its node, or have had no workers.


class DriverJob:
    def __init__(self, output: Path) -> None:
        self._run = run = RunFolder(output)
        self._began = float(os.environ.get(batch.START_VARIABLE) or time.time())
        number = run.queue.this_job()
        self._job = next((job for job in run.jobs() if job.number == number), run.job_numbered(number))

    def perform(self, work: Callable[[], None], stop_after: float) -> str:
        """Do this job's part of the `work`. If it is not the one that finishes, it says "resubmitted" or "skipped"."""
        if not (record := self._admitted()):
            self._cancel_the_rest()
            with suppress(RunError):
                self._run.release_holdings()
            return "skipped"
        self._record = record
        self._note()
        try:
            with listening(self._began + stop_after - time.time(), self._signalled), self._alarms():
                self._queue_successor()
                work()
        except Stopped as stop:
            if self._record.state == "signalled":  # It may be a requeue, which needs the later jobs.
                raise
            return self._hand_over(stop)
        except Exception as error:
            if isinstance(error, ClusterError) and self._run.saved() != record.saved:
                return self._hand_over(error)  # Other nodes may do better.
            if self._record.state != "signalled":
                self._end("failed", str(error) or type(error).__name__)
            raise
        self._end("finished", "")
        return "finished"

    def _note(self, **changes: Any) -> None:
        self._record = self._record.model_copy(update=changes)
        with suppress(ClusterError):  # A full disk is for the run itself to report.
            self._run.write(self._record)

    def _end(self, state: str, message: str) -> None:
        self._note(state=state, message=message)
        self._cancel_the_rest()

    def _cancel_the_rest(self) -> None:
        jobs = self._run.jobs()
        with suppress(RunError):  # Then they end as they start.
            self._run.queue.cancel(jobs[jobs.index(self._job) + 1 :][::-1] if self._job in jobs else [])

    def _admitted(self) -> Driver | None:
        """This job's record, if it is to work."""
        run, last = self._run, self._run.driver()
        if run.cancelled or run.has_new_result():
            return None
        jobs, resubmissions, idle, successor = run.jobs(), 0, 0, None
        if last and last.job == self._job:  # It was requeued.
            resubmissions, idle, successor = last.resubmissions, last.idle, last.successor
        elif self._job in jobs[1:]:
            # With no record of the job before, that one was cancelled as it waited, or its set-up failed.
            if not last or jobs[1] != self._job or not self._goes_on(last):
                return None
            resubmissions, idle = last.resubmissions + 1, self._idle_jobs(last)
        elif last:  # Its script was submitted by hand.
            with suppress(RunError):
                run.queue.cancel(jobs[:0:-1])
        return Driver(
            job=self._job,
            resubmissions=resubmissions,
            idle=idle,
            saved=run.saved(),
            log_start=run.log.stat().st_size if run.log.exists() else 0,
            deadline=self._began + run.cluster.driver_seconds,
            successor=successor,
        )

    def _goes_on(self, last: Driver) -> bool:
        if last.state not in ("running", "paused", "signalled"):
            return False
        ending: State = "ended"
        with suppress(RunError):
            ending = self._run.queue.states([last.job])[last.job]
        if last.was_stopped(ending):
            verdict = {"state": "stopped", "message": ""}
        elif not (verdict := self._reason_to_end(last)):
            return True
        self._run.write(last.model_copy(update=verdict))
        return False

    def _idle_jobs(self, ended: Driver) -> int:
        return ended.idle + 1 if self._run.saved() == ended.saved else 0

    def _reason_to_end(self, ended: Driver) -> dict[str, str]:
        """The last state and message, if no job should follow the one that has `ended`."""
        if self._idle_jobs(ended) >= _MOST_IDLE_JOBS:
            message = (
                f"{_MOST_IDLE_JOBS} jobs in a row saved no step. A step may be longer than driver_walltime, the driver "
                "may need more than driver_memory, or no workers came in time."
            )
            return {"state": "failed", "message": message}
        if ended.resubmissions >= (limit := self._run.cluster.resubmissions):
            return {"state": "stopped", "message": f"The run has used its resubmissions ({limit})."}
        return {}

    def _queue_successor(self) -> None:
        """Also behind the last job that may work, to release its workers and keys if it is killed."""
        run = self._run
        if run.cluster.layout != "queue" or not run.cluster.resubmissions or self._record.successor or run.cancelled:
            return
        try:
            self._note(successor=run.queue.submit(run.script.read_text(), after=self._job)[0])
        except (RunError, OSError) as error:
            print(f"assim: note: No job is queued to follow this one. {error}", file=sys.stderr)

    def _hand_over(self, cause: Stopped | ClusterError) -> str:
        if verdict := self._reason_to_end(self._record):
            self._end(**verdict)
            if verdict["state"] == "failed":
                raise RunError(verdict["message"]) from cause
            print(f"assim: {verdict['message']}", file=sys.stderr)
            raise cause
        self._queue_successor()  # The queue may not have answered at the start.
        if not (later := self._run.jobs()[1:]):
            self._end("stopped", "No job could be queued to follow the last one.")
            raise cause
        self._note(state="paused")
        print(f"assim: {str(cause).partition(' Go on with')[0]} Job {later[0].number} goes on.", file=sys.stderr)
        return "resubmitted"

    def _signalled(self) -> None:
        """Written at once, since SIGKILL may come before the step's end."""
        if self._record.state == "running":
            self._note(state="signalled")

    @contextmanager
    def _alarms(self) -> Iterator[None]:
        """Give up a step that would meet the walltime, while there is time to clean up."""

        def give_up(number: int, frame: FrameType | None) -> None:
            if self._record.state == "running":
                self._note(state="paused")  # The walltime's own SIGTERM is then no request to stop.
            raise Stopped("The walltime is near, so the step was given up.", signal.SIGTERM)

        handlers: dict[int, Any] = {signal.SIGALRM: give_up}
        if self._run.cluster.scheduler == "sge":  # Its notices, before it suspends and before it kills.
            handlers[signal.SIGUSR1] = lambda *_: None
            handlers[signal.SIGUSR2] = lambda *_: signal.raise_signal(signal.SIGTERM)
        before = {number: signal.signal(number, handler) for number, handler in handlers.items()}
        last_moment = self._record.deadline - batch.margin(self._run.cluster.driver_seconds) / 2
        signal.alarm(max(1, int(last_moment - time.time())))
        try:
            yield
        finally:
            signal.alarm(0)
            for number, handler in before.items():
                signal.signal(number, handler or signal.SIG_DFL)
