"""Random numbers that are addressed, not consumed, so that no result depends on who draws them."""

import functools
import zlib
from dataclasses import dataclass

import numpy as np

from assim.errors import InputError
from assim.support.arrays import Array

# Short vectors share a generator with neighbouring members: making one costs about 2,000 draws.
_DRAWS_A_GENERATOR = 4096
_DRAWS_A_BLOCK = 2**17


@dataclass(frozen=True)
class Stream:
    """A node in a tree of independent random streams."""

    seed: int
    address: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        whole = isinstance(self.seed, int | np.integer) and not isinstance(self.seed, bool)
        if not whole or not 0 <= self.seed < 2**63:
            raise InputError(f"The seed must be a whole number from 0 to 2**63 - 1, not {self.seed!r}.")

    def at(self, *path: str | int) -> "Stream":
        """The stream for a purpose, a cycle or an iteration below this one."""
        steps = (zlib.crc32(step.encode()) if isinstance(step, str) else step for step in path)
        return Stream(self.seed, (*self.address, *steps))

    def generator(self) -> np.random.Generator:
        return np.random.Generator(np.random.SFC64(np.random.SeedSequence(self.seed, spawn_key=self.address)))

    def normal(self, members: range, size: int) -> Array:
        """Standard normal rows (len(members), size). A member's row does not depend on the others asked for."""
        group = max(1, _DRAWS_A_GENERATOR // max(size, 1))
        draws = np.empty((len(members), size))
        for start in range(members.start - members.start % group, members.stop, group):
            first, stop = max(start, members.start), min(start + group, members.stop)
            rows = self.at(start // group).generator().standard_normal((stop - start, size))
            draws[first - members.start : stop - members.start] = rows[first - start :]
        return draws

    def cycle_normal(self, k: int, size: int) -> Array:
        """Standard normals (size,) in single precision for cycle k, which must not be changed.

        Short ones share a generator with the next cycles.
        """
        if not (cycles := _DRAWS_A_BLOCK >> size.bit_length()):
            return self.at(k).generator().standard_normal(size, np.float32)
        return _block(self, cycles, k // cycles)[k % cycles, :size]


@functools.lru_cache(maxsize=4)
def _block(stream: Stream, cycles: int, number: int) -> Array:
    return stream.at(cycles, number).generator().standard_normal((cycles, _DRAWS_A_BLOCK // cycles), np.float32)
