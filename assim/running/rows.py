"""Rows of state vectors, kept in memory or streamed to a scratch file."""

import uuid
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from assim.state.layout import Field
from assim.support.arrays import Array
from assim.support.output import sync, writing

_CHUNK_BYTES = 2**22
PARTS = "parts"  # the folder, beside the scratch files


class Part(NamedTuple):
    """Rows that a worker wrote. Each has a file of its own, since not every shared disk lets two write into one."""

    name: str
    height: int


def write_part(folder: Path, rows: Array, dtype: np.dtype[Any]) -> Part:
    """Under a new name, so that a task that runs twice, or too late, harms nothing."""
    path = folder / PARTS / uuid.uuid4().hex
    with writing(folder):
        with path.open("wb") as file:
            for row in rows:
                file.write(np.ascontiguousarray(row, dtype).data)
        sync(path)
    return Part(path.name, len(rows))


def read_into(values: Array, path: Path, start: int) -> None:
    """From a file of plain numbers, from the one with the number `start` on."""
    with path.open("rb", buffering=0) as file:
        file.seek(start * values.itemsize)
        waiting = values.data.cast("B")
        while waiting and (count := file.readinto(waiting)):
            waiting = waiting[count:]
    if waiting:
        raise OSError(f"{path} is cut short")


class Source(ABC):
    """Rows of states that lie on a disk in some other form, until the result is written."""

    count: int

    @property
    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def read(self, row: int, span: slice) -> Array:
        """These elements of one row."""

    def __iter__(self) -> Iterator[Array]:
        return (self.read(row, slice(0, self.size))[None] for row in range(self.count))


class Rows:
    """A table (rows, n) that is filled in any order. With a `path`, none of it stays in memory."""

    def __init__(self, count: int, size: int, dtype: np.dtype[Any], path: Path | None) -> None:
        self.count, self.size, self.dtype, self.path = count, size, dtype, path
        self.values = np.zeros((0 if path else count, size), dtype)
        self.source: Source | None = None
        self.parts: dict[int, tuple[str, int]] = {}  # for each row that is in a `Part`, its name and the row in it
        if path:
            with writing(path.parent):
                path.touch()

    @classmethod
    def from_source(cls, source: Source, dtype: np.dtype[Any]) -> "Rows":
        rows = cls(0, source.size, dtype, None)
        rows.count, rows.source = source.count, source
        return rows

    def put(self, start: int, rows: Array) -> None:
        """All rows at once are kept as they are, with no copy."""
        if self.path is None and rows.shape == self.values.shape and rows.dtype == self.dtype:
            self.values = rows
            return
        if self.path is None:
            self.values[start : start + len(rows)] = rows
            return
        with writing(self.path.parent), self.path.open("rb+") as file:
            file.seek(start * self.size * self.dtype.itemsize)
            file.write(np.ascontiguousarray(rows, self.dtype).data)
        for row in range(start, start + len(rows)):
            self.parts.pop(row, None)

    def adopt(self, start: int, part: Part) -> None:
        self.parts |= {start + row: (part.name, row) for row in range(part.height)}

    def _read(self, field: Field, start: int, count: int) -> Array:
        length = field.span.stop - field.span.start
        rows = [self._read_row(number, field.span)[None] for number in range(start, start + count)]
        return replace(field, span=slice(0, length)).unpack(rows[0] if count == 1 else np.vstack(rows))

    def _read_row(self, number: int, span: slice) -> Array:
        if self.source:
            return self.source.read(number, span)
        assert self.path
        (name, place), row = self.parts.get(number, ("", number)), np.empty(span.stop - span.start, self.dtype)
        read_into(row, self.path.parent / PARTS / name if name else self.path, place * self.size + span.start)
        return row

    def field(self, field: Field) -> Any:
        """One field (rows, *shape): a NumPy array, or a Dask array that reads a few rows at a time."""
        if self.path is None and self.source is None:
            return field.unpack(self.values)
        import dask
        import dask.array

        height = max(1, _CHUNK_BYTES // (self.size * self.dtype.itemsize))
        chunks = []
        for start in range(0, self.count, height):
            count = min(height, self.count - start)
            read = dask.delayed(self._read, traverse=False)(dask.delayed(field, traverse=False), start, count)
            chunks.append(dask.array.from_delayed(read, (count, *field.shape), self.dtype))
        return dask.array.concatenate(chunks)
