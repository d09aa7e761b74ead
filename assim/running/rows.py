"""Rows of state vectors, kept in memory or streamed to a scratch file."""

import uuid
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from assim.state.layout import Field
from assim.support.arrays import Array
from assim.support.output import sync, writing

_CHUNK_BYTES = 2**24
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


class Rows:
    """A table (rows, n) that is filled in any order. With a `path`, none of it stays in memory."""

    def __init__(self, count: int, size: int, dtype: np.dtype[Any], path: Path | None) -> None:
        self.count, self.size, self.dtype, self.path = count, size, dtype, path
        self.values = np.zeros((0 if path else count, size), dtype)
        self.parts: dict[int, tuple[str, int]] = {}  # for each row that is in a `Part`, its name and the row in it
        if path:
            with writing(path.parent):
                path.touch()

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
        assert self.path
        rows = np.empty((count, self.size), self.dtype)
        for number, row in enumerate(rows, start):
            name, place = self.parts.get(number, ("", number))
            with (self.path.parent / PARTS / name if name else self.path).open("rb") as file:
                file.seek(place * row.nbytes)
                if file.readinto(row.data) < row.nbytes:
                    raise OSError(f"{file.name} is cut short")
        return field.unpack(rows)

    def field(self, field: Field) -> Any:
        """One field (rows, *shape): a NumPy array, or a Dask array that reads a few rows at a time."""
        if self.path is None:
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
