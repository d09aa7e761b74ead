"""What is to be estimated, and from what."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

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
from assim.problem.background import read_background, without_fields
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
from assim.support.arrays import Array


class Problem:
    """A model, a prior for its first state, and observations. Everything is checked here.

    Args:
        model: One of `assim.models`, or a function from one state to the next.
        background: The prior mean at the first time: a Dataset, DataArray or array, with NaN in masked
            cells. With a `member` dimension it is an existing ensemble, and needs no `background_error`.
            Or NetCDF files: one, or one for each member. Or a result, or its `ensemble`, to go on from.
        observations: None leaves the members to run freely.
        background_error: Its covariance, B.
        model_error: The covariance Q of the error added from each time to the next. None is a perfect model.
            A list has one for each interval. So has a function of the interval's start `t` and its length `dt`.
        model_error_per: Q is the error of this much time, such as 0.5 or "6h", and scales with each interval.
        parameters: Those of the model's that are estimated with the state, by name.
        bounds: The least and the greatest value of fields, as in {"ice": (0, 1), "rain": (0, None)}.
        conserve: The fields whose total an analysis keeps, member by member. A dict gives each one's weights, such
            as the cells' areas: an array, or the name of a coordinate.
        constraints: Further inequalities on the state, as `Constraint`s.
        times: When the state is estimated. Each observation is compared at the nearest of them. By default
            they are the observations' own times, after `start`.
        start: The background's time, if `times` is not given. By default its scalar `time` coordinate, or
            else the first observation's time.
        truth: The true states along `time`, if known. They are used only for scores.
        burn_in: How many of the first times are left out of the mean RMSE.
    """

    _first_release: ClassVar[bool] = False

    def __init__(
        self,
        *,
        model: Model | Callable[..., Any],
        background: Any,
        observations: Observations | None = None,
        background_error: Covariance | None = None,
        model_error: StatedError = None,
        model_error_per: Any = None,
        parameters: Mapping[str, Parameter] | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        conserve: str | Sequence[str] | Mapping[str, Any] | None = None,
        constraints: Sequence[Constraint] = (),
        times: Any = None,
        start: Any = None,
        truth: Any = None,
        burn_in: int = 0,
    ) -> None:
        _require_kinds(model, observations, parameters, constraints)
        stored = read_background(background)
        self._stated: dict[str, Any] = {
            "model": model, "background": stored, "observations": observations, "background_error": background_error,
            "model_error": model_error, "model_error_per": model_error_per, "parameters": parameters,
            "bounds": bounds, "conserve": conserve, "constraints": constraints, "times": times, "start": start,
            "truth": truth, "burn_in": burn_in,
        }  # fmt: skip
        _require_one_spread(stored, background_error)
        self._link = None if self._first_release else Link.of(stored.state)
        goes_on = stored.members is not None and not self._first_release
        try:
            self._assemble(stored, carried_parameters(stored.state, parameters or {}) if goes_on else {})
        except NoSuchParameter as error:
            if error.name in (parameters or {}):
                raise
            self._assemble(stored, {})  # The model does not take an earlier run's parameter, so that is a field.
        self._add_limits(bounds, conserve, constraints)
        axis = self._system.times
        self._truth = None if truth is None else _read_truth(truth, self._fields, axis)
        if not isinstance(burn_in, int | np.integer) or not 0 <= burn_in < len(axis):
            raise InputError(f"burn_in is {burn_in!r}, but must be a whole number from 0 to {len(axis) - 1}.")
        self._burn_in = int(burn_in)
        self._require_something_to_do()
        self._notes = cautions.of_rows(self._observations, self._link)
        self._warnings = [
            *cautions.of_no_rows(self._observations, observations is not None),
            *cautions.of_intervals(self._system, self._link, self._errors_ignore_length()),
            *(cautions.of_parameters(stored.state, self._fields, self._link) if len(axis) > 1 else ()),
        ]

    def _assemble(self, stored: Stored, carried: Mapping[str, Parameter]) -> None:
        """The system, the members and the sorted rows. The `carried` parameters are among the background's fields."""
        stated, current = self._stated, not self._first_release
        parameters = {**carried, **(stated["parameters"] or {})}
        (prior, self._members), known = without_fields(stored, carried)
        self._fields = layout = self._members.layout if isinstance(self._members, MemberFiles) else Layout(prior)
        observations = _in_own_terms(stated["observations"], layout, stated["times"], stated["start"], prior)
        axis = time_axis(stated["times"], stated["start"], prior, observations.times, merge=current)
        self._observations = SortedObservations(observations, layout, axis, self._link, rounded=current)
        model = stated["model"] if isinstance(stated["model"], Model) else Function(stated["model"])
        first_error, weights = stated["background_error"], interval_weights(stated["model_error_per"], axis)
        self._system = System(
            layout,
            axis,
            model.bind(layout, axis, list(parameters)),
            _mean(prior, self._members, layout),
            None if first_error is None else bound(first_error, layout, "background_error"),
            bind_model_error(stated["model_error"], weights, layout, axis),
            self._observations.used,
            observations.table.drop(columns=["time", "value", "index", "std", "variance"], errors="ignore"),
        )
        if parameters:
            self._system = with_parameters(self._system, parameters, weights)
        if parameters and self._members is not None:
            self._members = members_with_parameters(np.asarray(self._members), parameters, known, signed=current)
            for name, values in known.items():
                self._system.background[self._system.layout.fields[name].span] = values.mean()
        if stated["model_error_per"] is not None and stated["model_error"] is None and not self._system.model_error:
            raise InputError("model_error_per is set, but there is no model_error.")

    def _add_limits(self, bounds: Any, conserve: Any, constraints: Sequence[Constraint]) -> None:
        system = self._system
        limits = tuple(
            given.bind(self._fields, system.times, system.background.astype(float), f"constraint {number}")
            for number, given in enumerate(constraints)
        )
        box = Bounds.of(bounds, system.layout)
        self._system = replace(system, bounds=box, totals=totals_of(conserve, self._fields, box), constraints=limits)

    def _errors_ignore_length(self) -> bool:
        """Whether every interval gets the same Q, with nothing said of the time that it is for."""
        errors = self._system.model_error
        stated_once = isinstance(self._stated["model_error"], Covariance | None)
        return bool(
            errors and stated_once and self._stated["model_error_per"] is None and errors.largest_variance().any()
        )

    def _require_something_to_do(self) -> None:
        counts, members = self._observations.counts(), self._members
        if "used" not in counts:
            # One link of a chain may well have no row. At the start, rows that all miss point to a mistake.
            if members is None and set(counts) & {"outside_window", "outside_domain", "masked", "no_field"}:
                raise InputError(f"No observation can be used: {cautions.reasons(counts)}.")
            return
        spread = isinstance(members, MemberFiles) or (
            members is not None and any((row != members[0]).any() for row in members[1:])
        )
        if not spread and not self._system.error_scale.any():
            raise InputError(
                "The background's variance is zero and there is no model error, so observations could change "
                "nothing. Give a positive background_error, or members that differ."
            )

    def _as_first_released(self) -> "Problem":
        """The problem as a checkpoint of format 1 knows it."""
        return _FirstReleased(**self._stated)

    def _system_with_covariance(self) -> System:
        """The system, with a given ensemble's sample covariance as B."""
        if self._members is None:
            return self._system
        members = np.asarray(self._members)
        mean = members.mean(axis=0, dtype=float)
        root = FactorRoot((members - mean) / np.sqrt(len(members) - 1))
        return replace(self._system, background=mean.astype(members.dtype), background_error=root)

    def __repr__(self) -> str:
        layout, times = self._system.layout, self._system.times
        fields = ", ".join(f"{name} {field.shape}" for name, field in layout.fields.items())
        counts = ", ".join(f"{n} {why.replace('_', ' ')}" for why, n in self._observations.counts().items())
        prior = "a mean and a covariance" if self._members is None else f"{len(self._members)} members"
        return (
            f"Problem\n  state:        {fields}; {layout.size} values\n"
            f"  times:        {len(times)}, from {times.label(0)} to {times.label(-1)}\n"
            f"  observations: {counts or 'none'}\n"
            f"  background:   {prior}\n"
            f"  model error:  {'yes' if self._system.model_error else 'none (strong constraint)'}"
        )


class _FirstReleased(Problem):
    """It merges no times, leaves out no row as already used, and draws parameters the same for any members."""

    _first_release = True


def _require_kinds(model: Any, observations: Any, parameters: Any, constraints: Any) -> None:
    if not isinstance(observations, Observations | None):
        raise InputError("observations must be an assim.Observations, as in Observations(table, std=...).")
    if not isinstance(parameters, Mapping | None):
        raise InputError('parameters must be a dict by name, as in {"rate": assim.Parameter(mean=1, std=0.5)}.')
    for name, parameter in (parameters or {}).items():
        if not isinstance(parameter, Parameter):
            raise InputError(f"The parameter '{name}' must be an assim.Parameter(mean=..., std=...).")
    if isinstance(model, type):
        raise InputError(f"The model is the class {model.__name__}. Make one, as in {model.__name__}().")
    if not isinstance(constraints, Sequence) or not all(isinstance(given, Constraint) for given in constraints):
        raise InputError("constraints must be a list, as in [assim.Constraint([1, -1], upper=0)].")


def _require_one_spread(background: Stored, background_error: Covariance | None) -> None:
    if background.members is None and background_error is None:
        raise InputError("Give a background_error, or a background with a 'member' dimension.")
    if background.members is not None and background_error is not None:
        raise InputError("The background is an ensemble, which has its own spread. Leave out background_error.")


def _mean(prior: xr.Dataset, members: Array | MemberFiles | None, layout: Layout) -> Array:
    if not isinstance(members, np.ndarray):  # Members in files are left to the workers. The first stands for them.
        return layout.flatten(prior, "The background").astype(layout.dtype)
    mean = members.mean(axis=0, dtype=float)
    if not np.isfinite(mean).all():
        layout.flatten_finite(members, "The background ensemble", ("member",))
    return mean.astype(layout.dtype)


def _in_own_terms(
    given: Observations | None, layout: Layout, times: Any, start: Any, prior: xr.Dataset
) -> Observations:
    """The rows in the state's names, units and calendar."""
    if given is None:
        return Observations({"time": np.zeros(0), "value": np.zeros(0)}, std=1.0)
    stated = next((time for time in (times, start, prior.coords.get("time")) if time is not None), None)
    return matched(given, layout, None if stated is None else calendar_of(as_times(stated, "The times")))


def _read_truth(truth: Any, layout: Layout, times: Times) -> Array:
    states = layout.flatten_finite(truth, "The truth", ("time",))
    if len(states) != len(times):
        raise InputError(f"The truth has {len(states)} times, but the problem has {len(times)}.")
    if isinstance(truth, xr.Dataset | xr.DataArray) and "time" in truth.coords:
        own = to_numbers(as_times(truth["time"].values, "The truth's times"))
        if not np.allclose(own, times.numbers, rtol=0, atol=1e-6 * times.lengths.min(initial=1.0) + times.rounding):
            raise InputError("The truth's times differ from the problem's.")
    return states
