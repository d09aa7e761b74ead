"""Which variables of a file say where its levels lie, by CF's parametric coordinates and each model's own ways."""

import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import xarray as xr

from assim.state.conventions import SENSES, kind_of, referenced
from assim.state.units import measures

HYBRID = "atmosphere_hybrid_sigma_pressure_coordinate"
Variables = Mapping[Hashable, xr.Variable]

_OLDER_ATTRIBUTES = {"A_var": "a", "B_var": "b", "P0_var": "p0", "PS_var": "ps"}  # CAM's
_COEFFICIENTS = (("hyam", "hybm"), ("hyai", "hybi"), ("ak", "bk"), ("pk", "bk"))
_SURFACE_PRESSURES = ("PS", "ps", "aps", "sp", "pressfc")
_STANDARD_NAMES = (
    "air_pressure", "sea_water_pressure", "altitude", "height", "depth", "geopotential_height",
    "height_above_mean_sea_level", "geometric_height_at_full_level_center",
)  # fmt: skip
_OWN_NAMES = ("zgrid", "zmid", "z_rho", "z_w", "z_mc", "z_ifc", *(name for names in SENSES.values() for name in names))


@dataclass(frozen=True)
class Recipe:
    """How a vertical position follows from `terms`, which map the formula's symbols to variables."""

    formula: str
    terms: dict[str, str]
    dim: str | None  # of the levels that it is for. None for any that its terms can be moved to.


def recipes(variables: Variables) -> list[Recipe]:
    """The more specific ones come first."""
    found = [recipe for name, variable in variables.items() if (recipe := _stated(str(name), variable))]
    found += [recipe for recipe in _by_names(variables) if recipe.dim not in {own.dim for own in found} - {None}]
    listed = {name for variable in variables.values() for name in referenced(variable, "coordinates")}
    taken = {name for recipe in found for name in recipe.terms.values()}
    return found + [
        Recipe("given", {"z": str(name)}, None)
        for name, variable in variables.items()
        if name not in taken and _gives_levels(str(name), variable, name in listed)
    ]


def term_names(variables: Variables, fields: Sequence[str] | None = None) -> list[str]:
    """Those of the `variables` that the levels of these `fields` need, or any levels."""

    def serves(recipe: Recipe, field: xr.Variable) -> bool:
        widest = max((variables[name].ndim for name in recipe.terms.values() if name in variables), default=0)
        return recipe.dim in field.dims if recipe.dim else field.ndim >= widest

    used = [r for r in recipes(variables) if fields is None or any(serves(r, variables[name]) for name in fields)]
    return [
        name for name in dict.fromkeys(name for recipe in used for name in recipe.terms.values()) if name in variables
    ]


def _stated(name: str, variable: xr.Variable) -> Recipe | None:
    attrs = {**variable.encoding, **variable.attrs}
    standard, dim = str(attrs.get("standard_name", "")), name if name in variable.dims else None
    dim = dim or (str(variable.dims[0]) if variable.ndim == 1 else None)
    terms = dict(re.findall(r"(\w+)\s*:\s*(\S+)", str(attrs.get("formula_terms", ""))))
    terms = terms or {symbol: str(attrs[key]) for key, symbol in _OLDER_ATTRIBUTES.items() if key in attrs}
    if dim is None or not terms:
        return None
    if standard.startswith("ocean_sigma/"):  # FVCOM's, whose siglev wrongly names siglay.
        return Recipe("ocean_sigma_coordinate", terms | {"sigma": name}, dim)
    if {"b", "ps"} <= terms.keys():
        return Recipe(HYBRID, terms, dim)
    return Recipe(standard, terms, dim)


def _by_names(variables: Variables) -> Iterator[Recipe]:
    surface = next((name for name in _SURFACE_PRESSURES if name in variables), "PS")
    for a, b in _COEFFICIENTS:
        if a in variables and b in variables and (dims := set(variables[a].dims) - {"member", "time", "prior_time"}):
            terms = {"a": a, "b": b, "ps": surface} | ({"p0": "P0"} if "P0" in variables else {})
            own = str(dims.pop())
            spanned = any(own in other.dims and len(set(other.dims) - {"member"}) > 2 for other in variables.values())
            yield Recipe(HYBRID, terms, own if spanned or a == "hyai" else None)
    for formula, (first, second) in {"wrf_pressure": ("P", "PB"), "wrf_height": ("PH", "PHB")}.items():
        if first in variables and second in variables:
            yield Recipe(formula, {"perturbation": first, "base": second}, None)
    for dim, stretching in {"s_rho": "Cs_r", "s_w": "Cs_w"}.items():
        if {dim, stretching, "hc", "Vtransform"} <= variables.keys():
            terms = {"s": dim, "C": stretching, "eta": "zeta", "depth": "h", "depth_c": "hc", "kind": "Vtransform"}
            yield Recipe("roms", terms, dim)


def _gives_levels(name: str, variable: xr.Variable, listed: bool) -> bool:
    dims, attrs = set(variable.dims) - {"member"}, variable.attrs
    if len(dims) < 2 or variable.dtype.kind not in "fiu" or name.endswith(("_bnds", "_bounds")):
        return False
    if attrs.get("axis") == "Z":
        return True
    if not _may_be_level(name, variable, listed):
        return False
    physical = any(measures(attrs.get("units", ""), unit) for unit in ("m", "Pa"))
    return physical and (len(dims) > 2 or listed or any(kind_of(dim, {}) == "vertical" for dim in dims))


def _may_be_level(name: str, variable: xr.Variable, listed: bool) -> bool:
    named = variable.attrs.get("standard_name") in _STANDARD_NAMES or name.lower() in _OWN_NAMES
    horizontal = variable.attrs.get("axis") in ("X", "Y") or re.fullmatch(r"(.+_)?[xy](c|_.+)?", name.lower())
    return named or (listed and not horizontal)
