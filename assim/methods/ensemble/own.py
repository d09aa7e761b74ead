"""An ensemble filter whose analysis is the user's own."""

from abc import abstractmethod
from dataclasses import replace

import numpy as np

from assim.engine.ensemble import Tiles
from assim.errors import InputError, RunError
from assim.methods.base import Context
from assim.methods.ensemble.base import EnsembleFilter, FilterState, Update
from assim.methods.ensemble.cycle import Innovations
from assim.methods.ensemble.inflation import rotation
from assim.problem.system import System
from assim.support.arrays import Array
from assim.support.random import Stream


class Filter(EnsembleFilter):
    """Subclass it, and write `analyse`. It brings the forecast, and the settings that `ETKF` describes."""

    @abstractmethod
    def analyse(self, members: Array, innovations: Array, rng: np.random.Generator) -> Array:
        """The analysis members (N, c), from the forecast `members` of some c elements of the state.

        It runs on the workers, once for each such part, and may change its arguments.

        Args:
            innovations: (N, m), the observations minus what each member makes of them. They are whitened, so their
                errors are independent and of variance 1.
            rng: Gives the same numbers for each part, and others at the next time.
        """

    def draws(self, system: System) -> bool:
        return True

    def update(self, context: Context, state: FilterState, prior: Tiles, innovations: Innovations) -> Update:
        engine, k = context.engine, state.done
        counted = (
            innovations.by_member if innovations.scales is None else innovations.by_member[:, innovations.scales > 0]
        )
        if not counted.size:
            return super().update(context, state, prior, innovations)  # All rows were rejected, so it changes nothing.
        arguments = counted, context.stream.at("analysis", k), context.system.times.label(k)
        parts = [
            engine.submit(_analyse, context.shared_method, part, *arguments, lane=lane)
            for lane, part in enumerate(prior.parts)
        ]
        analysis = replace(prior, parts=parts, known=None)
        if self.rotate:
            analysis = analysis.transformed(rotation(prior.members, context.stream.at("rotation", k)))
        return Update(prior, analysis)


def _analyse(method: Filter, tile: Array, innovations: Array, stream: Stream, time: str) -> Array:
    who = f"{type(method).__name__}.analyse"
    try:
        members = method.analyse(tile.astype(float), innovations.copy(), stream.generator())
    except Exception as error:
        raise RunError(f"{who} raised {type(error).__name__} at time {time}: {error}") from error
    if np.shape(members) != tile.shape:
        given = "None" if members is None else f"the shape {np.shape(members)}"
        raise InputError(f"{who} returned {given}, but must return members of the shape {tile.shape} that it got.")
    return np.array(members, tile.dtype, order="C")
