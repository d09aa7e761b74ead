"""Workers that score their estimates and write them beside the output, so that no state reaches the driver."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from assim.engine.base import Engine, Handle
from assim.engine.held import Pieces
from assim.methods.base import Group
from assim.problem.system import System
from assim.running.rows import Part, write_part
from assim.running.scoring import Scored, Scorer
from assim.support.arrays import Array


@dataclass(frozen=True)
class Scribes:
    engine: Engine
    system: Handle
    scorer: Handle
    folder: Path

    def estimates(self, estimates: Handle, k: int, groups: Mapping[Group, int], truth: Array | None) -> list[Scored]:
        """As `Record.held`. Their rows are `Part`s."""
        arguments = self.system, self.scorer, self.folder, estimates, k, groups, truth
        scored: list[Scored] = self.engine.fetch([self.engine.submit(_estimates, *arguments, lane=-1)])[0]
        return scored

    def members(self, blocks: Pieces, k: int | None) -> list[Part]:
        arguments, parts = (self.system, self.scorer, self.folder, k), enumerate(blocks.parts)
        return self.engine.fetch([self.engine.submit(_members, *arguments, part, lane=lane) for lane, part in parts])

    def rows(self, rows: Handle, dtype: np.dtype[Any]) -> Part:
        part: Part = self.engine.ask(write_part, self.folder, rows, dtype)
        return part


def _estimates(
    system: System, scorer: Scorer, folder: Path, estimates: Any, k: int, groups: Mapping[str, int], truth: Array | None
) -> list[Scored]:
    system, found = replace(system, differencing=False), []  # The operator is to see them as they are.
    for group, index in groups.items():
        means, spreads = (None if own is None else np.atleast_2d(own) for own in estimates[index])
        assert means is not None
        scored = scorer.scored(system, group, k, means, spreads, truth)
        parts = {name: write_part(folder, rows, system.layout.dtype) for name, rows in scored.rows.items()}
        found.append(scored._replace(rows=parts))
    return found


def _members(system: System, scorer: Scorer, folder: Path, k: int | None, block: Array) -> Part:
    return write_part(folder, scorer.members(system, k, block), system.layout.dtype)
