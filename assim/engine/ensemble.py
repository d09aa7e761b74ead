"""An ensemble (N, n) on an engine: in blocks of members for the model, in tiles of the state for updates."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from assim.engine.base import Engine, Handle
from assim.engine.exchange import as_slice, piece, recut
from assim.engine.held import Pieces
from assim.linalg.transform import Transform
from assim.problem.bounds import Bounds
from assim.state.member_files import MemberFiles
from assim.support.arrays import Array, plain

_ONE_TASK_VALUES = 2**16


@dataclass(frozen=True)
class _Parts:
    engine: Engine
    members: int
    size: int
    parts: list[Handle]

    @property
    def small(self) -> bool:
        """Whether a pass over all of it takes less time than scheduling a task for each part."""
        return self.members * self.size < _ONE_TASK_VALUES * min(max(self.engine.lanes // 2, 1), 16)

    @property
    def rows(self) -> list[range]:
        """Those of each block."""
        return self.engine.split(self.members)

    @property
    def columns(self) -> list[range]:
        """Those of each tile."""
        return self.engine.split(self.size)

    def _recut(self, axis: int) -> list[Handle]:
        """The same numbers, cut along `axis` instead of the other one."""
        if self.engine.lanes == 1:
            return self.parts
        before, after = (self.rows, self.columns) if axis else (self.columns, self.rows)
        return recut(self.engine, self.parts, before, after, axis)


class Blocks(_Parts):
    """Each part holds whole members."""

    @classmethod
    def of(cls, engine: Engine, members: Array | MemberFiles) -> "Blocks":
        """Members in files are read by the workers."""
        rows = engine.split(len(members))
        parts = [engine.submit(np.asarray, members[as_slice(part)], lane=lane) for lane, part in enumerate(rows)]
        return cls(engine, len(members), members.shape[1], parts)

    @classmethod
    def cut(cls, engine: Engine, matrix: Handle, members: int, size: int) -> "Blocks":
        """From a `matrix` that one worker holds."""
        if len(rows := engine.split(members)) == 1:
            return cls(engine, members, size, [matrix])
        return cls(engine, members, size, [engine.derive(members * size, piece, matrix, as_slice(own)) for own in rows])

    def whole(self) -> Handle:
        """All members, for one task."""
        return self.parts[0] if len(self.parts) == 1 else self.engine.derive(0, np.concatenate, self.parts)

    def mapped(self, function: Callable[..., Array], *args: Any) -> "Blocks":
        """With `function(*args, block)`, a cheap step, in place of each block."""
        engine, values = self.engine, self.members * self.size
        parts = [engine.derive(values, function, *args, part, lane=lane) for lane, part in enumerate(self.parts)]
        return Blocks(engine, self.members, self.size, parts)

    def tiles(self) -> "Tiles":
        return Tiles(self.engine, self.members, self.size, self._recut(axis=1))

    def counted(self) -> tuple[int, Pieces]:
        """As a result takes them."""
        return self.members, Pieces(self.engine, self.parts)


@dataclass(frozen=True)
class Tiles(_Parts):
    """Each part holds all members of some elements of the state."""

    known: list[Handle] | None = None  # each part's moments, where making it gave them

    def blocks(self) -> Blocks:
        return Blocks(self.engine, self.members, self.size, self._recut(axis=0))

    def moment_parts(self) -> list[Handle]:
        """The mean and the standard deviation (2, columns) of each tile."""
        return self.known or [self.engine.derive(0, moments_of, part) for part in self.parts]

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
            engine.derive(values, recombined, part, transform, in_place, lane=lane)
            for lane, part in enumerate(self.parts)
        ]
        before, after, parts = (
            [engine.derive(0, operator.getitem, task, index) for task in tasks] for index in range(3)
        )
        return Tiles(engine, self.members, self.size, self.parts, before), Tiles(
            engine, self.members, self.size, parts, after
        )


def moments(*ensembles: Tiles) -> Handle:
    """A list with the mean and the standard deviation (2, n) of each ensemble, on one worker."""
    engine = ensembles[0].engine
    by_lane = [list(parts) for parts in zip(*(tiles.moment_parts() for tiles in ensembles), strict=True)]
    if len(by_lane) == 1:
        return engine.submit(list, by_lane[0])
    if not ensembles[0].small:
        by_lane = [engine.submit(list, parts, lane=lane) for lane, parts in enumerate(by_lane)]
    return engine.submit(_side_by_side, by_lane, lane=-1)


def _side_by_side(by_lane: list[list[Array]]) -> list[Array]:
    return [np.hstack(parts) for parts in zip(*by_lane, strict=True)]


def recombined(tile: Array, transform: Transform, in_place: bool) -> tuple[Array, Array, Array]:
    """The moments before and after, and the recombined members."""
    from assim.linalg.member_loops import recombine

    tile, left = plain(tile), plain(transform.left, tile.dtype)
    right = left[:0] if transform.right is None else plain(transform.right, tile.dtype)
    updated = tile if in_place else np.empty_like(tile)
    before, after = recombine(tile, left, right, updated)
    return before, after, updated


def moments_of(tile: Array) -> Array:
    """The mean and the standard deviation (2, columns)."""
    from assim.linalg import member_loops

    return member_loops.moments(plain(tile))
