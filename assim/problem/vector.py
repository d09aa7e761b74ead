"""What the state vector is made of: the model's state, then its outputs, then its parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from assim.errors import InputError, suggest
from assim.problem.bounds import Bounds
from assim.problem.parameters import Parameter, drawn_for, on_grid_of, parameter_fields, parameter_parts
from assim.problem.transforms import ATTRIBUTE, Scale, Transforms
from assim.state.layout import Layout, as_numbers
from assim.state.member import ROLE
from assim.state.member_files import MemberFiles, Stored
from assim.support.arrays import Array

Outputs = Sequence[str] | Mapping[str, Any]


@dataclass(frozen=True)
class Vector:
    fields: Layout  # the model's state
    outputs: Layout
    parameters: Layout
    observable: Layout  # the first two
    layout: Layout  # all three
    bounds: Bounds | None  # in the model's units
    transforms: Transforms | None
    mean: Array  # transformed, as methods see it
    members: Array | MemberFiles | None
    outputs_known: bool  # at the first time, from the run before

    @classmethod
    def of(
        cls,
        background: Stored,
        outputs: Outputs,
        parameters: Mapping[str, Parameter],
        transforms: Mapping[str, Any],
        bounds: Any,
        signed: bool,
    ) -> "Vector":
        """Those of the `parameters` that an ensemble has among its fields keep their values."""
        prior, members = background.state, background.members
        inherited = [name for name in parameters if name in prior.data_vars and members is not None and signed]
        produced = output_fields(outputs, prior)
        state = prior.drop_vars([*inherited, *produced.data_vars], errors="ignore")
        observable = _marked(state.merge(produced, compat="override", combine_attrs="override"), transforms, bounds)
        estimated = parameter_fields(parameters, observable, prior, bounds)
        whole = observable.merge(estimated, compat="override", combine_attrs="override")

        fields = _part(whole, state)
        layout = fields if whole.data_vars.keys() == state.data_vars.keys() else _typed(Layout(whole), fields)
        seen = fields if not produced.data_vars else _typed(_part(whole, observable), fields)
        limits = Bounds.of(bounds, layout)
        scales = Transforms.marked(layout, limits)
        unknown = [n for n in produced.data_vars if members is None or n not in prior or ROLE not in prior[n].attrs]
        mean = _transformed(layout.flatten(whole, "The background"), layout, scales, list(produced), "The prior's mean")
        if members is not None and (scales or layout is not fields):
            members = _whole_members(background, layout, fields, parameters, scales, mean, unknown, signed)
        if isinstance(members, np.ndarray):  # Members in files are left to the workers. The first stands for them.
            mean = _mean_of(members, mean, layout, drawn=parameters.keys() - set(inherited))
        parts = _part(whole, produced), _part(whole, estimated)
        return cls(fields, *parts, seen, layout, limits, scales, mean.astype(layout.dtype), members, not unknown)


def _part(whole: xr.Dataset, part: xr.Dataset) -> Layout:
    """Some of the fields, with the coordinates that they came with."""
    own = xr.Dataset({name: whole[name].variable for name in part.data_vars}, part.coords, whole.attrs)
    shared = {name: whole[name].variable for name, given in whole.coords.items() if set(given.dims) <= set(own.dims)}
    return Layout(own.assign_coords(shared), may_be_empty=True)


def _typed(layout: Layout, fields: Layout) -> Layout:
    """The model's state decides the precision."""
    layout.dtype = fields.dtype
    return layout


def output_fields(outputs: Outputs, prior: xr.Dataset) -> xr.Dataset:
    """A template for each output. Those that an earlier run marked are outputs again."""
    outputs = [outputs] if isinstance(outputs, str) else outputs
    if not isinstance(outputs, Mapping | Sequence) or not all(isinstance(name, str) for name in outputs):
        raise InputError('outputs must be names, as in ["discharge"], or a dict with a field like each.')
    given: dict[Any, Any] = {name: None for name, field in prior.data_vars.items() if field.attrs.get(ROLE) == "output"}
    fields = xr.Dataset()
    for name, like in (given | (dict(outputs) if isinstance(outputs, Mapping) else dict.fromkeys(outputs))).items():
        if name in {*prior.coords, *prior.dims, "time", "member"}:
            raise InputError(f"The output '{name}' has the name of a coordinate.")
        like = prior.get(name, 0.0) if like is None else like
        if not isinstance(like, xr.DataArray):
            values = as_numbers(like, f"The output '{name}'")
            like = xr.DataArray(values, dims=[f"{name}_{axis}" for axis in range(values.ndim)])
        like = on_grid_of(like.drop_vars("time", errors="ignore"), prior, f"The output '{name}'")
        gaps = np.isnan(as_numbers(like.values, f"The output '{name}'"))
        fields[name] = like.copy(data=np.where(gaps & ~gaps.all(), np.nan, 0.0)).assign_attrs({ROLE: "output"})
    return fields


def _marked(fields: xr.Dataset, transforms: Mapping[str, Any], bounds: Any) -> xr.Dataset:
    """With the attribute on just the fields that this problem transforms."""
    if not isinstance(transforms, Mapping):
        raise InputError('transforms must be a dict by field, as in {"rain": "log"}.')
    for unknown in transforms.keys() - fields.data_vars.keys():
        raise InputError(
            f"transforms names the unknown field '{unknown}'. {suggest(str(unknown), fields.data_vars)} A parameter "
            "has a transform of its own."
        )
    fields = fields.copy()
    for name, field in fields.data_vars.items():
        field.attrs.pop(ATTRIBUTE, None)
        if name in transforms:
            given = transforms[str(name)]
            field.attrs.update((given if isinstance(given, Scale) else Scale.named(given, str(name), bounds)).mark())
    return fields


def _transformed(states: Array, layout: Layout, scales: Transforms | None, unknown: list[Any], what: str) -> Array:
    """The `unknown` outputs become zeros."""
    transformed = scales.from_model(states) if scales else states
    for name in unknown:
        transformed[..., layout.fields[name].span] = 0.0
    if scales and (found := np.argwhere(~np.isfinite(transformed) & np.isfinite(states))).size:
        place, scale = tuple(found[0]), scales.at(found[0][-1])
        raise InputError(
            f"{what} is {states[place]:g} at {layout.describe(place[-1])}, but its {scale.kind} needs values "
            f"{scale.domain}."
        )
    return transformed


def _whole_members(
    background: Stored,
    layout: Layout,
    fields: Layout,
    parameters: Mapping[str, Parameter],
    scales: Transforms | None,
    mean: Array,
    unknown: list[Any],
    signed: bool,
) -> Array:
    """The given members, transformed, and with draws for the parameters that they lack."""
    given, members = Layout(background.state), np.asarray(background.members)
    held = {name: own for name, own in given.fields.items() if name not in unknown}
    plain = np.tile(scales.to_model(mean) if scales else mean, (len(members), 1))
    for name, own in held.items():
        wanted = layout.fields[name]
        if (own.shape, own.span.stop - own.span.start) != (wanted.shape, wanted.span.stop - wanted.span.start):
            raise InputError(f"The members' '{name}' has another shape or mask than the problem states for it.")
        plain[:, wanted.span] = members[:, own.span]
    states = _transformed(plain, layout, scales, unknown, "A member of the background")
    if drawn := [layout.fields[name].span for name in parameters if name not in held]:
        known = [states[:, layout.fields[name].span] for name in parameters if name in held]
        others = np.hstack([states[:, :0], *known])
        own_state = states[:, : fields.size].astype(fields.dtype)
        draws = drawn_for(own_state, others, parameter_parts(parameters, layout), mean, signed)
        for span in drawn:
            states[:, span] = draws[:, span]
    return states.astype(fields.dtype)


def _mean_of(members: Array, stated: Array, layout: Layout, drawn: set[str]) -> Array:
    mean = members.mean(axis=0, dtype=float)
    if not np.isfinite(mean).all():
        layout.flatten_finite(members, "The background ensemble", ("member",))
    for span in (layout.fields[name].span for name in drawn):
        mean[span] = stated[span]
    return mean
