"""A driver's keys and worker jobs, written down so that another process can release them if it is killed."""

import shutil
import tempfile
from collections.abc import Iterable
from pathlib import Path

from assim.cluster.queues import QUEUES, Job
from assim.cluster.records import Record


class _Workers(Record):
    kind = "workers"

    output: str
    scheduler: str
    jobs: list[Job]
    connected: int


class Holdings:
    """The private folder `keys`, and beside it the list of jobs."""

    def __init__(self, keys: Path, record: _Workers) -> None:
        self.keys, self._record, self._path = keys, record, keys.with_suffix(".json")

    @classmethod
    def begin(cls, folder: Path, output: str, scheduler: str) -> "Holdings":
        keys = Path(tempfile.mkdtemp(prefix="keys-", dir=folder))
        record = _Workers(output=output, scheduler=scheduler, jobs=[], connected=0)
        record.write(keys.with_suffix(".json"))
        return cls(keys, record)

    @classmethod
    def of(cls, folder: Path, output: str) -> list["Holdings"]:
        """Those of the drivers of that `output`, since outputs with one stem share a folder."""
        found = []
        for keys in {path.with_suffix("") for path in folder.glob("keys-*") if path.suffix in ("", ".json")}:
            unlisted = _Workers(output=output, scheduler="", jobs=[], connected=0)  # An older release left it.
            record = _Workers.read(keys.with_suffix(".json")) or unlisted
            if record.output == output:
                found.append(cls(keys, record))
        return found

    @property
    def connected(self) -> int:
        return self._record.connected

    def note(self, jobs: Iterable[Job], connected: int) -> None:
        record = self._record.model_copy(update={"jobs": list(jobs), "connected": connected})
        if record != self._record:
            self._record = record
            record.write(self._path)

    def remove_keys(self) -> None:
        shutil.rmtree(self.keys, ignore_errors=True)

    def release(self) -> None:
        """If the queue does not answer, the list stays for the next try. With no keys, those jobs end as they start."""
        self.remove_keys()
        if self._record.jobs:
            QUEUES[self._record.scheduler](self.keys.parent).cancel(self._record.jobs)
        self._path.unlink(missing_ok=True)
