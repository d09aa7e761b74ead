"""The background as users give it: fields, an ensemble, files, or the end of an earlier run."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from assim.errors import InputError
from assim.observations.flags import Flag
from assim.state.conventions import first_member
from assim.state.fields import NETCDF_LOCK, chosen, opened
from assim.state.fills import without_fills
from assim.state.layout import Layout, as_dataset
from assim.state.link import ATTRIBUTE, Link, time_of
from assim.state.member_files import Stored, as_paths, open_background
from assim.state.result_files import MODE, open_result
from assim.support.arrays import Array
from assim.support.random import Stream

_FEWEST_MEMBERS = 40


def read_background(background: Any, variables: Sequence[str] | None = None) -> Stored:
    """One state, and the members if there are any."""
    if isinstance(background, Stored):
        return background
    if paths := as_paths(background):
        if len(paths) > 1 or not _is_result_file(paths[0]):
            return open_background(paths, variables)
        with NETCDF_LOCK, open_result(paths[0]) as result:
            background = chosen(last_members(result).compute(), variables, paths[0])
    elif isinstance(background, xr.DataTree) and is_result(background.root) and background.path in ("/", "/ensemble"):
        background = last_members(background.root)
    prior = as_dataset(background, "The background")
    if "member" not in prior.dims:
        return Stored(prior, None)
    if prior.sizes["member"] < 2:
        raise InputError("The background ensemble has one member. It needs at least 2.")
    prior = without_fills(prior)
    layout = Layout(first := first_member(prior))
    members = layout.flatten_member(prior, "The background ensemble", ("member",))
    return Stored(first, members.astype(layout.dtype, copy=False))


def is_result(tree: Any) -> bool:
    return isinstance(tree, xr.DataTree) and "assim_format" in tree.attrs and "observations" in tree.children


def _is_result_file(path: Path) -> bool:
    with opened(path, decode_times=False) as stored:
        return "assim_format" in stored.attrs and not stored.data_vars


def last_members(result: xr.DataTree, count: int | None = None, stream: Stream | None = None) -> xr.Dataset:
    """A result's members, or `count` draws from its last covariance. By default they are enough to hold all of it."""
    if "ensemble" in result.children:
        return _linked(result["ensemble"].to_dataset(), result)
    if "covariance" not in result.children:
        raise InputError(
            "This result holds neither members nor a covariance, so nothing says how its errors go on. Run the "
            "method again (Robust needs spread=True and the losses l2 or huber), or give its last analysis as the "
            "background, with a background_error."
        )
    modes = result["covariance"].to_dataset()
    mean = result["analysis"].to_dataset().isel(time=-1)
    layout = Layout(mean)
    factor = layout.flatten(modes, "The result's covariance", (MODE,)).astype(float)
    count = count or max(_FEWEST_MEMBERS, len(factor) + 1)
    draws = _even_draws(count, len(factor), (stream or Stream(0)).at("last covariance"))
    members = (layout.flatten(mean, "The result's analysis") + draws @ factor).astype(layout.dtype)
    return layout.to_dataset(members, ("member",)).assign_coords(time=modes["time"].variable)


def _even_draws(count: int, rank: int, stream: Stream) -> Array:
    """Centred normal rows (count, rank), whose sample covariance is exactly I if they are more than `rank`."""
    draws = stream.normal(range(count), rank)
    draws -= draws.mean(axis=0)
    if not 0 < rank < count:
        return draws
    left, _, right = np.linalg.svd(draws, full_matrices=False)
    return np.sqrt(count - 1) * left @ right


def _linked(members: xr.Dataset, result: xr.DataTree) -> xr.Dataset:
    """The first release wrote no link, but its table says whether rows were used at the last time."""
    if "time" not in members.coords or ATTRIBUTE in members["time"].attrs or "kind" in result.attrs:
        return members
    rows = result["observations"].to_dataset()
    at_end = (rows["flag"] == Flag.USED) & (rows["time_index"] == result["scores"].sizes["time"] - 1)
    link = Link(time_of(members), None if at_end.any() else [])
    return members.assign_coords(time=members["time"].assign_attrs(link.attributes()).variable)


def without_fields(background: Stored, names: Collection[str]) -> tuple[Stored, dict[str, Array]]:
    """The ensemble without these fields of no dimensions, and each one's values (N,)."""
    if not names:
        return background, {}
    layout, members = Layout(background.state), np.asarray(background.members)
    columns = {name: layout.fields[name].span.start for name in names}
    rest = Stored(background.state.drop_vars(names), np.delete(members, list(columns.values()), axis=1))
    return rest, {name: members[:, column] for name, column in columns.items()}
