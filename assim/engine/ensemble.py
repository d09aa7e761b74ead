"""An ensemble (N, n) on an engine: in blocks of members for the model, in tiles of the state for updates."""

import operator
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from assim.engine.base import Engine, Handle
from assim.linalg.transform import Transform
from assim.problem.bounds import Bounds
from assim.state.member_files import MemberFiles
from assim.support.arrays import Array, plain

_DOWNLOAD_VALUES = 2**21
_ONE_TASK_VALUES = 2**16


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

    @property
    def small(self) -> bool:
        """Whether a pass over all of it takes less time than scheduling a second task."""
        return self.members * self.size < _ONE_TASK_VALUES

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
            if len(rows) <= height or not engine.workers:
                yield engine.fetch([block])[0]
                continue
            for start in range(0, len(rows), height):
                yield engine.fetch([engine.submit(operator.getitem, block, slice(start, start + height), lane=lane)])[0]


@dataclass(frozen=True)
class Tiles(_Parts):
    """Each part holds all members of some elements of the state."""

    known: list[Handle] | None = None  # each part's moments, where making it gave them

    @property
    def columns(self) -> list[range]:
        return self.engine.split(self.size)

    def blocks(self) -> Blocks:
        return Blocks(self.engine, self.members, self.size, self._recut(axis=0))

    def moment_parts(self) -> list[Handle]:
        """The mean and the standard deviation (2, columns) of each tile."""
        return self.known or [self.engine.derive(0, _moments, part) for part in self.parts]

    def within(self, bounds: Bounds | None) -> "Tiles":
        if bounds is None:
            return self
        values, tiles = self.members * self.size, enumerate(zip(self.parts, self.columns, strict=True))
        parts = [self.engine.derive(values, bounds.clip, part, columns, lane=lane) for lane, (part, columns) in tiles]
        return Tiles(self.engine, self.members, self.size, parts)

    def transformed(self, transform: Transform) -> "Tiles":
        return self.before_and_after(transform)[1]

    def before_and_after(self, transform: Transform, in_place: bool = False) -> tuple["Tiles", "Tiles"]:
        """This ensemble and the transformed one, with the moments of both. `in_place` spoils this one's members."""
        engine, values = self.engine, self.members * self.size
        tasks = [
            engine.derive(values, _update, part, transform, in_place, lane=lane) for lane, part in enumerate(self.parts)
        ]
        before, after, parts = (
            [engine.derive(0, operator.getitem, task, index) for task in tasks] for index in range(3)
        )
        return Tiles(engine, self.members, self.size, self.parts, before), Tiles(
            engine, self.members, self.size, parts, after
        )


def moments(*ensembles: Tiles) -> list[Array]:
    """The mean and standard deviation (2, n) of each ensemble, in one round trip."""
    engine = ensembles[0].engine
    own = [tiles.moment_parts() for tiles in ensembles]
    by_lane = [list(parts) for parts in zip(*own, strict=True)]
    if ensembles[0].small:
        fetched = engine.fetch([engine.submit(list, by_lane)])[0]
    else:
        fetched = engine.fetch([engine.submit(list, parts, lane=lane) for lane, parts in enumerate(by_lane)])
    return fetched[0] if len(fetched) == 1 else [np.hstack(parts) for parts in zip(*fetched, strict=True)]


def _update(tile: Array, transform: Transform, in_place: bool) -> tuple[Array, Array, Array]:
    """The moments before and after, and the recombined members."""
    from assim.linalg.member_loops import recombine

    tile, left = plain(tile), plain(transform.left, tile.dtype)
    right = left[:0] if transform.right is None else plain(transform.right, tile.dtype)
    updated = tile if in_place else np.empty_like(tile)
    before, after = recombine(tile, left, right, updated)
    return before, after, updated


def _moments(tile: Array) -> Array:
    from assim.linalg import member_loops

    return member_loops.moments(plain(tile))
