"""The members' restarts and carried fields on an engine, in the same blocks as their states."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from assim.engine.base import Engine, Handle
from assim.engine.exchange import as_slice
from assim.state.member import Memory


@dataclass(frozen=True)
class Memories:
    """Each part is a list, with one for each member of a block."""

    engine: Engine
    members: int
    parts: list[Handle]

    @classmethod
    def of(cls, engine: Engine, memories: Sequence[Memory]) -> "Memories":
        blocks = enumerate(engine.split(len(memories)))
        parts = [engine.submit(list, tuple(memories[as_slice(rows)]), lane=lane) for lane, rows in blocks]
        return cls(engine, len(memories), parts)

    def download(self) -> list[Memory]:
        return [memory for part in self.parts for memory in self.engine.fetch([part])[0]]

    def copied(self, donors: Mapping[int, int]) -> "Memories":
        """With each of these members given a copy of its donor's."""
        engine, blocks, parts = self.engine, self.engine.split(self.members), list(self.parts)
        for member, donor in donors.items():
            target, source = (next(n for n, rows in enumerate(blocks) if who in rows) for who in (member, donor))
            memory = engine.submit(operator.getitem, self.parts[source], donor - blocks[source].start, lane=source)
            parts[target] = engine.submit(_with, parts[target], member - blocks[target].start, memory, lane=target)
        return Memories(engine, self.members, parts)


def _with(memories: list[Memory], row: int, memory: Memory) -> list[Memory]:
    return [*memories[:row], memory, *memories[row + 1 :]]
