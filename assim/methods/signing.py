"""The random stream of a run, which for a given ensemble depends on its members."""

from contextlib import suppress

import numpy as np

from assim.engine.base import Engine, Handle, InProcess
from assim.engine.ensemble import Blocks
from assim.engine.exchange import as_slice
from assim.errors import RunError
from assim.problem.signature import observed_patterns, signature_of, state_patterns
from assim.problem.system import System
from assim.state.member_files import MemberFiles
from assim.support.arrays import Array


def members_signature(members: Array | MemberFiles, system: System, shared: Handle, engine: Engine) -> tuple[int, ...]:
    """From the members where noise enters them: at the first observations, and where the model has an error."""
    if not isinstance(members, MemberFiles):
        engine, shared = InProcess(), system
    blocks = Blocks.of(engine, members)

    def of_state(by_model_error: bool) -> Array:
        tiles = blocks.tiles()
        parts = enumerate(zip(tiles.parts, tiles.columns, strict=True))
        tasks = [engine.submit(_of_tile, shared, part, own, by_model_error, lane=lane) for lane, (part, own) in parts]
        return np.sum(engine.fetch(tasks), axis=0)

    groups = [of_state(True)] if system.model_error else []
    for k in system.observed_times()[:1].tolist():
        with suppress(RunError):  # The operator may not be defined for members of an earlier time.
            tasks = [engine.submit(System.innovations, shared, part, k, lane=n) for n, part in enumerate(blocks.parts)]
            groups.append(observed_patterns(np.concatenate(engine.fetch(tasks), dtype=float)))
    return signature_of(groups) or signature_of([of_state(False)])


def _of_tile(system: System, tile: Array, columns: range, by_model_error: bool) -> Array:
    errors = system.model_error if by_model_error else None
    return state_patterns(tile, columns, errors.largest_variance()[as_slice(columns)] if errors else None)
