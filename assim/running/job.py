"""What decides a result, and the options that only say how it is computed."""

import os
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import xarray as xr

from assim.cluster.placement import Placement
from assim.errors import InputError
from assim.methods.base import Method
from assim.methods.registry import METHODS
from assim.problem.assembly import Assembled
from assim.running.checkpoints import fingerprint
from assim.running.live import require_possible
from assim.running.stopping import StopRequest, stop_requests
from assim.support.output import Output
from assim.support.random import Stream

if TYPE_CHECKING:
    from distributed import Client

CHECKPOINT_SECONDS = 60.0
FilePath: TypeAlias = str | os.PathLike[str]


@dataclass(frozen=True)
class Job:
    """An experiment adds its resolved text to `attrs`, and its keys to `settings`."""

    problem: Assembled
    method: Method
    seed: int
    attrs: Mapping[str, Any] = field(default_factory=dict)
    settings: Mapping[str, Any] = field(default_factory=dict)
    relabel: Callable[[xr.DataTree], xr.DataTree] | None = None
    checkpointed: bool = True
    keep_members: bool = False
    spare_members: bool = False  # whether the background ensemble may be overwritten
    stand_in: Method | None = None  # what runs in the method's place, to the same result

    def __post_init__(self) -> None:
        method, system = self.method, self.problem.system
        if not isinstance(method, Method):
            raise InputError(f"The method must be one such as assim.ETKF(members=40), not {method!r}.")
        if system.totals and not method.keeps_totals():
            raise InputError(f"'{method.name}' can't conserve totals. The filters enkf, etkf and letkf can.")
        if system.bounds and not method.keeps_bounds:
            able = ", ".join(name for name, kind in METHODS.items() if kind.keeps_bounds)
            raise InputError(f"'{method.name}' can't keep fields within bounds. These can: {able}.")
        if system.memories and not method.moves_restarts:
            able = ", ".join(name for name, kind in METHODS.items() if kind.moves_restarts)
            raise InputError(
                f"'{method.name}' can't move a model's restart or carried fields along. These can: {able}."
            )
        if system.constraints and not method.keeps_constraints:
            raise InputError(f"'{method.name}' can't keep constraints. 'robust' can.")
        if not isinstance(self.keep_members, bool | np.bool_):
            raise InputError(f"keep_members must be true or false, not {self.keep_members!r}.")
        if self.keep_members and not method.has_members:
            raise InputError(
                f"'{method.name}' has no members that can be kept. Ensemble filters, enks, esmda, cg_enkf and "
                "lm_enks have."
            )
        require_possible(self.problem, method)
        Stream(self.seed)

    def marks(self) -> fingerprint.Fingerprint:
        marks = {**self.settings, "seed": int(self.seed)}
        marks |= fingerprint.of_method(self.method) | fingerprint.of_problem(self.problem)
        if self.keep_members:
            marks["keep_members"] = True
        return marks if self.problem.first_release else marks | fingerprint.RULES


@dataclass(frozen=True, kw_only=True)
class Options:
    """`assim.run` describes them."""

    client: "Client | str | None" = None
    workers: int | None = None
    cluster: FilePath | None = None
    output: FilePath | None = None
    overwrite: bool = False
    resume: bool = False
    checkpoint_every: float = CHECKPOINT_SECONDS
    stop_after: float | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        if self.output is None and (self.resume or self.stop_after is not None):
            raise InputError("resume and stop_after need an output, beside which the checkpoints are kept.")
        # All is checked here, since claiming the output to overwrite it discards its checkpoint.
        for name, seconds in (("checkpoint_every", self.checkpoint_every), ("stop_after", self.stop_after or 0)):
            if not isinstance(seconds, Real) or not seconds >= 0:
                raise InputError(f"{name} must be a number of seconds, not {seconds!r}.")
        if self.workers is not None and (not isinstance(self.workers, Integral) or self.workers < 0):
            raise InputError(f"workers must be 0 (this process) or more, not {self.workers!r}.")

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Options":
        """Those of a public function's `arguments` that are options."""
        return cls(**{name: arguments[name] for name in cls.__dataclass_fields__ if name in arguments})

    def placement(self) -> Placement:
        return Placement(self.client, self.workers, self.cluster)

    def claim(self, stack: ExitStack) -> tuple[Output | None, StopRequest]:
        """The output, and the request to stop, for as long as the `stack` lasts."""
        target = None if self.output is None else stack.enter_context(Output(self.output, self.overwrite, self.resume))
        return target, stack.enter_context(stop_requests(self.stop_after, target is not None))
