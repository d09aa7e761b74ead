"""What a method keeps on the engine from one step to the next, besides ensembles. Checkpoints store it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from assim.engine.base import Engine, Handle
from assim.support.arrays import Array

_DOWNLOAD_VALUES = 2**21


@dataclass(frozen=True)
class Pieces:
    """Arrays. Unlike an ensemble's parts, they stay as they are cut when workers come and go."""

    engine: Engine
    parts: list[Handle]

    def __iter__(self) -> Iterator[Array]:
        """Brings their rows here, a few at a time."""
        engine = self.engine
        if not engine.workers:
            yield from self.parts
            return
        for lane, part in enumerate(self.parts):
            block, start, count = engine.submit(np.asarray, part, lane=lane), 0, 1
            while start < count:
                ((rows, count),) = engine.fetch([engine.submit(_rows_from, block, start, lane=lane)])
                start += len(rows)
                yield rows


@dataclass(frozen=True)
class Held:
    """One value of any kind that a checkpoint can store."""

    engine: Engine
    handle: Handle

    @classmethod
    def of(cls, engine: Engine, value: Any) -> Any:
        """Checkpoints of the formats 1 and 2 give the value itself."""
        if value is None or isinstance(value, Held):
            return value
        return cls(engine, engine.submit(_same, value))


def _same(value: Any) -> Any:
    return value


def _rows_from(block: Array, start: int) -> tuple[Array, int]:
    return block[start : start + max(1, _DOWNLOAD_VALUES // block.shape[1])], len(block)
