"""Moves the columns of tiles to other lanes, and back."""

from dataclasses import dataclass

import numpy as np

from assim.engine.base import Engine, Handle
from assim.engine.ensemble import as_slice
from assim.support.arrays import Array


@dataclass(frozen=True)
class Regrouping:
    """Each handle of members holds a list of ensembles' parts. A lane gets its columns in their own order."""

    engine: Engine
    owners: Handle  # each column's lane (n,)
    columns: list[range]  # of the tiles
    values: int  # in all the ensembles

    def to_owners(self, tiles: list[Handle]) -> list[Handle]:
        derive, sources = self.engine.derive, list(enumerate(zip(tiles, self.columns, strict=True)))
        pieces = [
            [derive(self.values, _owned, tile, self.owners, own, owner, lane=lane) for lane, (tile, own) in sources]
            for owner in range(len(tiles))
        ]
        return [derive(0, _joined, own) for own in pieces]

    def to_tiles(self, owned: list[Handle]) -> list[Handle]:
        derive, tiles = self.engine.derive, []
        for lane, own in enumerate(self.columns):
            pieces = [derive(self.values, _within, part, self.owners, own, o, lane=o) for o, part in enumerate(owned)]
            tiles.append(derive(self.values, _in_order, pieces, self.owners, own, lane=lane))
        return tiles


def _owned(tiles: list[Array], owners: Array, columns: range, owner: int) -> list[Array]:
    return [tile.compress(owners[as_slice(columns)] == owner, axis=1) for tile in tiles]


def _joined(pieces: list[list[Array]]) -> list[Array]:
    return [np.hstack(parts) for parts in zip(*pieces, strict=True)]


def _within(parts: list[Array], owners: Array, columns: range, owner: int) -> list[Array]:
    start, stop = np.searchsorted(np.flatnonzero(owners == owner), [columns.start, columns.stop])
    return [part[:, start:stop].copy() for part in parts]


def _in_order(pieces: list[list[Array]], owners: Array, columns: range) -> list[Array]:
    places = np.argsort(np.argsort(owners[as_slice(columns)], kind="stable"))
    return [tile.take(places, axis=1) for tile in _joined(pieces)]
