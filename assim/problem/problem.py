"""What is to be estimated, and from what."""

import html
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from assim.coupling.model import Model
from assim.covariance.model_error import OneError, StatedError
from assim.errors import InputError
from assim.observations.table import Observations
from assim.problem import cautions
from assim.problem.assembly import Assembled, Stated, assemble
from assim.problem.background import read_background
from assim.problem.constraints import Constraint
from assim.problem.masked import masked
from assim.problem.parameters import Parameter
from assim.problem.transforms import Kind, Scale
from assim.problem.vector import Outputs
from assim.state.land import MaskNames
from assim.state.layout import Layout
from assim.state.member import with_memories
from assim.state.member_files import Stored
from assim.support.arrays import Array


class Problem:
    """A model, a prior for its first state, and observations. Everything is checked here.

    Each argument but `start`, `mask` and `mask_file` is also an attribute, which can't be set. `assembled` is the
    problem in arrays, for methods.

    Args:
        model: One of `assim.models`, or a function from one state to the next.
        background: The prior mean at the first time: a Dataset, DataArray or array, with NaN in masked
            cells. With a `member` dimension it is an existing ensemble, and needs no `background_error`.
            Or NetCDF, GRIB or Zarr: one file, or one for each member. Or a result, or its `ensemble`, to go on from.
        mask: The background's variable that is 0 on land, or a dict with one for some fields. True finds the masks
            by the model's convention. The model gets NaN there. Without this or `mask_file`, none is looked for.
        mask_file: The grid file that holds the masks.
        observations: None leaves the members to run freely.
        background_error: Its covariance, B, or a dict with one for some of the fields. So for `model_error`.
        model_error: The covariance Q of the error added from each time to the next. None is a perfect model.
            A list has one for each interval. So has a function of the interval's start `t` and its length `dt`.
        model_error_per: Q is the error of this much time, such as 0.5 or "6h", and scales with each interval.
        parameters: Those of the model's that are estimated with the state, by name.
        outputs: What the model produces besides its state, for rows to observe: names of single numbers or of the
            background's fields, or a dict with a DataArray like each.
        carried: The background's fields that go along with each member, and are not analysed.
        transforms: The fields that are estimated as their "log" or "logit". B and Q are then for that.
        valid: A member whose model leaves a field's range, as in {"head": (0, None)}, has failed.
        max_failures: The part of the members that may fail in one step. They are replaced from the others.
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
        observations: Observations | None = None,
        background_error: OneError = None,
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
        outputs: Outputs = (),
        carried: Sequence[str] = (),
        transforms: Mapping[str, Kind | Scale] | None = None,
        valid: Mapping[str, tuple[float | None, float | None]] | None = None,
        max_failures: float = 0.0,
        mask: MaskNames = None,
        mask_file: str | os.PathLike[str] | None = None,
    ) -> None:
        require_kinds(model, observations, parameters, max_failures)
        carried = [carried] if isinstance(carried, str) else carried
        _require_lists(constraints, carried)
        stored = masked(read_background(background, carried=carried), background, mask, mask_file)
        _require_one_spread(stored, background_error)
        stated = Stated(
            model=model, background=stored, observations=observations, background_error=background_error,
            model_error=model_error, model_error_per=model_error_per, parameters=dict(parameters or {}), bounds=bounds,
            conserve=conserve, constraints=constraints, times=times, start=start, truth=truth, burn_in=burn_in,
            outputs=outputs, carried=carried, transforms=transforms or {}, valid=valid,
            max_failures=float(max_failures),
        )  # fmt: skip
        self.assembled: Assembled = assemble(stated)

    @property
    def background(self) -> xr.Dataset:
        """The prior mean, or the members, which are read if they are in files."""
        state, members, carried, memories, _ = self.assembled.stated.background
        if members is None:
            return state if carried is None else state.merge(carried)
        fields = Layout(state).to_dataset(np.asarray(members), ("member",))
        fields = fields if carried is None else with_memories(fields, memories, carried)
        return fields.assign_coords(time=state["time"].variable) if "time" in state.coords else fields

    @property
    def times(self) -> Array:
        """Those at which the state is estimated, whether they were given or not."""
        return self.assembled.system.times.values.copy()

    @property
    def model(self) -> Model | Callable[..., Any]:
        return self.assembled.stated.model

    @property
    def observations(self) -> Observations | None:
        return self.assembled.stated.observations

    @property
    def background_error(self) -> OneError:
        return self.assembled.stated.background_error

    @property
    def model_error(self) -> StatedError:
        return self.assembled.stated.model_error

    @property
    def model_error_per(self) -> Any:
        return self.assembled.stated.model_error_per

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        return self.assembled.stated.parameters

    @property
    def bounds(self) -> Mapping[str, tuple[float | None, float | None]] | None:
        return self.assembled.stated.bounds

    @property
    def conserve(self) -> str | Sequence[str] | Mapping[str, Any] | None:
        return self.assembled.stated.conserve

    @property
    def constraints(self) -> Sequence[Constraint]:
        return self.assembled.stated.constraints

    @property
    def truth(self) -> Any:
        return self.assembled.stated.truth

    @property
    def burn_in(self) -> int:
        return self.assembled.stated.burn_in

    @property
    def outputs(self) -> Outputs:
        return self.assembled.stated.outputs

    @property
    def carried(self) -> Sequence[str]:
        return self.assembled.stated.carried

    @property
    def transforms(self) -> Mapping[str, Kind]:
        return self.assembled.stated.transforms

    @property
    def valid(self) -> Mapping[str, tuple[float | None, float | None]] | None:
        return self.assembled.stated.valid

    @property
    def max_failures(self) -> float:
        return self.assembled.stated.max_failures

    def _summary(self) -> dict[str, str]:
        problem, stated = self.assembled, self.assembled.stated
        times, counts, fields = problem.system.times, problem.rows.counts(), problem.fields.fields
        shapes = ", ".join(f"{name} {field.shape}" for name, field in fields.items())
        lines = {
            "model": _name_of(stated.model),
            "state": f"{shapes}; {problem.fields.size} values",
            "outputs": ", ".join(problem.roles.outputs.fields),
            "carried": ", ".join(map(str, problem.roles.carried.data_vars)),
            "parameters": ", ".join(problem.roles.parameters.fields),
            "transforms": ", ".join(f"{name} ({kind})" for name, kind in stated.transforms.items()),
            "times": f"{len(times)}, from {times.label(0)} to {times.label(-1)}",
            "observations": cautions.reasons(counts) if counts else "none",
            "background": "a mean and a covariance" if problem.members is None else f"{len(problem.members)} members",
            "model error": "yes" if problem.system.model_error else "none (strong constraint)",
            "bounds": ", ".join(f"{name} {tuple(pair)}" for name, pair in (stated.bounds or {}).items()),
            "conserved": ", ".join(dict.fromkeys(total.name for total in problem.system.totals)),
            "constraints": str(len(stated.constraints) or ""),
        }
        if stated.calibration:
            lines |= dict.fromkeys(("state", "times", "background", "model error"), "")
        if stated.model_error_per is not None:
            lines["model error"] += f", per {stated.model_error_per}"
        return {name: text for name, text in lines.items() if text}

    def __repr__(self) -> str:
        return "\n".join(["Problem", *(f"  {name + ':':<13} {text}" for name, text in self._summary().items())])

    def _repr_html_(self) -> str:
        cell = '<td style="text-align: left">'
        rows = (f"<tr><th>{name}</th>{cell}{html.escape(text)}</td></tr>" for name, text in self._summary().items())
        return f"<table><caption>assim.Problem</caption>{''.join(rows)}</table>"


def assembled(problem: Any) -> Assembled:
    """For a public function's first argument."""
    if not isinstance(problem, Problem):
        raise InputError(f"The first argument must be an assim.Problem, not {type(problem).__name__}.")
    return problem.assembled


def _name_of(model: Any) -> str:
    function = getattr(model, "function", model)
    return str(getattr(getattr(function, "func", function), "__name__", type(function).__name__))


def require_kinds(model: Any, observations: Any, parameters: Any, max_failures: Any) -> None:
    if (
        isinstance(max_failures, bool)
        or not isinstance(max_failures, int | float | np.number)
        or not 0 <= max_failures < 1
    ):
        raise InputError(
            f"max_failures is a part of the members, from 0 to below 1, such as 0.2. It is {max_failures!r}."
        )
    if not isinstance(observations, Observations | None):
        raise InputError("observations must be an assim.Observations, as in Observations(table, std=...).")
    if not isinstance(parameters, Mapping | None):
        raise InputError('parameters must be a dict by name, as in {"rate": assim.Parameter(mean=1, std=0.5)}.')
    for name, parameter in (parameters or {}).items():
        if not isinstance(parameter, Parameter):
            raise InputError(f"The parameter '{name}' must be an assim.Parameter(mean=..., std=...).")
    if isinstance(model, type):
        raise InputError(f"The model is the class {model.__name__}. Make one, as in {model.__name__}().")


def _require_lists(constraints: Any, carried: Any) -> None:
    if not isinstance(carried, Sequence) or not all(isinstance(name, str) for name in carried):
        raise InputError('carried must be a list of the background\'s fields, as in ["snow_age"].')
    if not isinstance(constraints, Sequence) or not all(isinstance(given, Constraint) for given in constraints):
        raise InputError("constraints must be a list, as in [assim.Constraint([1, -1], upper=0)].")


def _require_one_spread(background: Stored, background_error: OneError) -> None:
    if background.members is None and background_error is None:
        raise InputError("Give a background_error, or a background with a 'member' dimension.")
    if background.members is not None and background_error is not None:
        raise InputError("The background is an ensemble, which has its own spread. Leave out background_error.")
