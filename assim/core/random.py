"""Random numbers that are addressed, not consumed, so that no result depends on who draws them."""

import zlib
from dataclasses import dataclass

import numpy as np

from assim.arrays import Array
from assim.errors import InputError

# Short vectors share a generator with neighbouring members: making one costs about 2,000 draws.
_DRAWS_A_GENERATOR = 4096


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
