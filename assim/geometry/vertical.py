"""Where a field's levels lie, if that differs from column to column, and which two surround a position."""

import inspect
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from assim.errors import InputError
from assim.geometry.formulas import FORMULAS
from assim.geometry.grid import coordinates_by_dim, kinds_by_dim
from assim.geometry.horizontal import Horizontal, Stencil
from assim.geometry.staggering import Shift, shift_to
from assim.state.conventions import Sense, kind_of, sense_of
from assim.state.layout import Field, Layout
from assim.state.level_terms import Recipe
from assim.state.units import conversion, measures
from assim.support.arrays import Array

# The columns that hold rows' vertical positions for such levels: in Pa, and in m upwards.
COLUMNS = {"pressure": "pressure_pa", "height": "height_m"}
SURFACE_METRES = 10.0
_OF_MIDDLES = ("hyam", "hybm")  # One more of these than levels are not the levels' edges.


class Measure(NamedTuple):
    """What vertical distances are taken in."""

    quantity: str  # as in `Levels`
    unit: str

    @property
    def size(self) -> float:
        """In Pa or m."""
        return in_base_unit(self.unit)


def in_base_unit(units: object) -> float:
    """The factor to Pa or to m, and 1 for any other unit."""
    base = next((base for base in ("Pa", "m") if measures(units, base)), None) if units not in ("", "1") else None
    return (conversion(str(units), base) or (1.0,))[0] if base else 1.0


def axis_sense(coordinate: xr.DataArray) -> Sense | None:
    """What a coordinate measures. Lengths that are all below zero are heights, whatever their name."""
    sense = sense_of(coordinate.name, coordinate.attrs)
    length = sense == "depth" or measures(coordinate.attrs.get("units", ""), "m")
    below_zero = not (coordinate.values > 0).any() and (coordinate.values < 0).any()
    return "height" if length and below_zero else sense


def counts_levels(coordinate: xr.DataArray | None) -> bool:
    """Whether it only numbers the levels, or is a model's own coordinate with no unit of length or pressure."""
    if coordinate is None:
        return True
    if units := str(coordinate.attrs.get("units", "")):
        return not measures(units, "m") and not measures(units, "Pa")
    values = coordinate.values
    return len(values) > 1 and bool((np.abs(np.diff(values)) == 1).all()) and not (values % 1).any()


def single_levels(layout: Layout, field: Field) -> list[xr.DataArray]:
    """The one pressure or depth of a field with no levels. A height is left out: a row's may be its station's."""
    levels = [
        own
        for name, own in layout.coords.coords.items()
        if not own.ndim and own.dtype.kind in "fiu" and kind_of(name, own.attrs) == "vertical"
        if axis_sense(own) in ("pressure", "depth") and (name in field.coordinates or len(layout.fields) == 1)
    ]
    return levels if "vertical" not in kinds_by_dim(layout, field).values() else []


def reaches_surface(depths: Array) -> bool:
    """Whether the shallowest of these `depths` (m) is the sea's top cell, which stands for all above it."""
    top, *others = np.sort(depths)[:2]
    return bool(0 < top <= max(SURFACE_METRES, 0.75 * (others[0] - top) if others else 0.0))


@dataclass(frozen=True)
class _Term:
    """A variable, and how it gets onto the field's dimensions."""

    name: str
    values: Array  # as the layout's template has it
    source: Field | None  # if it is part of the state
    dims: tuple[str, ...]  # after the `shifts`
    shifts: tuple[tuple[int, Shift], ...]
    factor: float

    def on(self, field: Field, state: Array | None) -> Array:
        """In a shape that broadcasts to the field's."""
        values = self.source.unpack(state) if self.source and state is not None else self.values
        values = values.astype(float) * self.factor
        for axis, shift in self.shifts:
            values = shift.apply(values, axis)
        order = [self.dims.index(dim) for dim in field.dims if dim in self.dims]
        return np.expand_dims(values.transpose(order), [n for n, dim in enumerate(field.dims) if dim not in self.dims])


@dataclass(frozen=True)
class Levels:
    field: Field
    dim: str
    quantity: str  # "pressure" in Pa, "height" in m, or the name of a coordinate of another kind
    unit: str  # of radii, and of rows that state none. It is empty if the file suggests none.
    sea: bool
    source: str
    formula: str  # among `FORMULAS`, whose functions can't all be pickled
    terms: dict[str, _Term]
    fault: str = ""  # why they can't be worked out

    @property
    def column(self) -> str:
        return COLUMNS.get(self.quantity, self.quantity)

    @property
    def varying(self) -> list[str]:
        """The state's fields that they depend on."""
        return [term.name for term in self.terms.values() if term.source]

    @property
    def stride(self) -> int:
        return int(np.prod(self.field.shape[self.field.dims.index(self.dim) + 1 :]))

    def values(self, state: Array | None = None) -> Array:
        """Each cell's position, in the field's shape: for one `state` (n,), or else for the layout's template."""
        if self.fault:
            raise InputError(self.fault)
        terms = {symbol: term.on(self.field, state) for symbol, term in self.terms.items()}
        if "eta" in terms:  # A dry or masked surface still has levels beneath it.
            terms["eta"] = np.nan_to_num(terms["eta"])
        with np.errstate(all="ignore"):
            return np.broadcast_to(FORMULAS[self.formula].compute(**terms), self.field.shape)

    def bracket(self, columns: Stencil, targets: Array, state: Array | None = None) -> tuple[Stencil, Array]:
        """The levels around the `targets` (p,), in the profiles that the `columns`' first levels give by their weights.

        Also how far each lies beyond the levels, in parts of the last spacing: 0 within, and NaN where they have gaps.
        """
        values, stride = self.values(state), self.stride
        by_level = np.moveaxis(values, self.field.dims.index(self.dim), 0)
        count, flat = len(by_level), values.ravel()
        weights = np.nan_to_num(columns.weights)
        cells = np.where(
            weights != 0, columns.cells, np.take_along_axis(columns.cells, weights.argmax(axis=1)[:, None], 1)
        )

        def profile(levels: Array) -> Array:
            return np.vecdot(flat[cells + stride * levels[:, None]], weights)

        gaps_first = np.isnan(by_level[0]).sum() > np.isnan(by_level[-1]).sum()
        pair = by_level[-2:] if gaps_first else by_level[:2]
        sign = 1.0 if np.nansum(pair[-1] - pair[0]) >= 0 else -1.0
        below, above = np.zeros(len(targets), int), np.full(len(targets), count - 1)
        for _ in range(int(np.ceil(np.log2(max(count - 1, 1))))):
            middle = (below + above) // 2
            found = profile(middle)
            onward = np.where(np.isnan(found), gaps_first, sign * found <= sign * targets)
            open_ = above - below > 1
            below, above = np.where(open_ & onward, middle, below), np.where(open_ & ~onward, middle, above)
        start, end = profile(below), profile(above)
        with np.errstate(all="ignore"):
            fraction = (targets - start) / (end - start)
        # A position on a level must not lean on its neighbour, which may be land.
        for edge, value in ((start, 0.0), (end, 1.0)):
            fraction = np.where(np.abs(targets - edge) <= 1e-6 * np.abs(edge), value, fraction)
        beyond = fraction - np.clip(fraction, 0, 1)
        if self.sea:  # The top level stands for all the water above it.
            beyond[(targets > np.maximum(start, end)) & (targets <= 0) & (np.abs(beyond) <= 1)] = 0.0
        return Stencil.between(below, above, np.clip(np.nan_to_num(fraction), 0, 1)).strided(stride), beyond


def vertical_dim(layout: Layout, field: Field, grid: Horizontal | None) -> str | None:
    """By its coordinate or its name. Otherwise the one dimension that is neither horizontal nor time."""
    kinds = {dim: kind for dim, kind in kinds_by_dim(layout, field).items() if not grid or dim not in grid.dims}
    named = [dim for dim, kind in kinds.items() if kind == "vertical"]
    plain = [dim for dim, kind in kinds.items() if kind == "plain" and dim.lower() not in ("x", "y")]
    placed = grid is not None or len(plain) < len([kind for kind in kinds.values() if kind != "time"])
    return named[0] if named else plain[0] if len(plain) == 1 and placed else None


def levels_of(layout: Layout, field: Field, dim: str | None) -> list[Levels]:
    """At most one for each quantity, along the field's `vertical_dim`."""
    found: dict[str, Levels] = {}
    for recipe in layout.level_recipes if dim else ():
        assert dim
        levels = _levels(layout, field, dim, recipe) if recipe.dim in (None, dim) else None
        if levels and (levels.quantity not in found or (found[levels.quantity].fault and not levels.fault)):
            found[levels.quantity] = levels
    return list(found.values())


def _variable(layout: Layout, name: str) -> xr.DataArray | None:
    if name in layout.fields and name in layout.level_terms:
        own = layout.fields[name]
        return xr.DataArray(layout.level_terms[name], dims=own.dims, name=name, attrs=own.attrs)
    return layout.coords[name] if name in layout.coords.variables else None


def _term(layout: Layout, field: Field, dim: str, variable: xr.DataArray) -> _Term | None:
    name, dims, shifts = str(variable.name), list(map(str, variable.dims)), []
    for axis, (own, size) in enumerate(zip(dims, variable.shape, strict=True)):
        if own not in field.dims:
            shift = shift_to(layout, field, own, size)
            if not (shift := shift or (_coefficients(layout, field, dim, name, size) if variable.ndim == 1 else None)):
                return None
            shifts.append((axis, shift))
            dims[axis] = shift.dim
    factor = in_base_unit(variable.attrs.get("units", ""))
    if len(set(dims)) < len(dims):
        return None
    return _Term(name, variable.values, layout.fields.get(name), tuple(dims), tuple(shifts), factor)


def _coefficients(layout: Layout, field: Field, dim: str, name: str, size: int) -> Shift | None:
    """For those along a dimension of their own: of the levels, of their edges, or of all the model's by number."""
    count, numbers = field.shape[field.dims.index(dim)], coordinates_by_dim(layout, field).get(dim)
    if (
        numbers is not None
        and size > count + (name not in _OF_MIDDLES)
        and not (numbers.values % 1).any()
        and 0 < numbers.min() <= numbers.max() <= size
    ):
        return Shift(dim, numbers.values.astype(int)[:, None] - 1, np.ones((count, 1)))
    if size not in (count, count + 1):
        return None
    return Shift(dim, np.arange(count)[:, None] + [0, size - count], np.full((count, 2), 0.5))


def _levels(layout: Layout, field: Field, dim: str, recipe: Recipe) -> Levels | None:
    variables = {symbol: _variable(layout, name) for symbol, name in recipe.terms.items()}
    terms = {symbol: _term(layout, field, dim, own) for symbol, own in variables.items() if own is not None}
    known = {symbol: term for symbol, term in terms.items() if term}
    if recipe.dim is None and (len(known) < len(terms) or not any(dim in term.dims for term in known.values())):
        return None  # It is for other fields.
    if recipe.formula == "given":
        return _given(field, dim, variables["z"], known)

    source = f"{recipe.formula.replace('_', ' ')} from {', '.join(recipe.terms.values())}"
    if recipe.formula not in FORMULAS:
        fault = f"The levels '{dim}' follow the formula '{recipe.formula}', which assim does not know."
        quantity = "pressure" if {"ps", "p0"} & set(recipe.terms) else "height"
        return Levels(field, dim, quantity, "", False, source, recipe.formula, {}, fault)
    sense, compute = FORMULAS[recipe.formula]
    arguments = inspect.signature(compute).parameters
    if "k" in arguments:
        known["k"] = _Term("k", np.arange(field.shape[field.dims.index(dim)]), None, (dim,), (), 1.0)
    needed = [symbol for symbol, own in arguments.items() if own.default is own.empty or symbol in recipe.terms]
    absent = [
        recipe.terms.get(symbol, symbol) for symbol in needed if symbol not in known and symbol not in ("eta", "p0")
    ]
    fault = "".join(
        f"Where the levels '{dim}' of '{field.name}' lie depends on '{name}', which the state lacks on this grid."
        for name in absent[:1]
    )
    unit = _own_unit(layout, field, dim, "Pa" if sense == "pressure" else "m")
    known = {symbol: term for symbol, term in known.items() if symbol in arguments}
    quantity = "pressure" if sense == "pressure" else "height"
    return Levels(field, dim, quantity, unit, sense == "depth", source, recipe.formula, known, fault)


def _own_unit(layout: Layout, field: Field, dim: str, base: str) -> str:
    """That of the levels' nominal values, if they have any."""
    coordinate = coordinates_by_dim(layout, field).get(dim)
    units = "" if coordinate is None else str(coordinate.attrs.get("units", ""))
    return units if measures(units, base) else ""


def _given(field: Field, dim: str, variable: xr.DataArray | None, terms: dict[str, _Term]) -> Levels | None:
    assert variable is not None
    name, units = str(variable.name), str(variable.attrs.get("units", ""))
    if measures(units, "Pa"):
        return Levels(field, dim, "pressure", units, False, name, "given", terms)
    if not measures(units, "m"):
        return Levels(field, dim, name, units, False, name, "given", terms)
    down = axis_sense(variable) == "depth"
    sea = down or not (variable.values > SURFACE_METRES).any()
    return Levels(field, dim, "height", units, sea, name, "given depth" if down else "given", terms)
