"""An ensemble at one or several times, as the background of a problem with a single time."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from assim.errors import InputError
from assim.problem.background import from_result, has_memories, read_background, without_memories
from assim.problem.transforms import Scale
from assim.running.job import FilePath
from assim.state.attributes import Attributes, with_attributes
from assim.state.conventions import (
    MEMBER_NAMES,
    NAMES,
    PRIOR_TIME,
    all_alike,
    first_member,
    kind_of,
    referenced,
    time_name,
    with_members,
    with_shared_time_units,
)
from assim.state.fields import chosen
from assim.state.fills import without_fills
from assim.state.land import Mask, MaskNames, find_masks, land_note, without_land
from assim.state.land_zeros import Members, shared_zeros
from assim.state.layout import Layout, as_dataset
from assim.state.level_terms import term_names
from assim.state.link import ATTRIBUTE, Link
from assim.state.member import RESTARTS, Memory, with_memories
from assim.state.member_files import Place, Stored, as_paths, open_members, read_whole, survey, template_of
from assim.state.times import Times, as_times, to_numbers
from assim.support.arrays import Array


@dataclass(frozen=True)
class _Folding:
    """Makes the time one more dimension of the state, and masks the land."""

    dim: Hashable | None
    numbers: Array
    aside: list[Hashable]  # the coordinates that depend on the time
    masks: dict[str, Mask]

    def __call__(self, fields: xr.Dataset) -> xr.Dataset:
        fields = without_land(fields, self.masks).drop_vars(self.aside, errors="ignore")
        if self.dim is None:
            return fields
        return fields.rename_dims({self.dim: PRIOR_TIME}).assign_coords({PRIOR_TIME: self.numbers})


class Prior:
    """Attributes:
    background: What `Problem` takes.
    link: What the members' one time says of the call that made them.
    variables: Those that were asked for, if any, and the `hidden` ones.
    hidden: Fields that were not asked for, but that say where each member's levels lie.
    transforms: Those that an earlier run estimated the fields in.
    places: Where each member is stored, if they come from files.
    times: The prior's, or None if it has none.
    limits: The start of the first time's bounds and the end of the last one's, or else those times, as numbers.
    """

    def __init__(
        self,
        source: Any,
        variables: Sequence[str] | None = None,
        mask: MaskNames = None,
        mask_file: FilePath | None = None,
        attributes: Attributes | None = None,
    ) -> None:
        self.places: list[Place] = []
        self.variables = [variables] if isinstance(variables, str) else list(variables or ())
        self.hidden: list[str] = []
        self._carried, self._memories = xr.Dataset(), list[Memory]()
        if paths := as_paths(source := from_result(source)):
            self.places, self.labels = survey(paths, self.variables, attributes)
            if has_memories(paths[0]):
                self._set_memories_aside(read_whole(paths, None, ()))
            with self.places[0].opened(self.variables) as stored:
                whole = first_member(with_members(stored))
                self._add_hidden(whole, self._differs_in_files)
                template, shared = template_of(self.places, self.variables)
                template = template.drop_vars([*self._carried.data_vars, RESTARTS], errors="ignore")
                masks, note = land_of(template, whole, self._read, mask, mask_file)
            shared = [name for name in shared if name in template.variables]
        else:
            whole = self._set_memories_aside(_in_memory(source, attributes))
            self._add_hidden(whole, lambda name: "member" in whole[name].dims and not all_alike(whole[name]))
            members = without_fills(chosen(whole, self.variables, "The ensemble"))
            members = members if self.variables else _with_shared_grid(members)
            self.labels, template = members["member"].values.tolist(), first_member(members)
            masks, note = land_of(template, first_member(whole), partial(_each_of, whole), mask, mask_file)
        if self.hidden:
            note += f" Each member's own {', '.join(self.hidden)} says where its levels lie, but is not updated."
        marks = {str(name): Scale.marked(field.attrs) for name, field in template.data_vars.items()}
        self.transforms = {name: scale for name, scale in marks.items() if scale}

        name = time_name(template)
        time = template[name].variable if name else None
        self.times = None if time is None else Times(time.values.ravel())
        self._dim = time.dims[0] if time is not None and time.dims else None
        bounds = [bound for bound in (referenced(time, "bounds") if time is not None else ()) if bound in template]
        aside = [n for n, c in template.coords.items() if self._dim in c.dims or n in (name, "time", *bounds)]
        self._aside = with_shared_time_units(template.coords.to_dataset()[aside].drop_encoding())
        self.link = None
        if "time" in self._aside.coords and self._aside["time"].size == 1:
            self.link = Link.of(self._aside.squeeze())
            self._aside["time"].attrs = {k: v for k, v in self._aside["time"].attrs.items() if k != ATTRIBUTE}
        edges = as_times(template[bounds[0]].values.ravel(), "The time's bounds") if bounds else np.zeros(0)
        numbers = np.zeros(1) if self.times is None else self.times.numbers
        self.limits = np.nanmin([numbers[0], *to_numbers(edges)]), np.nanmax([numbers[-1], *to_numbers(edges)])

        folding = _Folding(self._dim, numbers, [name for name in aside if not _places_cells(template, name)], masks)
        self.layout = Layout(folding(template))
        if paths:
            self.background = open_members(self.places, self.labels, template, shared, folding)
        else:
            self.background = _without_copy(folding(members), self.layout)
        self.background = self.background._replace(note=note.strip())
        # Successive analyses may each count their time from 0, so only a run's link says that a row is the same.
        if self.link and not self.link.analysis:
            self.background = self.background._replace(state=self.background.state.assign_coords(time=self.link.at(0)))

    def _set_memories_aside(self, members: xr.Dataset) -> xr.Dataset:
        rest, carried, self._memories = without_memories(members, ())
        self._carried = carried or xr.Dataset()
        for name in set(self.variables) & set(self._carried.data_vars):
            raise InputError(f"'{name}' is carried along with the members, so it can't be among the variables.")
        return rest

    def _add_hidden(self, whole: xr.Dataset, differs: Callable[[str], bool]) -> None:
        if self.variables:
            own = chosen(whole, self.variables, self.places[0].path if self.places else "The ensemble")
            terms = term_names(whole.variables, list(map(str, own.data_vars)))
            self.hidden = [name for name in terms if name not in own.data_vars and differs(name)]
            self.variables += self.hidden

    def _differs_in_files(self, name: str) -> bool:
        first, last = (place.read([name])[name].variable for place in (self.places[0], self.places[-1]))
        return not first.equals(last)

    def _read(self, names: list[str]) -> Iterator[xr.Dataset]:
        return (place.read(names) for place in self.places)

    def unfolded(self, group: xr.Dataset) -> xr.Dataset:
        """A group of the result, with the prior's own times and members' labels."""
        link = Link.of(group)
        group = group.isel(time=0, missing_dims="ignore").drop_vars(["time", PRIOR_TIME, *self.hidden], errors="ignore")
        group = group.rename_dims({PRIOR_TIME: self._dim}) if PRIOR_TIME in group.dims else group
        group = group.assign_coords(
            {name: c.variable for name, c in self._aside.coords.items() if name not in group.coords}
        )
        if link and self.times and len(self.times) == 1 and "time" in group.coords:
            link = replace(link, time=float(self.times.numbers[0]), analysis=True)
            if self.link:  # The members still have what the run before gave them.
                link = replace(link, restarts=self.link.restarts, parameters=self.link.parameters)
            group = group.assign_coords(time=group["time"].assign_attrs(link.attributes()).variable)
        if "member" not in group.dims:
            return group
        group = with_memories(group, self._memories, self._carried) if self._memories else group
        return group.assign_coords(member=self.labels[: group.sizes["member"]])


def _places_cells(template: xr.Dataset, name: Hashable) -> bool:
    """Whether it says where the cells lie, which may change with the time."""
    own = template[name]
    return own.ndim > 1 and (kind_of(name, own.attrs) in NAMES or name in term_names(template.variables))


def _each_of(members: xr.Dataset, names: list[str]) -> Iterator[xr.Dataset]:
    return (members.isel(member=index)[names] for index in range(members.sizes["member"]))


def land_of(
    template: xr.Dataset, whole: xr.Dataset, members: Members, mask: MaskNames, mask_file: FilePath | None
) -> tuple[dict[str, Mask], str]:
    """Each field's mask, and a note. Nothing is inferred for a field whose mask is named."""
    masks = find_masks(template, whole, mask, mask_file)
    if mask is False:
        return masks, ""
    if mask and isinstance(mask, str):
        return masks, land_note(template, masks) or f"The mask '{mask}' fits none of the fields, so it has no effect."
    named = [name for name, given in mask.items() if given is not True] if isinstance(mask, Mapping) else []
    if mask_file is None:  # What differs between members is a field, whatever its name.
        found = {own.name for name, own in masks.items() if name not in named and own.name in template.data_vars}
        varying = {n for n in found if any(not m[n].variable.equals(template[n].variable) for m in members([n]))}
        masks = {name: own for name, own in masks.items() if name in named or own.name not in varying}
    inferred = shared_zeros(template.drop_vars(named), whole, members, masks)
    note = land_note(template, masks | inferred)
    if inferred or (note and mask is None and mask_file is None):
        note += " Give other masks with --mask or --mask-file, or keep all cells with --no-mask (mask=False)."
    return masks | inferred, note


def _with_shared_grid(members: xr.Dataset) -> xr.Dataset:
    """Joining whole files copies what is no field: arrays that all members share, and that are empty or lie nowhere."""
    north = [set(own.dims) for name, own in members.coords.items() if kind_of(name, own.attrs) == "latitude"]

    def is_no_field(field: xr.DataArray) -> bool:
        unplaced = field.ndim > 1 and not any(dims <= set(field.dims) for dims in north)
        return bool(north) and (unplaced or not field[{"member": 0}].count()) and all_alike(field)

    grid = {name: field.variable.isel(member=0) for name, field in members.data_vars.items() if is_no_field(field)}
    return members.assign_coords(grid) if len(grid) < len(members.data_vars) else members


def _in_memory(source: Any, attributes: Attributes | None) -> xr.Dataset:
    if isinstance(source, list | tuple) and source and all(isinstance(m, xr.Dataset | xr.DataArray) for m in source):
        try:
            singles = [first_member(_described(member, attributes, "A member")) for member in source]
            return xr.concat(singles, "member", data_vars="all", coords="minimal", compat="override", join="exact")
        except ValueError as error:
            raise InputError(f"The members are not on one grid: {error}") from None
    if isinstance(source, np.ndarray) and source.ndim > 1:
        source = xr.DataArray(source, dims=["member", *as_dataset(source[0], "A member")["x"].dims])
    members = _described(source, attributes, "The ensemble")
    if members.sizes.get("member", 0) < 2:
        raise InputError(f"The ensemble needs at least 2 members, along a dimension such as {MEMBER_NAMES[:4]}.")
    return members


def _described(fields: Any, attributes: Attributes | None, what: str) -> xr.Dataset:
    return as_dataset(with_attributes(as_dataset(fields, what), attributes, what.lower()), what)


def _without_copy(members: xr.Dataset, layout: Layout) -> Stored:
    """One unmasked field is already the matrix of members."""
    if (field := layout.only_field) is None or field.cells is not None:
        return read_background(members)
    values = members[field.name]
    if values.dims[0] != "member" or values.dtype != layout.dtype:
        return read_background(members)
    return Stored(first_member(members), values.values.reshape(len(values), -1))
