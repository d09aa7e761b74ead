"""Submitting jobs, asking after them and cancelling them, in each queue's own words."""

import os
import re
import subprocess
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Literal, NamedTuple
from xml.etree import ElementTree

from assim.errors import RunError

_COMMAND_SECONDS = 120
_GONE = re.compile(r"invalid job id|unknown job|finished|already|do(es)? not exist|not found|no matching job", re.I)
_BUSY = re.compile(r"timed out|unable to contact|temporarily|try again|cannot connect|commlib|not responding", re.I)

# "lost" is ended by the queue itself: for its walltime, its node or another job. Only Slurm tells the three ends apart.
State = Literal["waiting", "running", "lost", "cancelled", "ended"]
ALIVE = ("waiting", "running")


class NoAnswer(RunError):
    """The queue is out of reach for now."""


class Job(NamedTuple):
    number: str
    task: int = 0  # in an array, counted from 1
    site: str = ""  # on a Slurm of several clusters, each of which has its own numbers


class Queue(ABC):
    """Its commands run in `folder`."""

    submit_command: str
    status_command: str
    cancel_command: str
    job_variable: str
    task_variable: str

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def submit(self, script: str, tasks: int = 0, after: Job | None = None) -> list[Job]:
        """One job, or those of a script that is an array of `tasks`. It waits for the end of the job `after`."""
        # The script goes in on standard input, which is the only way that LSF reads directives.
        done = self._run([self.submit_command, *(self._after(after) if after else [])], script)
        if done.returncode:
            reason = (done.stderr or done.stdout).strip()
            raise (NoAnswer if _BUSY.search(reason) else RunError)(f"'{self.submit_command}' refused the job: {reason}")
        reply = done.stdout.strip().rpartition("\n")[2]
        if not (number := re.search(r"\d+", reply)):
            raise RunError(f"'{self.submit_command}' gave no job id: {done.stdout.strip()}")
        site = re.search(r"(?: on cluster |^\d+;)(\S+)", reply)
        return [Job(number[0], task, site[1] if site else "") for task in range(1, tasks + 1) or [0]]

    def states(self, jobs: Collection[Job]) -> dict[Job, State]:
        """From one query. A queue that does not answer raises, and is never taken to be empty."""
        found: dict[Job, State] = {}
        for site, own in _by_site(jobs):
            reply = self._ask([self.status_command, *_at(site), *self._query(own)])
            found |= {Job(number, int(task or 0), site): state for number, task, state in self._listed(reply)}
        return {job: found.get(job, "ended") for job in jobs}

    def cancel(self, jobs: Collection[Job]) -> None:
        """Some may have ended."""
        for site, own in _by_site(jobs):
            self._ask([self.cancel_command, *_at(site), *map(self._name, own)])

    def this_job(self) -> str:
        """The number of the job that this process runs in."""
        return os.environ.get(self.job_variable, "").partition(".")[0]

    def _run(self, command: list[str], text: str = "") -> "subprocess.CompletedProcess[str]":
        try:
            return subprocess.run(
                command, cwd=self._folder, input=text, capture_output=True, text=True, timeout=_COMMAND_SECONDS
            )
        except FileNotFoundError:
            raise RunError(f"'{command[0]}' was not found. Run this where the queue's commands are.") from None
        except subprocess.TimeoutExpired:
            raise NoAnswer(f"'{command[0]}' did not answer in {_COMMAND_SECONDS} seconds.") from None
        except OSError as error:
            raise RunError(f"'{command[0]}' failed: {error}") from None

    def _ask(self, command: list[str]) -> str:
        """The reply. That the queue has forgotten some of the jobs is no failure."""
        done = self._run(command)
        complaint = (done.stderr or done.stdout).strip()
        if done.returncode and (_BUSY.search(complaint) or not _GONE.search(complaint)):
            raise NoAnswer(f"'{command[0]}' failed: {complaint or f'status {done.returncode}'}")
        return done.stdout

    def _name(self, job: Job) -> str:
        return f"{job.number}[{job.task}]" if job.task else job.number

    @abstractmethod
    def _after(self, job: Job) -> list[str]: ...

    @abstractmethod
    def _query(self, jobs: Sequence[Job]) -> list[str]: ...

    @abstractmethod
    def _listed(self, reply: str) -> Iterator[tuple[str, str, State]]:
        """Each job's number, task and state."""


def _by_site(jobs: Collection[Job]) -> list[tuple[str, list[Job]]]:
    return [(site, [job for job in jobs if job.site == site]) for site in sorted({job.site for job in jobs})]


def _at(site: str) -> list[str]:
    return [f"--clusters={site}"] if site else []


def _numbers(jobs: Sequence[Job]) -> list[str]:
    return sorted({job.number for job in jobs})


_SLURM_STATES: dict[str, State] = {
    **dict.fromkeys(("PD", "RQ", "RH", "RF", "RD"), "waiting"),
    **dict.fromkeys(("TO", "NF", "PR", "BF"), "lost"),
    **dict.fromkeys(("CD", "F", "OOM", "DL", "RV", "SE"), "ended"),
    "CA": "cancelled",
}


class _Slurm(Queue):
    submit_command, status_command, cancel_command = "sbatch", "squeue", "scancel"
    job_variable, task_variable = "SLURM_JOB_ID", "SLURM_ARRAY_TASK_ID"

    def _name(self, job: Job) -> str:
        return f"{job.number}_{job.task}" if job.task else job.number

    def _after(self, job: Job) -> list[str]:
        return [f"--dependency=afterany:{job.number}", *_at(job.site)]

    def _query(self, jobs: Sequence[Job]) -> list[str]:
        return ["--noheader", "--array", "--states=all", "--format=%i %t", f"--jobs={','.join(_numbers(jobs))}"]

    def _listed(self, reply: str) -> Iterator[tuple[str, str, State]]:
        for number, task, code in re.findall(r"^ *(\d+)(?:_(\d+))? +(\w+)", reply, re.M):
            yield number, task, _SLURM_STATES.get(code, "running")


class _PBS(Queue):
    submit_command, status_command, cancel_command = "qsub", "qstat", "qdel"
    job_variable, task_variable = "PBS_JOBID", "PBS_ARRAY_INDEX"

    def _after(self, job: Job) -> list[str]:
        return ["-W", f"depend=afterany:{job.number}"]

    def _query(self, jobs: Sequence[Job]) -> list[str]:
        return ["-t", *sorted({f"{job.number}[]" if job.task else job.number for job in jobs})]

    def _listed(self, reply: str) -> Iterator[tuple[str, str, State]]:
        for number, task, code in re.findall(r"^(\d+)(?:\[(\d+)\])?(?:[.*]\S*)? .* ([A-Z]) +\S+ *$", reply, re.M):
            yield number, task, "waiting" if code in "QHWT" else "ended" if code in "CFX" else "running"


class _LSF(Queue):
    submit_command, status_command, cancel_command = "bsub", "bjobs", "bkill"
    job_variable, task_variable = "LSB_JOBID", "LSB_JOBINDEX"

    def _after(self, job: Job) -> list[str]:
        return ["-w", f"ended({job.number})"]

    def _query(self, jobs: Sequence[Job]) -> list[str]:
        return ["-noheader", "-o", "jobid jobindex stat", *_numbers(jobs)]

    def _listed(self, reply: str) -> Iterator[tuple[str, str, State]]:
        for number, task, code in re.findall(r"^(\d+) +(\d*)-? +(\w+)", reply, re.M):
            ended = code in ("DONE", "EXIT", "ZOMBI")
            yield number, task, "waiting" if code in ("PEND", "PSUSP", "WAIT") else "ended" if ended else "running"


class _GridEngine(Queue):
    submit_command, status_command, cancel_command = "qsub", "qstat", "qdel"
    job_variable, task_variable = "JOB_ID", "SGE_TASK_ID"

    def _name(self, job: Job) -> str:
        return f"{job.number}.{job.task}" if job.task else job.number

    def _after(self, job: Job) -> list[str]:
        return ["-hold_jid", job.number]

    def _query(self, jobs: Sequence[Job]) -> list[str]:
        return ["-g", "d", "-xml"]  # all of the user's, since it gives no state for a job that is asked for by number

    def _listed(self, reply: str) -> Iterator[tuple[str, str, State]]:
        try:
            listing = ElementTree.fromstring(reply)
        except ElementTree.ParseError:
            raise NoAnswer(f"'qstat' gave no list of jobs: {reply.strip()[:200]}") from None
        if listing.tag != "job_info":
            raise NoAnswer(f"'qstat' gave no list of jobs: {' '.join(''.join(listing.itertext()).split())}")
        for job in listing.iter("job_list"):
            code = job.findtext("state", "")  # With an E it stays in the queue, but never starts.
            state: State = "ended" if "E" in code else "waiting" if "q" in code else "running"
            yield job.findtext("JB_job_number", ""), job.findtext("tasks", ""), state


QUEUES: dict[str, type[Queue]] = {"slurm": _Slurm, "pbs": _PBS, "lsf": _LSF, "sge": _GridEngine}
