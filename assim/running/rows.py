"""Rows of state vectors, kept in memory or streamed to a scratch file."""

from pathlib import Path
from typing import Any

import numpy as np

from assim.state.layout import Field
from assim.support.arrays import Array
from assim.support.output import writing

_CHUNK_BYTES = 2**24


class Rows:
    """A table (rows, n) that is filled in any order. With a `path`, none of it stays in memory."""

    def __init__(self, count: int, size: int, dtype: np.dtype[Any], path: Path | None) -> None:
        self.count, self.size, self.dtype, self.path = count, size, dtype, path
        self.values = np.zeros((0 if path else count, size), dtype)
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

    def _read(self, field: Field, start: int, count: int) -> Array:
        assert self.path
        offset = start * self.size * self.dtype.itemsize
        return field.unpack(np.fromfile(self.path, self.dtype, count * self.size, offset=offset).reshape(count, -1))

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
