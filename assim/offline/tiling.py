"""A state's columns cut into tiles of whole sites, and an ensemble that lies in a file for each tile."""

import uuid
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from assim.localization.tapers import Taper
from assim.problem.system import System
from assim.problem.transforms import Transforms
from assim.running.rows import Source, read_into
from assim.support.arrays import Array
from assim.support.output import writing

TILE_BYTES = 2**25
_AT_ONCE = 2**20  # columns
_SAMPLES_A_TILE = 256


@dataclass(frozen=True)
class Tiling:
    order: Array  # the columns, tile by tile, and rising within each
    edges: list[int]  # of the tiles, in that order

    @classmethod
    def of(cls, system: System, taper: Taper | None, members: int) -> "Tiling":
        """Tiles are bands along the first horizontal axis, with edges from a sample of the columns."""
        layout = system.layout
        count, kind = (
            -(-members * system.background.nbytes // TILE_BYTES),
            np.int32 if layout.size < 2**31 else np.int64,
        )
        if taper is None:
            return cls(
                np.arange(layout.size, dtype=kind),
                np.unique(np.linspace(0, layout.size, count + 1, dtype=int)).tolist(),
            )

        def along(elements: Array) -> Array:
            return np.nan_to_num(taper.frame.of_cells(layout.cells_at(elements))[:, 0], nan=np.inf)

        sample = np.sort(along(np.linspace(0, layout.size - 1, count * _SAMPLES_A_TILE, dtype=int)))
        limits, tiles = np.unique(sample[_SAMPLES_A_TILE::_SAMPLES_A_TILE]), [list[Array]() for _ in range(count)]
        for start in range(0, layout.size, _AT_ONCE):
            elements = np.arange(start, min(start + _AT_ONCE, layout.size), dtype=kind)
            labels = np.searchsorted(limits, along(elements), "right").astype(np.min_scalar_type(count))
            ends = np.cumsum(np.bincount(labels, minlength=count))
            for tile, own in zip(tiles, np.split(elements[np.argsort(labels, kind="stable")], ends[:-1]), strict=True):
                tile.append(own)
        edges, width = [0], 2 * -(-layout.size // count)
        for length in (sum(map(len, tile)) for tile in tiles):  # A band that is too large is cut through its sites.
            edges += [*range(edges[-1] + width, edges[-1] + length, width), edges[-1] + length] if length else []
        return cls(np.concatenate([own for tile in tiles for own in tile]), edges)

    def __len__(self) -> int:
        return len(self.edges) - 1

    def columns(self, tile: int) -> Array:
        return self.order[self.edges[tile] : self.edges[tile + 1]]

    def write(self, path: Path, state: Array) -> None:
        """Its columns in this order."""
        _write(path, (state.take(self.columns(tile)) for tile in range(len(self))))


def _write(path: Path, arrays: Iterable[Array]) -> None:
    """A task may run twice, and no reader must meet half a file."""
    draft = path.with_name(uuid.uuid4().hex)
    with writing(path.parent):
        with draft.open("wb") as file:
            for array in arrays:
                file.write(array.data)
        draft.replace(path)


@dataclass(frozen=True)
class TileFiles(Source):
    """`count` members, and any further rows after them. With `transforms`, they are read in the model's units."""

    folder: Path
    tiling: Tiling
    count: int
    dtype: np.dtype[Any]
    transforms: Transforms | None = None

    @property
    def size(self) -> int:
        return len(self.tiling.order)

    @staticmethod
    def write(folder: Path, tile: int, rows: Iterable[Array]) -> None:
        _write(folder / str(tile), rows)

    def read(self, row: int, span: slice) -> Array:
        if self.transforms:
            return np.asarray(self.transforms.to_model(self._read(row, slice(0, self.size))[None])[0, span], self.dtype)
        return self._read(row, span)

    def _read(self, row: int, span: slice) -> Array:
        values = np.empty(span.stop - span.start, self.dtype)
        for tile in range(len(self.tiling)):
            columns = self.tiling.columns(tile)
            start, stop = np.searchsorted(columns, np.array([span.start, span.stop], columns.dtype))
            if start < stop:
                read_into(
                    own := np.empty(stop - start, self.dtype), self.folder / str(tile), row * len(columns) + start
                )
                values[np.subtract(columns[start:stop], span.start, dtype=np.intp)] = own
        return values
