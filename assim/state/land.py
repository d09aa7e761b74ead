"""Which mask says where each field's land is: the one that is named, or the one that its model's convention gives."""

import itertools
import os
import re
from collections.abc import Hashable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import xarray as xr

from assim.errors import InputError, suggest
from assim.state.conventions import first_member, kind_of, referenced, time_name, with_members
from assim.state.fields import chosen, opened

MaskNames = str | bool | Mapping[str, str | bool] | None
Point = Literal["centre", "u", "v", "corner"]

# In lower case: NEMO, ROMS, MOM6 (and ICON's wet_c), and MITgcm's two.
_MASKS: dict[Point, tuple[str, ...]] = {
    "centre": ("tmask", "mask_rho", "wet", "hfacc", "maskc", "wet_c"),
    "u": ("umask", "mask_u", "wet_u", "hfacw", "maskw"),
    "v": ("vmask", "mask_v", "wet_v", "hfacs", "masks"),
    "corner": ("fmask", "mask_psi", "wet_c"),
}
_CF_MASKS = ("sea_binary_mask", "land_binary_mask")
# What a field's dimensions and coordinates are called at each point, and what the field itself is where they don't say.
_AT_U = r"xi_u|xq|lonq|xp1|i_g|xg|depthu|.*_grid_u|glamu"
_AT_V = r"eta_v|yq|latq|yp1|j_g|yg|depthv|.*_grid_v|glamv"
_AT_CORNER = r"xi_psi|depthf|.*_grid_f|glamf"
_AT_CENTRE = r"xi_rho|xh|lonh|i|xc|deptht|.*_grid_t|glamt"
_U_FIELDS = (
    r"u|u[nbo]|uos|uoce|ubar|ssu(_m)?|u_ice|uu_[bn]|u[nb]_bf|ub2_b|"
    r"utau(_b)?|tauuo|vozocrtx|sozotaux|.*_x_(velocity|stress|transport)"
)
_V_FIELDS = (
    r"v|v[nbo]|vos|voce|vbar|ssv(_m)?|v_ice|vv_[bn]|v[nb]_bf|vb2_b|"
    r"vtau(_b)?|tauvo|vomecrty|sometauy|.*_y_(velocity|stress|transport)"
)
_LEVELS = ("z", "k", "nav_lev", "zl", "zt")


@dataclass(frozen=True)
class Mask:
    sea: xr.Variable  # true in the cells to keep, along some of the field's dimensions
    name: str  # of the variable that it comes from
    origin: str  # for the user, as in "the top of tmask in mesh_mask.nc"


def masks_in_file(
    path: Path, mask: MaskNames = None, mask_file: str | os.PathLike[str] | None = None
) -> dict[str, Mask]:
    """The mask of each of a file's fields that has one. Shared zeros take several members: see `shared_zeros`."""
    with opened(path) as stored:
        fields = first_member(chosen(with_members(stored), None, path))
        return find_masks(fields, fields, mask, mask_file)


def find_masks(
    fields: xr.Dataset, whole: xr.Dataset, mask: MaskNames, mask_file: str | os.PathLike[str] | None
) -> dict[str, Mask]:
    """The mask of each of the `fields` that has one.

    Args:
        fields: One member.
        whole: All that is stored with it.
        mask: One variable's name, or one for some of the fields. False means none. All else goes by convention.
        mask_file: Where masks are looked for instead of in `whole`.
    """
    _require_names(mask, fields, mask_file)
    if mask is False:
        return {}
    with ExitStack() as stack:
        grid, where = whole, ""
        if mask_file is not None:
            if not (path := Path(mask_file).expanduser()).exists():
                raise InputError(f"The mask file {path} does not exist.")
            named = [mask] if isinstance(mask, str) else list(mask.values()) if isinstance(mask, Mapping) else []
            grid = stack.enter_context(opened(path, False, [name for name in named if isinstance(name, str)]))
            where = f" in {path.name}"
        search = _Search(fields, grid, where, asked=mask is True or mask_file is not None)
        found = {str(name): own for name in fields.data_vars if (own := search.mask_of(str(name), mask))}
        if search.asked and not found:
            shapes = ", ".join(f"{name} {field.shape}" for name, field in fields.data_vars.items())
            offered = ", ".join(f"{name} {own.shape}" for name, own in grid.variables.items() if own.ndim > 1)
            raise InputError(
                f"No mask{where} was found that fits {shapes}. Name one that is 0 on land with --mask NAME "
                f"(mask=...), or give the model's grid file with --mask-file (mask_file=...). There are: {offered}."
            )
    return found


def _require_names(mask: MaskNames, fields: xr.Dataset, mask_file: object) -> None:
    names = mask.values() if isinstance(mask, Mapping) else [mask]
    if not all(isinstance(name, str | bool | None) for name in names):
        raise InputError('mask must be a variable\'s name, a dict such as {"u": "umask"}, True or False.')
    if mask is False and mask_file is not None:
        raise InputError("There is a mask file, but masks are turned off. Keep one of the two.")
    for name in mask if isinstance(mask, Mapping) else ():
        if name not in fields.data_vars:
            raise InputError(f"A mask is given for '{name}', which is no field. {suggest(name, fields.data_vars)}")


@dataclass(frozen=True)
class _Search:
    fields: xr.Dataset
    grid: xr.Dataset
    where: str  # empty for the fields' own file
    asked: bool

    def mask_of(self, name: str, mask: MaskNames) -> Mask | None:
        field, given = self.fields[name], mask.get(name) if isinstance(mask, Mapping) else mask
        if given is False:
            return None
        if not given or given is True:
            return self._by_convention(field)
        if given not in self.grid.variables:
            owner = f"There is no mask '{given}'{self.where}" if self.where else f"The ensemble has no mask '{given}'"
            raise InputError(f"{owner}. {suggest(given, self.grid.variables)}")
        if not isinstance(mask, Mapping):  # In the fields' own file, other dimensions mean another staggering.
            return self._fitted(given, field, by_shape=bool(self.where))
        if not (found := self._fitted(given, field, by_shape=True)):
            raise InputError(f"The mask '{given}' {self.grid[given].shape} does not fit '{name}' {field.shape}.")
        return found

    def _by_convention(self, field: xr.DataArray) -> Mask | None:
        spelt = {str(name).lower(): str(name) for name, own in self.grid.variables.items() if own.ndim}
        if str(field.name).lower() in itertools.chain(*_MASKS.values()) or _standard_name(field) in _CF_MASKS:
            return None
        point = _point_of(field)
        for known in _MASKS[point]:
            if known not in spelt or (known == "wet_c" and point == "centre" and "wet" in spelt):
                continue
            if spelt[known] == "masks":  # MITgcm's is maskS.
                continue
            # "wet" may as well be the soil's moisture.
            if known == "wet" and not np.isin(self.grid[spelt[known]].fillna(0), (0, 1)).all():
                continue
            if found := self._fitted(spelt[known], field, by_shape=True):
                return found
        for name in spelt.values():
            if (standard := _standard_name(self.grid[name]) or name) in _CF_MASKS:
                found = self._fitted(name, field, by_shape=bool(self.where), standard=standard)
                if found and self._lacks_land(field, found.sea):
                    return found
        return None

    def _lacks_land(self, field: xr.DataArray, sea: xr.Variable) -> bool:
        """CF's masks also come with models of the air and the soil, whose values on land count."""
        if standard := _standard_name(field):
            return bool(re.search(r"(^|_)(sea_(water|surface|ice|floor)|ocean)(_|$)", standard))
        on_land, at_sea = (field.variable.where(cells) for cells in (~sea, sea))
        return self.asked or bool(at_sea.max() > at_sea.min() and not on_land.max() > on_land.min())

    def _fitted(self, name: str, field: xr.DataArray, by_shape: bool, standard: str = "") -> Mask | None:
        stored, dims = self.grid[name], space_dims(self.fields, field)
        sea = _sea_in(stored, standard)
        origin = f"{name}{self.where}"
        if not self.where and set(sea.dims) <= set(field.dims):
            return Mask(sea.variable, name, origin)
        if set(sea.dims) - set(spatial := space_dims(self.grid, sea)):
            sea = sea.any([dim for dim in sea.dims if dim not in spatial])
        sea = sea.squeeze([dim for dim in sea.dims if sea.sizes[dim] == 1 and dim not in dims], drop=True)
        pairs = _paired(sea, field, dims, by_shape)
        if pairs is None and (level := _level_dim(sea)):
            if len(dims) < sea.ndim:
                sea, origin = sea.copy().isel({level: top_of(sea.variable, level)}), f"the top of {origin}"
            else:
                sea, origin = sea.any([level]), f"the columns of {origin}"
            pairs = _paired(sea, field, dims, by_shape)
        if not pairs:
            return None
        for own, other in pairs.items():
            sea = _running_alike(sea, own, field[other], origin)
        return Mask(xr.Variable([pairs[dim] for dim in sea.dims], sea.values), name, origin)


def _standard_name(variable: xr.DataArray) -> str:
    name = str(variable.attrs.get("standard_name", ""))
    return "" if name == "unknown" else name  # as cfgrib has it


def _sea_in(stored: xr.DataArray, standard: str) -> xr.DataArray:
    if standard:  # ECMWF's land_binary_mask is in fact the part of the cell that is land.
        return stored <= 0.5 if standard == "land_binary_mask" else stored >= 0.5
    # A 0 that was packed into integers comes back only to within the packing's step.
    packed = np.dtype(stored.encoding.get("dtype", float)).kind in "iu"
    return abs(stored.fillna(0).astype(float)) > (0.75 * abs(stored.encoding.get("scale_factor", 0)) if packed else 0)


def _point_of(field: xr.DataArray) -> Point:
    def among(pattern: str, words: Sequence[Hashable]) -> bool:
        return any(re.fullmatch(pattern, str(word).lower()) for word in words)

    for words in (field.dims, referenced(field, "coordinates")):
        at_u, at_v = among(_AT_U, words), among(_AT_V, words)
        if among(_AT_CORNER, words) or (at_u and at_v):
            return "corner"
        if at_u or at_v or among(_AT_CENTRE, words):
            return "u" if at_u else "v" if at_v else "centre"
    names = [field.name, _standard_name(field)]
    return "u" if among(_U_FIELDS, names) else "v" if among(_V_FIELDS, names) else "centre"


def space_dims(fields: xr.Dataset, field: xr.DataArray) -> list[Hashable]:
    time = fields[name].dims if (name := time_name(fields)) else ()
    return [dim for dim in field.dims if dim not in (*time, "member")]


def _level_dim(sea: xr.DataArray) -> Hashable | None:
    named = (dim for dim in sea.dims if kind_of(dim, sea[dim].attrs) == "vertical" or str(dim).lower() in _LEVELS)
    return next(named, sea.dims[0] if sea.ndim == 3 else None) if sea.ndim > 1 else None


def top_of(sea: xr.Variable, level: Hashable) -> int:
    """Levels may be stored either way up. The top is the end with more sea."""
    return 0 if sea.isel({level: 0}).sum() >= sea.isel({level: -1}).sum() else -1


def _paired(
    sea: xr.DataArray, field: xr.DataArray, dims: list[Hashable], by_shape: bool
) -> dict[Hashable, Hashable] | None:
    """The field's dimension for each of the mask's: by name, then by kind, then by order and length."""
    pairs: dict[Hashable, Hashable] = {dim: dim for dim in sea.dims if dim in dims}
    kinds = {kind_of(dim, field[dim].attrs): dim for dim in dims if dim not in pairs}
    for dim in sea.dims if by_shape else ():
        if dim not in pairs and (kind := kind_of(dim, sea[dim].attrs)) != "plain" and kind in kinds:
            pairs[dim] = kinds.pop(kind)
    left = [dim for dim in sea.dims if dim not in pairs]
    if left and not by_shape:
        return None
    free = [dim for dim in dims if dim not in pairs.values()]
    for others in reversed(list(itertools.combinations(free, len(left)))):
        whole = pairs | dict(zip(left, others, strict=True))
        if all(sea.sizes[own] == field.sizes[other] for own, other in whole.items()):
            return whole
    return None


def _running_alike(sea: xr.DataArray, dim: Hashable, axis: xr.DataArray, origin: str) -> xr.DataArray:
    """The mask with `dim` running as the field's `axis` does, where both have positions."""
    kind = kind_of(axis.name, axis.attrs)
    if dim not in sea.coords or axis.name not in axis.coords or {sea[dim].dtype.kind, axis.dtype.kind} - set("fiu"):
        return sea
    own, wanted = sea[dim].values.astype(float), axis.values.astype(float)
    own, wanted = (np.abs(own), np.abs(wanted)) if kind == "vertical" else (own, wanted)
    slack = 0.75 * np.abs(np.diff(wanted)).max(initial=0.0) + 1e-4  # A staggered field lies half a cell away.
    misses = [own - wanted, own[::-1] - wanted]
    forward, backward = (np.abs((miss + 180) % 360 - 180 if kind == "longitude" else miss).max() for miss in misses)
    if backward < min(forward, slack):
        return sea.isel({dim: slice(None, None, -1)})
    if forward > slack and kind in ("latitude", "longitude") and kind_of(dim, sea[dim].attrs) == kind:
        raise InputError(f"The mask {origin} is on another grid: its '{dim}' differs from the fields' '{axis.name}'.")
    return sea


def without_land(fields: xr.Dataset, masks: Mapping[str, Mask]) -> xr.Dataset:
    """With NaN on land, for one member or many."""
    covered = {name: fields[name] for name in masks if name in fields.data_vars}
    return fields.assign(
        {name: f.copy(data=f.variable.where(masks[name].sea).transpose(*f.dims).data) for name, f in covered.items()}
    )


def land_note(fields: xr.Dataset, masks: Mapping[str, Mask]) -> str:
    """Which fields have which mask, and which have none although others do."""
    by_origin: dict[str, list[str]] = {}
    for name, mask in masks.items():
        by_origin.setdefault(mask.origin, []).append(name)
    if not by_origin:
        return ""
    note = "Land is left out: " + "; ".join(f"{', '.join(names)} by {origin}" for origin, names in by_origin.items())
    known = {*masks, *(mask.name for mask in masks.values())}
    bare = [str(n) for n, field in fields.data_vars.items() if n not in known and len(space_dims(fields, field)) > 1]
    return f"{note}." + (f" No mask was found for {', '.join(bare)}." if bare else "")
