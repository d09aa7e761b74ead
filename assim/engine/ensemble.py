"""An ensemble (N, n) on an engine: in blocks of members for the model, in tiles of the state for updates."""

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from assim.arrays import Array
from assim.core.bounds import Bounds
from assim.core.member_files import MemberFiles
from assim.engine.base import Engine, Handle
from assim.linalg.transform import Transform

_CACHE_VALUES = 2**16
_DOWNLOAD_VALUES = 2**21


def as_slice(part: range) -> slice:
    return slice(part.start, part.stop)


def _piece(part: Array, key: Any) -> Array:
    """A copy, since a view would keep the whole part in memory."""
    return part[key].copy()


@dataclass(frozen=True)
class _Parts:
    engine: Engine
    members: int
    size: int
    parts: list[Handle]

    def _recut(self, axis: int) -> list[Handle]:
        """The same numbers, cut along `axis` instead of the other one."""
        engine, values = self.engine, self.members * self.size
        if engine.lanes == 1:
            return self.parts
        recut = []
        for lane, cut in enumerate(engine.split(self.size if axis else self.members)):
            key = (slice(None), as_slice(cut)) if axis else as_slice(cut)
            pieces = [engine.derive(values, _piece, part, key, lane=source) for source, part in enumerate(self.parts)]
            # Joining is left to the task that needs the result, which saves keeping a copy.
            recut.append(engine.derive(0, np.concatenate, pieces, 1 - axis, lane=lane))
        return recut


class Blocks(_Parts):
    """Each part holds whole members."""

    @classmethod
    def of(cls, engine: Engine, members: Array | MemberFiles) -> "Blocks":
        """Members in files are read by the workers."""
        rows = engine.split(len(members))
        parts = [engine.submit(np.asarray, members[as_slice(part)], lane=lane) for lane, part in enumerate(rows)]
        return cls(engine, len(members), members.shape[1], parts)

    @property
    def rows(self) -> list[range]:
        return self.engine.split(self.members)

    def tiles(self) -> "Tiles":
        return Tiles(self.engine, self.members, self.size, self._recut(axis=1))

    def download(self) -> Iterator[Array]:
        """The members, a few at a time."""
        engine, height = self.engine, max(1, _DOWNLOAD_VALUES // self.size)
        for lane, (part, rows) in enumerate(zip(self.parts, self.rows, strict=True)):
            block = engine.submit(np.asarray, part, lane=lane)
            if len(rows) <= height:
                yield engine.fetch([block])[0]
                continue
            for start in range(0, len(rows), height):
                yield engine.fetch([engine.submit(operator.getitem, block, slice(start, start + height), lane=lane)])[0]


class Tiles(_Parts):
    """Each part holds all members of some elements of the state."""

    @property
    def columns(self) -> list[range]:
        return self.engine.split(self.size)

    def blocks(self) -> Blocks:
        return Blocks(self.engine, self.members, self.size, self._recut(axis=0))

    def map(self, function: Callable[..., Array], *args: Any) -> "Tiles":
        """`function(tile, *args)` for each tile. An argument that is `Tiles` gives its own tile."""
        parts = []
        for lane, part in enumerate(self.parts):
            own = (arg.parts[lane] if isinstance(arg, Tiles) else arg for arg in args)
            parts.append(self.engine.derive(self.members * self.size, function, part, *own, lane=lane))
        return Tiles(self.engine, self.members, self.size, parts)

    def within(self, bounds: Bounds | None) -> "Tiles":
        if bounds is None:
            return self
        values, tiles = self.members * self.size, enumerate(zip(self.parts, self.columns, strict=True))
        parts = [self.engine.derive(values, bounds.clip, part, columns, lane=lane) for lane, (part, columns) in tiles]
        return Tiles(self.engine, self.members, self.size, parts)

    def transformed(self, transform: Transform, inflation: float = 1.0) -> "Tiles":
        return self.map(update, transform, inflation)


def moments(*ensembles: Tiles) -> list[Array]:
    """The mean and standard deviation (2, n) of each ensemble, in one round trip."""
    engine = ensembles[0].engine
    by_tile = zip(*(ensemble.parts for ensemble in ensembles), strict=True)
    fetched = engine.fetch([engine.submit(_moments, list(tiles), lane=lane) for lane, tiles in enumerate(by_tile)])
    return list(np.concatenate(fetched, axis=-1))


def cache_sized(tile: Array) -> Iterator[slice]:
    """Groups of columns small enough that temporaries stay in the processor's cache."""
    width = max(16, _CACHE_VALUES // len(tile))
    return (slice(start, start + width) for start in range(0, tile.shape[1], width))


def update(tile: Array, transform: Transform, inflation: float) -> Array:
    """Recombine the members, then scale their anomalies by `inflation`."""
    updated = np.empty_like(tile)
    for columns in cache_sized(tile):
        mean = tile[:, columns].mean(axis=0)
        anomalies = tile[:, columns] - mean
        anomalies += transform.increment(anomalies)
        if inflation != 1:
            mean = mean - (inflation - 1) * anomalies.mean(axis=0)
            anomalies *= inflation
        np.add(anomalies, mean, out=updated[:, columns])
    return updated


def _moments(tiles: list[Array]) -> Array:
    result = np.empty((len(tiles), 2, tiles[0].shape[1]))
    for (mean, std), tile in zip(result, tiles, strict=True):
        for columns in cache_sized(tile):
            mean[columns] = tile[:, columns].sum(axis=0, dtype=float) / len(tile)
            anomalies = tile[:, columns] - mean[columns]
            std[columns] = np.sqrt(np.einsum("ij,ij->j", anomalies, anomalies) / (len(tile) - 1))
    return result
