"""Where LM-EnKS takes its derivatives from: whichever source suits the problem and needs the fewest runs."""

import math
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from assim.engine.base import Engine, Handle
from assim.engine.held import Held, Pieces
from assim.errors import InputError
from assim.methods import probing
from assim.methods.base import Context
from assim.methods.variational.direct_step import Secant
from assim.methods.variational.neighbours import Slots
from assim.methods.variational.point import Subproblem
from assim.methods.variational.reach import probed_radius, probed_slots
from assim.methods.variational.tangents import Misfit, fresh_run, has_transpose
from assim.methods.variational.trajectory import Linearized
from assim.problem.system import System
from assim.support.arrays import Array
from assim.support.random import Stream

Kind = Literal["exact", "direct", "regressed", "adjoint", "assisted", "ensemble"]

SMALL_RANK = 100  # Up to here, the linearized problem is solved as a whole.
MOST_SLOTS = 200
_DENSE = 12  # Up to this many elements a member, a run for each takes fewer runs in all than ensemble steps do.
_TINY_RANK = 8  # Differencing this many costs less than finding out how far the model reaches.
_PROBES, _MORE_PROBES = 8, 32
_LEFT_OUT = {_PROBES: 1e-6, _MORE_PROBES: 1e-8}
_RADII = (1.0, 2.0, 4.0)  # times the distance that errors travel


@dataclass(frozen=True)
class Plan:
    kind: Kind
    slots: list[Slots] | None = None  # empty for a regression on all elements
    scale: Held | None = None  # (n,), by which the regression perturbs each element
    samples: int = 0  # the perturbed runs of one regression
    radii: list[float] = field(default_factory=list)  # that it chose itself
    widened: bool = False  # whether the slots come from the larger number of probes
    fit: Pieces | None = None  # each interval's coefficients
    secant: Secant | None = None
    misfit: Misfit = Misfit(math.inf, math.inf)  # noqa: RUF009
    spreads: Held | None = None  # (K, n), the posterior's, once it is near
    length: float = math.inf  # of the last step in those, in the variable that it moved most

    def revived(self, engine: Engine) -> "Plan":
        return replace(self, scale=Held.of(engine, self.scale), spreads=Held.of(engine, self.spreads))


@dataclass(frozen=True)
class Wishes:
    """What the user has fixed."""

    kind: str
    members: int
    members_given: bool
    radius_given: bool
    runs_left: float


def rank_of(system: System) -> int:
    """How many directions of the state the errors can reach, at most."""
    return min(system.layout.size, int(system.noise_ranks().sum()))


def is_small(system: System) -> bool:
    """Whether each interval can be differenced by itself, in all those directions."""
    return rank_of(system) <= SMALL_RANK and not (system.memories or system.calibration or system.max_failures)


def width_of(slots: list[Slots]) -> int:
    return max(len(own.places) for own in slots)


def choose(context: Context, problem: Subproblem, precision: Handle, wishes: Wishes) -> Plan:
    system, rank = context.system, rank_of(context.system)
    free, single = wishes.kind == "auto" and not wishes.radius_given, len(system.times) == 1
    if free and single and is_small(system) and not wishes.members_given:
        return Plan("exact")
    if wishes.kind == "adjoint" or (free and _has_adjoint(system) and not (single and rank < wishes.members)):
        if not _has_adjoint(system):
            raise InputError(
                "jacobian='adjoint' needs a model with a tangent and an adjoint, and with no bounds, transforms, "
                "outputs, means or restarts. On a large state, an operator that is a function needs a jacobian."
            )
        return Plan("adjoint", scale=Held(context.engine, context.task(probing.moves, precision)))
    if free:
        if wishes.members_given and rank < wishes.members:
            return Plan("ensemble")
        if is_small(system) and not wishes.members_given and rank <= _TINY_RANK:
            return Plan("exact")
    return with_slots(context, problem, precision, wishes, Plan("assisted"), _PROBES)


def _has_adjoint(system: System) -> bool:
    """With a single time, only the operator's is needed."""
    return (system.model.has_adjoint or len(system.times) == 1) and not system.bounds and has_transpose(system)


def probing_runs(system: System) -> float:
    """The most that finding a pattern and a radius takes."""
    return _MORE_PROBES * len(system.layout.fields) / max(len(system.times) - 1, 1) + 6


def _can_regress(system: System) -> bool:
    return has_transpose(system) and not system.calibration and len(system.times) > 1


def _probed(context: Context, problem: Subproblem, precision: Handle, plan: Plan, probes: int) -> Plan:
    """The rows' running totals lie in no field, and so have no slots."""
    system, slots = context.system, None
    if not _can_regress(system):
        return plan
    scale = _scale(context, problem, precision) if plan.scale is None else plan.scale
    if sum(own.span.stop - own.span.start for own in system.layout.fields.values()) == system.layout.size:
        slots = probed_slots(context, problem, scale.handle, precision, probes, MOST_SLOTS, _LEFT_OUT[probes])
    return Plan("assisted", slots, scale, widened=probes == _MORE_PROBES)


def _samples_for(width: int) -> int:
    return width + 2 + width // 8


def _dense(context: Context, plan: Plan, most: float) -> Plan | None:
    if plan.scale is None or context.system.layout.size > 4 * most:
        return None
    count = int(context.engine.ask(np.count_nonzero, plan.scale.handle))
    return Plan("regressed", [], plan.scale, count, widened=True) if 0 < count <= most else None


def for_spread(context: Context, problem: Subproblem, precision: Handle, wishes: Wishes, plan: Plan) -> Plan | None:
    """A linear model of the window, for a run whose steps came from none that is good enough."""
    system = context.system
    if len(system.times) == 1 and has_transpose(system):
        return Plan("adjoint", scale=Held(context.engine, context.task(probing.moves, precision)))
    if system.max_failures or wishes.runs_left < probing_runs(system) + wishes.members:
        return None
    plan = plan if plan.widened else _probed(context, problem, precision, plan, _MORE_PROBES)
    most = min(_DENSE * wishes.members, wishes.runs_left - probing_runs(system) - wishes.members - context.engine.lanes)
    width = width_of(plan.slots) if plan.slots else MOST_SLOTS
    dense = _dense(context, plan, most)
    if width < MOST_SLOTS and _samples_for(width) <= (dense.samples if dense else most):
        return Plan("regressed", plan.slots, plan.scale, _samples_for(width))
    return dense


def with_slots(
    context: Context, problem: Subproblem, precision: Handle, wishes: Wishes, plan: Plan, probes: int = _MORE_PROBES
) -> Plan:
    """The regression by itself if the model is local, and else its `fallback`."""
    system = context.system
    plan = _probed(context, problem, precision, plan, probes)
    by_interval = not (system.memories or system.bounds or system.max_failures)
    if wishes.kind == "regressed" and not (plan.slots and by_interval):
        raise InputError(
            "jacobian='regressed' needs a model that works with single cells moved, and no restart, carried fields, "
            "bounds, means or max_failures. On a large state, an operator that is a function needs a jacobian."
        )
    if plan.slots and by_interval:
        width = width_of(plan.slots)
        samples = wishes.members if wishes.members_given else _samples_for(width)
        local = width < min(MOST_SLOTS, samples) and not wishes.radius_given
        cheaper = wishes.members_given or samples < (2 * rank_of(system) if is_small(system) else system.layout.size)
        if wishes.kind == "regressed" or (local and cheaper):
            return replace(plan, kind="regressed", samples=samples)
    if plan.slots and not plan.widened and (wishes.members_given or not is_small(system)):
        return with_slots(context, problem, precision, wishes, plan)
    return fallback(context, problem, precision, wishes, plan)


def fallback(context: Context, problem: Subproblem, precision: Handle, wishes: Wishes, plan: Plan) -> Plan:
    """For a model that the regression alone does not predict."""
    system = context.system
    if is_small(system) and not (wishes.members_given or wishes.radius_given):
        return Plan("exact")
    free = not (wishes.members_given or wishes.radius_given or system.memories or system.bounds or system.max_failures)
    if (
        free
        and plan.slots != []
        and (dense := _dense(context, plan, min(_DENSE * wishes.members, wishes.runs_left / 3)))
    ):
        return dense
    radius = None if wishes.radius_given else probed_radius(context, problem, wishes.members)
    radii = [radius * factor for factor in _RADII] if radius else []
    if not (plan.slots or radii):
        return Plan("ensemble")
    return Plan("assisted", plan.slots or None, plan.scale, wishes.members, radii, plan.widened)


def _scale(context: Context, problem: Subproblem, precision: Handle) -> Held:
    """An element with no error of its own, and none after one step, may get some later."""
    engine, scale = context.engine, context.task(probing.moves, precision)
    if engine.ask(np.all, scale):
        return Held(engine, scale)
    context.count_runs(1)
    scale = engine.submit(_with_later_errors, problem.space, scale, context.stream.at("scale"))
    engine.ask(type, scale)  # A failure of this run is not one of the probes'.
    return Held(engine, scale)


def _with_later_errors(problem: Linearized, scale: Array, stream: Stream) -> Array:
    scale, reached = scale.copy(), np.abs(fresh_run(problem, stream)[1]).max(axis=(0, 1))
    for span in (own.span for own in problem.system.layout.fields.values()):
        usual = scale[span].max() or reached[span].max()
        scale[span] = np.where((scale[span] == 0) & (reached[span] > 0), usual, scale[span])
    return np.where(scale > 0, scale, reached)
