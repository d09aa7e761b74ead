"""A background with its land left out, when the user asks for that."""

import os
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from assim.errors import InputError
from assim.state.conventions import first_member, with_members
from assim.state.fields import opened
from assim.state.land import Mask, MaskNames, find_masks, land_note, without_land
from assim.state.layout import Layout
from assim.state.member_files import MemberFiles, Prepare, Stored, as_paths


@dataclass(frozen=True)
class _Masking:
    before: Prepare
    masks: dict[str, Mask]

    def __call__(self, fields: xr.Dataset) -> xr.Dataset:
        return _at_sea(self.before(fields), self.masks)


def _at_sea(fields: xr.Dataset, masks: dict[str, Mask]) -> xr.Dataset:
    """A mask among the fields is carried along, not estimated."""
    return without_land(fields.set_coords({mask.name for mask in masks.values()} & set(fields.data_vars)), masks)


def masked(stored: Stored, source: Any, mask: MaskNames, mask_file: str | os.PathLike[str] | None) -> Stored:
    """`stored` was read from `source`, whose files may hold masks that it lacks."""
    if not mask and mask_file is None:
        return stored
    with ExitStack() as stack:
        whole = stored.state
        if paths := as_paths(source):
            in_file = first_member(with_members(stack.enter_context(opened(paths[0]))))
            whole = in_file if in_file.variables else whole  # A result has none at its top.
        masks = find_masks(stored.state, whole, mask, mask_file)
    if not masks:
        raise InputError(f"The mask {mask!r} fits none of the background's fields.")
    state, members = _at_sea(stored.state, masks), stored.members
    layout = Layout(state)
    if isinstance(members, MemberFiles):
        members = replace(members, layout=layout, prepare=_Masking(members.prepare, masks))
    elif members is not None:
        before = Layout(stored.state)
        positions = before.to_dataset(np.arange(before.size, dtype=float))
        members = members[:, layout.flatten(positions, "The background").astype(int)]
    return stored._replace(state=state, members=members, note=land_note(state, masks))
