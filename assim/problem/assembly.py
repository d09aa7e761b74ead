"""From a problem as its user stated it to what methods and results work with."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from assim.coupling.function import Function
from assim.coupling.model import Model, NoSuchParameter
from assim.covariance.model_error import StatedError, bind_model_error, interval_weights
from assim.covariance.roots import FactorRoot
from assim.covariance.stated import Covariance, bound
from assim.errors import InputError
from assim.observations.batches import SortedObservations
from assim.observations.matching import matched
from assim.observations.table import Observations
from assim.problem import cautions
from assim.problem.background import without_fields
from assim.problem.bounds import Bounds
from assim.problem.constraints import Constraint
from assim.problem.parameters import Parameter, carried_parameters, members_with_parameters, with_parameters
from assim.problem.system import System
from assim.problem.time_axis import time_axis
from assim.problem.totals import totals_of
from assim.state.layout import Layout
from assim.state.link import Link
from assim.state.member_files import MemberFiles, Stored
from assim.state.times import Times, as_times, calendar_of, to_numbers
from assim.support.arrays import Array, read_only


@dataclass(frozen=True, kw_only=True)
class Stated:
    """The arguments of `Problem`, with the background read."""

    model: Model | Callable[..., Any]
    background: Stored
    observations: Observations | None
    background_error: Covariance | None
    model_error: StatedError
    model_error_per: Any
    parameters: Mapping[str, Parameter]
    bounds: Mapping[str, tuple[float | None, float | None]] | None
    conserve: str | Sequence[str] | Mapping[str, Any] | None
    constraints: Sequence[Constraint]
    times: Any
    start: Any
    truth: Any
    burn_in: int


@dataclass(frozen=True)
class Assembled:
    """A checked problem. Only its `system` goes to the workers."""

    stated: Stated
    system: System
    members: Array | MemberFiles | None  # a given ensemble (N, n), with its parameters
    rows: SortedObservations
    fields: Layout  # the state without its parameters
    link: Link | None  # of the run that this one goes on from
    # Whether it is as a checkpoint of format 1 knows it: no times merged, no row left out as already used, and
    # parameters drawn the same for any members.
    first_release: bool
    truth: Array | None = None  # (K, the fields' size)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def with_covariance(self) -> System:
        """The system, with a given ensemble's sample covariance as B."""
        if self.members is None:
            return self.system
        members = np.asarray(self.members)
        mean = members.mean(axis=0, dtype=float)
        root = FactorRoot((members - mean) / np.sqrt(len(members) - 1))
        return replace(self.system, background=mean.astype(members.dtype), background_error=root)

    def remarking(self, notes: Sequence[str] = (), warnings: Sequence[str] = ()) -> "Assembled":
        """The same, with more to tell in its result."""
        return replace(self, notes=(*self.notes, *notes), warnings=(*self.warnings, *warnings))

    def as_first_released(self) -> "Assembled":
        return assemble(self.stated, first_release=True)


def assemble(stated: Stated, first_release: bool = False) -> Assembled:
    goes_on = stated.background.members is not None and not first_release
    carried = carried_parameters(stated.background.state, stated.parameters) if goes_on else {}
    try:
        problem = _in_arrays(stated, carried, first_release)
    except NoSuchParameter as error:
        if error.name in stated.parameters:
            raise
        problem = _in_arrays(stated, {}, first_release)  # The model lacks an earlier run's parameter. It is a field.
    problem = replace(problem, system=_with_limits(problem), truth=_truth(problem))
    _require_burn_in(stated.burn_in, problem.system.times)
    _require_something_to_do(problem)
    return problem.remarking(cautions.of_rows(problem.rows, problem.link), _warnings(problem))


def _in_arrays(stated: Stated, carried: Mapping[str, Parameter], first_release: bool) -> Assembled:
    """The `carried` parameters are among the background's fields."""
    parameters, link = {**carried, **stated.parameters}, None if first_release else Link.of(stated.background.state)
    (prior, members), known = without_fields(stated.background, carried)
    layout = members.layout if isinstance(members, MemberFiles) else Layout(prior)
    observations = _in_own_terms(stated, layout, prior)
    times = time_axis(stated.times, stated.start, prior, observations.times, merge=not first_release)
    rows = SortedObservations(observations, layout, times, link, rounded=not first_release)
    model = stated.model if isinstance(stated.model, Model) else Function(stated.model)
    first_error, weights = stated.background_error, interval_weights(stated.model_error_per, times)
    system = System(
        layout,
        times,
        model.bind(layout, times, list(parameters)),
        _mean(prior, members, layout),
        None if first_error is None else bound(first_error, layout, "background_error"),
        bind_model_error(stated.model_error, weights, layout, times),
        rows.used,
        observations.table.drop(columns=["time", "value", "index", "std", "variance"], errors="ignore"),
    )
    if parameters:
        system = with_parameters(system, parameters, weights)
    if parameters and members is not None:
        members = members_with_parameters(np.asarray(members), parameters, known, signed=not first_release)
        for name, values in known.items():
            system.background[system.layout.fields[name].span] = values.mean()
    if stated.model_error_per is not None and stated.model_error is None and not system.model_error:
        raise InputError("model_error_per is set, but there is no model_error.")
    return Assembled(stated, system, members, rows, layout, link, first_release)


def _mean(prior: xr.Dataset, members: Array | MemberFiles | None, layout: Layout) -> Array:
    if not isinstance(members, np.ndarray):  # Members in files are left to the workers. The first stands for them.
        return layout.flatten(prior, "The background").astype(layout.dtype)
    mean = members.mean(axis=0, dtype=float)
    if not np.isfinite(mean).all():
        layout.flatten_finite(members, "The background ensemble", ("member",))
    return mean.astype(layout.dtype)


def _in_own_terms(stated: Stated, layout: Layout, prior: xr.Dataset) -> Observations:
    """The rows in the state's names, units and calendar."""
    if stated.observations is None:
        return Observations({"time": np.zeros(0), "value": np.zeros(0)}, std=1.0)
    time = next((time for time in (stated.times, stated.start, prior.coords.get("time")) if time is not None), None)
    return matched(stated.observations, layout, None if time is None else calendar_of(as_times(time, "The times")))


def _with_limits(problem: Assembled) -> System:
    system, stated = problem.system, problem.stated
    limits = tuple(
        given.bind(problem.fields, system.times, system.background.astype(float), f"constraint {number}")
        for number, given in enumerate(stated.constraints)
    )
    box = Bounds.of(stated.bounds, system.layout)
    totals = totals_of(stated.conserve, problem.fields, box)
    return replace(system, background=read_only(system.background), bounds=box, totals=totals, constraints=limits)


def _truth(problem: Assembled) -> Array | None:
    truth, times = problem.stated.truth, problem.system.times
    if truth is None:
        return None
    states = problem.fields.flatten_finite(truth, "The truth", ("time",))
    if len(states) != len(times):
        raise InputError(f"The truth has {len(states)} times, but the problem has {len(times)}.")
    if isinstance(truth, xr.Dataset | xr.DataArray) and "time" in truth.coords:
        own = to_numbers(as_times(truth["time"].values, "The truth's times"))
        if not np.allclose(own, times.numbers, rtol=0, atol=1e-6 * times.lengths.min(initial=1.0) + times.rounding):
            raise InputError("The truth's times differ from the problem's.")
    return states


def _require_burn_in(burn_in: Any, times: Times) -> None:
    if not isinstance(burn_in, int | np.integer) or not 0 <= burn_in < len(times):
        raise InputError(f"burn_in is {burn_in!r}, but must be a whole number from 0 to {len(times) - 1}.")


def _require_something_to_do(problem: Assembled) -> None:
    counts, members = problem.rows.counts(), problem.members
    if "used" not in counts:
        # One link of a chain may well have no row. At the start, rows that all miss point to a mistake.
        if members is None and set(counts) & {"outside_window", "outside_domain", "masked", "no_field"}:
            raise InputError(f"No observation can be used: {cautions.reasons(counts)}.")
        return
    members_differ = isinstance(members, MemberFiles) or (
        members is not None and any((row != members[0]).any() for row in members[1:])
    )
    if not members_differ and not problem.system.error_scale.any():
        raise InputError(
            "The background's variance is zero and there is no model error, so observations could change "
            "nothing. Give a positive background_error, or members that differ."
        )


def _warnings(problem: Assembled) -> list[str]:
    stated, system = problem.stated, problem.system
    same_for_any_length = isinstance(stated.model_error, Covariance | None) and stated.model_error_per is None
    has_error = system.model_error is not None and bool(system.model_error.largest_variance().any())
    warnings = cautions.of_no_rows(problem.rows, stated.observations is not None)
    warnings += cautions.of_intervals(system, problem.link, has_error and same_for_any_length)
    if len(system.times) > 1:
        warnings += cautions.of_parameters(stated.background.state, problem.fields, problem.link)
    return warnings
