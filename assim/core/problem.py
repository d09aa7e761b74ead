"""What is to be estimated, and from what."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from assim.arrays import Array
from assim.core.batches import SortedObservations
from assim.core.bounds import Bounds
from assim.core.constraints import Constraint
from assim.core.conventions import first_member
from assim.core.covariance import Covariance
from assim.core.function_model import Function
from assim.core.layout import Layout, as_dataset
from assim.core.matching import matched
from assim.core.member_files import MemberFiles, Stored, as_paths, open_background
from assim.core.model import Model
from assim.core.observations import Observations
from assim.core.parameters import Parameter, with_parameters
from assim.core.roots import FactorRoot, Root
from assim.core.system import System
from assim.core.times import Times, as_times, calendar_of, require_same_calendar, to_numbers
from assim.core.totals import totals_of
from assim.errors import InputError


class Problem:
    """A model, a prior for its first state, and observations. Everything is checked here.

    Args:
        model: One of `assim.models`, or a function from one state to the next.
        background: The prior mean at the first time: a Dataset, DataArray or array, with NaN in masked
            cells. With a `member` dimension it is an existing ensemble, and needs no `background_error`.
            Or NetCDF files: one, or one for each member.
        background_error: Its covariance, B.
        model_error: The covariance Q of the error added from each time to the next. None is a perfect model.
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

    def __init__(
        self,
        *,
        model: Model | Callable[..., Any],
        background: Any,
        observations: Observations,
        background_error: Covariance | None = None,
        model_error: Covariance | None = None,
        parameters: Mapping[str, Parameter] | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        conserve: str | Sequence[str] | Mapping[str, Any] | None = None,
        constraints: Sequence[Constraint] = (),
        times: Any = None,
        start: Any = None,
        truth: Any = None,
        burn_in: int = 0,
    ) -> None:
        if not isinstance(observations, Observations):
            raise InputError("observations must be an assim.Observations, as in Observations(table, std=...).")
        if not isinstance(parameters, Mapping | None):
            raise InputError('parameters must be a dict by name, as in {"rate": assim.Parameter(mean=1, std=0.5)}.')
        if isinstance(model, type):
            raise InputError(f"The model is the class {model.__name__}. Make one, as in {model.__name__}().")
        prior, self._members = read_background(background)
        if (self._members is None) == (background_error is None):
            raise InputError(
                "Give a background_error, or a background with a 'member' dimension."
                if self._members is None
                else "The background is an ensemble, which has its own spread. Leave out background_error."
            )
        layout = self._members.layout if isinstance(self._members, MemberFiles) else Layout(prior)
        # Members in files are left to the workers, and the first stands in for their mean.
        mean = layout.flatten(prior, "The background")
        if isinstance(self._members, np.ndarray):
            mean = self._members.mean(axis=0, dtype=float)
            if not np.isfinite(mean).all():
                layout.flatten_finite(self._members, "The background ensemble", ("member",))
        stated = next((given for given in (times, start, prior.coords.get("time")) if given is not None), None)
        calendar = None if stated is None else calendar_of(as_times(stated, "The times"))
        observations = matched(observations, layout, calendar)
        axis = _time_axis(times, start, prior, observations)
        self._observations = SortedObservations(observations, layout, axis)
        self._system = System(
            layout,
            axis,
            (model if isinstance(model, Model) else Function(model)).bind(layout, axis, list(parameters or {})),
            mean.astype(layout.dtype),
            _bind(background_error, layout, "background_error"),
            _bind(model_error, layout, "model_error"),
            self._observations.used,
            observations.table.drop(columns=["time", "value", "index", "std", "variance"], errors="ignore"),
        )
        self._fields = layout
        if parameters:
            members = None if self._members is None else np.asarray(self._members)
            self._system, self._members = with_parameters(self._system, members, parameters)
        if not isinstance(constraints, Sequence) or not all(isinstance(given, Constraint) for given in constraints):
            raise InputError("constraints must be a list, as in [assim.Constraint([1, -1], upper=0)].")
        limits = tuple(
            given.bind(layout, axis, self._system.background.astype(float), f"constraint {number}")
            for number, given in enumerate(constraints)
        )
        box = Bounds.of(bounds, self._system.layout)
        self._system = replace(self._system, bounds=box, totals=totals_of(conserve, layout, box), constraints=limits)
        self._truth = None if truth is None else _read_truth(truth, layout, axis)
        if not isinstance(burn_in, int | np.integer) or not 0 <= burn_in < len(axis):
            raise InputError(f"burn_in is {burn_in!r}, but must be a whole number from 0 to {len(axis) - 1}.")
        self._burn_in = int(burn_in)
        self._require_something_to_do()

    def _require_something_to_do(self) -> None:
        counts = self._observations.counts()
        if "used" not in counts:
            reasons = ", ".join(f"{count} {reason.replace('_', ' ')}" for reason, count in counts.items())
            raise InputError(f"No observation can be used: {reasons or 'the table is empty'}.")
        roots = (self._system.background_error, self._system.model_error)
        members = self._members
        spread = isinstance(members, MemberFiles) or (
            members is not None and any((row != members[0]).any() for row in members[1:])
        )
        if not spread and not any(root and root.variance().any() for root in roots):
            raise InputError(
                "The background's variance is zero and there is no model error, so observations could change "
                "nothing. Give a positive background_error, or members that differ."
            )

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
            f"  observations: {counts}\n"
            f"  background:   {prior}\n"
            f"  model error:  {'yes' if self._system.model_error else 'none (strong constraint)'}"
        )


def _bind(covariance: Covariance | None, layout: Layout, what: str) -> Root | None:
    if covariance is None:
        return None
    if not isinstance(covariance, Covariance):
        raise InputError(
            f"{what} must be a covariance such as assim.Diagonal(std=...) or assim.Dense(matrix), "
            f"not {type(covariance).__name__}."
        )
    return covariance.bind(layout, what)


def read_background(background: Any) -> tuple[xr.Dataset, Array | MemberFiles | None]:
    """One state, and the members if there are any."""
    if isinstance(background, Stored):
        return background
    if paths := as_paths(background):
        return open_background(paths, None)
    prior = as_dataset(background, "The background")
    if "member" not in prior.dims:
        return prior, None
    if prior.sizes["member"] < 2:
        raise InputError("The background ensemble has one member. It needs at least 2.")
    layout = Layout(first := first_member(prior))
    return first, layout.flatten_member(prior, "The background ensemble", ("member",)).astype(layout.dtype, copy=False)


def _time_axis(times: Any, start: Any, prior: xr.Dataset, observations: Observations) -> Times:
    if times is not None:
        if start is not None:
            raise InputError("Give times or start, not both: the background belongs to the first of the times.")
        return _starting_at_background(Times(times), prior)
    numbers, first_rows = np.unique(to_numbers(observations.times), return_index=True)
    known = np.isfinite(numbers)
    numbers, own = numbers[known], observations.times[first_rows[known]]
    if not len(own):
        raise InputError("No observation has a time.")
    if start is None and "time" in prior.coords:
        start = prior["time"].values
    if start is None:
        return Times(own)
    first = as_times(start, "start")[:1]
    require_same_calendar(own, "The observations' times", first, "the background's")
    return Times([*first, *own[numbers > to_numbers(first)[0]]])


def _starting_at_background(times: Times, prior: xr.Dataset) -> Times:
    own = as_times(prior["time"].values, "The background's time") if "time" in prior.coords else None
    if own is None or len(times) == 1 or calendar_of(own) != calendar_of(times.values):
        return times
    if abs(to_numbers(own)[0] - times.numbers[0]) > times.lengths[0] / 2:
        raise InputError(
            f"The background is for the time {Times(own).label(0)}, but the times start at {times.label(0)}. "
            "Start there, or drop the background's time coordinate."
        )
    return times


def _read_truth(truth: Any, layout: Layout, times: Times) -> Array:
    states = layout.flatten_finite(truth, "The truth", ("time",))
    if len(states) != len(times):
        raise InputError(f"The truth has {len(states)} times, but the problem has {len(times)}.")
    if isinstance(truth, xr.Dataset | xr.DataArray) and "time" in truth.coords:
        own = to_numbers(as_times(truth["time"].values, "The truth's times"))
        if not np.allclose(own, times.numbers, rtol=0, atol=1e-6 * times.lengths.min(initial=1.0)):
            raise InputError("The truth's times differ from the problem's.")
    return states
