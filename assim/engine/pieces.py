"""Arrays that a method keeps on the engine from one step to the next."""

from dataclasses import dataclass

from assim.engine.base import Engine, Handle


@dataclass(frozen=True)
class Pieces:
    """Unlike an ensemble's parts, they stay as they are cut when workers come and go."""

    engine: Engine
    parts: list[Handle]
