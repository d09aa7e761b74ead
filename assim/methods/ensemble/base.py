"""What the ensemble filters and smoothers have in common."""

from collections.abc import Sized
from dataclasses import dataclass, field, replace
from typing import Annotated, ClassVar

import numpy as np
from pydantic import AfterValidator, Field, PositiveFloat

from assim.arrays import Array
from assim.core.localization import Neighbours
from assim.core.operators import FunctionOperator
from assim.core.problem import Problem
from assim.core.system import System
from assim.engine.ensemble import Blocks, Tiles, moments
from assim.errors import InputError, NonFiniteError
from assim.linalg.transform import Transform
from assim.methods.base import NOT_STORED, Context, Method, Outcome, Progress
from assim.methods.ensemble.conservation import conserved
from assim.methods.ensemble.cycle import Innovations, forecast
from assim.methods.ensemble.inflation import adapted, inflate, rotation
from assim.methods.ensemble.local import Localizer, observation_positions, taper_for
from assim.methods.reweighting import MaybeHuber

DEFAULT_MEMBERS = 40


def _at_least_two(members: int) -> int:
    if members < 2:
        raise ValueError("an ensemble needs at least 2 members")
    return members


MemberCount = Annotated[int, AfterValidator(_at_least_two)]


# A time's ensemble, and the transform of that time which earlier ones have yet to get.
Analysed = tuple[Tiles, Transform | None]


@dataclass(frozen=True)
class FilterState:
    inflation: float
    localizer: Localizer | None = field(default=None, metadata=NOT_STORED)
    done: int = 0
    analysis: Tiles | None = None
    seen: Array | None = None
    past: tuple[Analysed, ...] = ()  # what a smoother keeps of earlier times


def require_positions(system: System, radius: float, vertical_radius: float | None) -> None:
    """Find out before the run whether the problem can be localized."""
    first = next(k for k, batch in enumerate(system.batches) if batch)
    taper = taper_for(system, radius, vertical_radius)
    positions, batch = observation_positions(system, taper, first), system.batches[first]
    if batch and batch.operator.elements() is None and np.isfinite(positions[:, :-1]).all():
        cells = Neighbours(taper, taper.frame.of_cells(system.layout.cells))
        if not any(weights.any() for _, _, weights in cells.of(positions)):
            unit = "km" if taper.frame.sphere else "the coordinates' unit"
            raise InputError(f"No grid point lies within the radius ({radius:g}, in {unit}) of the first observations.")


class EnsembleFilter(MaybeHuber, Method):
    """Forecast each member, then recombine the members to fit the observations. `ETKF` describes the settings."""

    members: MemberCount | None = None
    inflation: PositiveFloat = 1.0
    adaptive_inflation: bool = False
    relaxation: float = Field(default=0.0, ge=0, le=1.5)
    rotate: bool = False
    background_check: PositiveFloat | None = None

    _keeps_bounds: ClassVar[bool] = True

    def _keeps_totals(self) -> bool:
        return True

    def _perturbs(self) -> bool:
        return False

    def _count(self, given: Sized | None) -> int:
        return self.members or (DEFAULT_MEMBERS if given is None else len(given))

    def _system(self, problem: Problem) -> System:
        given = problem._members
        if given is not None and self._count(given) > len(given):
            raise InputError(f"members is {self.members}, but the background ensemble has only {len(given)}.")
        if self.background_check and problem._observations.source.covariance is not None:
            raise InputError("background_check judges each observation alone, so their errors must be independent.")
        if radii := self._radii():
            require_positions(problem._system, *radii)
        return problem._system

    def _ensemble_bytes(self, problem: Problem) -> int:
        return self._count(problem._members) * problem._system.background.nbytes

    def _memory(self, problem: Problem) -> int:
        return 4 * self._ensemble_bytes(problem)

    def _start(self, context: Context) -> FilterState:
        return self._revive(context, FilterState(self.inflation))

    def _revive(self, context: Context, state: FilterState) -> FilterState:
        radii = self._radii()
        return replace(state, localizer=Localizer.of(context, *radii) if radii else None)

    def _forecast(self, context: Context, state: FilterState) -> Blocks:
        members = self._count(context.members)
        if state.analysis is None and context.members is not None:
            return Blocks.of(context.engine, context.members[:members])
        previous = state.analysis.blocks() if state.analysis else None
        return forecast(context, context.shared, previous, members, state.done, context.stream, state.seen)[0]

    def _step(self, context: Context, state: FilterState) -> FilterState:
        k, members = state.done, self._forecast(context, state)
        prior = members.tiles()
        state = FilterState(state.inflation, state.localizer, k + 1, prior, None, state.past)
        if (batch := context.system.batches[k]) is None:
            return self._report(context, state, prior, None)
        innovations = Innovations.of(members, context.shared, k, not isinstance(batch.operator, FunctionOperator))
        _require_finite(innovations.sensitivity.T, context.system, k)
        innovations = self._screen(context, innovations, k, local=state.localizer is not None)
        if self.adaptive_inflation:
            state = replace(state, inflation=adapted(state.inflation, innovations))
            context.record.score("inflation", k, state.inflation)
        return self._report(context, *self._analyse(context, state, members, prior, innovations))

    def _screen(self, context: Context, innovations: Innovations, k: int, local: bool) -> Innovations:
        """Record how the observations compare with the forecast, and leave out those that fail the check."""
        record, kept = context.record, innovations
        record.column("rank", k, innovations.ranks(context.rank_stream, k))
        if self.background_check:
            rejected = innovations.mean**2 > self.background_check**2 * innovations.variances
            record.column("rejected", k, rejected)
            kept = innovations.scaled(1.0 - rejected)
        if self._huber():
            # With few members, their joint fit to all observations is poor, and would make each look like an outlier.
            kept = kept.reweighted(self._huber(), jointly=not local)
            record.column("weight", k, np.asarray(kept.scales) ** 2)
        chi_squared = kept.separate_chi_squared() if local else kept.chi_squared(self._perturbs())
        record.innovations(
            k, chi_squared * (innovations.count / kept.count if kept.count else np.nan), innovations.sensitivity
        )
        return kept

    def _analyse(
        self, context: Context, state: FilterState, members: Blocks, prior: Tiles, innovations: Innovations
    ) -> tuple[FilterState, Tiles, Transform | None]:
        """The state, the prior for the sake of its moments, and any transform."""
        k, past, seen, totals = state.done - 1, state.past, None, context.system.totals
        perturb = context.stream.at("observations", k) if self._perturbs() else None
        turn = rotation(prior.members, context.stream.at("rotation", k)) if self.rotate else None
        if state.localizer:
            # Local transforms are not kept, so earlier times get theirs at once.
            ensembles = state.localizer.update(context, [*(tiles for tiles, _ in past), prior], innovations, k, perturb)
            *earlier, analysis = (tiles.transformed(turn) if turn else tiles for tiles in ensembles)
            past, transform = tuple((tiles, None) for tiles in earlier), None
            if state.inflation != 1 or self.relaxation:
                analysis = analysis.map(inflate, prior, state.inflation, self.relaxation)
        else:
            transform = innovations.update(perturb)
            if context.system.model_error:
                seen = innovations.gain.seen_directions()
                seen = seen + turn.increment(seen) if turn else seen
            transform = transform.then(turn) if turn else transform
            in_place = context.spare_members and not (k or self.relaxation or context.engine.workers or totals)
            prior, analysis = prior.before_and_after(transform, 1.0 if self.relaxation else state.inflation, in_place)
            if self.relaxation:
                analysis = analysis.map(inflate, prior, state.inflation, self.relaxation)
        if totals:
            analysis = conserved(context, analysis, members, k)
        analysis = analysis.within(context.system.bounds)
        return FilterState(state.inflation, state.localizer, state.done, analysis, seen, past), prior, transform

    def _report(self, context: Context, state: FilterState, prior: Tiles, transform: Transform | None) -> FilterState:
        assert state.analysis is not None
        before, after = moments(prior, state.analysis)
        context.record.estimate("forecast", state.done - 1, *before)
        context.record.estimate("analysis", state.done - 1, *after)
        return state

    def _progress(self, context: Context, state: FilterState) -> Progress:
        return Progress.of_cycles(state.done, context.system)

    def _finish(self, context: Context, state: FilterState) -> Outcome:
        assert state.analysis is not None
        return Outcome(ensemble=(state.analysis.members, state.analysis.blocks().download()))


def _require_finite(sensitivity: Array, system: System, k: int) -> None:
    if not np.isfinite(np.vdot(sensitivity, sensitivity)):
        raise NonFiniteError(f"The ensemble has diverged at time {system.times.label(k)}: its spread overflows.")
