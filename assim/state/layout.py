"""The map between a Dataset of fields and a flat state vector."""

import copy
import hashlib
import math
import weakref
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from assim.errors import InputError
from assim.state.conventions import referenced, with_coordinates, with_distinct_dims, with_members
from assim.state.level_terms import recipes
from assim.support.arrays import Array

UNNAMED_FIELD = "x"
_CELLS = weakref.WeakValueDictionary[bytes, Array]()
# These describe how the input was packed, or its range, and would be false of an analysis.
STALE_ATTRIBUTES = {
    "scale_factor", "add_offset", "_FillValue", "missing_value",
    "valid_range", "valid_min", "valid_max", "actual_range",
}  # fmt: skip


def as_numbers(values: Any, what: str) -> Array:
    """`values` as a float array, with masked cells as NaN."""
    try:
        array = np.asanyarray(values)
        if array.dtype.kind not in "fiub":
            raise TypeError(f"its type is {array.dtype}")
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be real numbers, but {error}.") from None
    return np.asarray(np.ma.filled(array if array.dtype == np.float32 else array.astype(float), np.nan))


def as_dataset(state: Any, what: str) -> xr.Dataset:
    """A Dataset from a Dataset, a DataArray or a plain array."""
    if isinstance(state, xr.Dataset):
        return with_members(with_coordinates(with_distinct_dims(state)))
    if isinstance(state, xr.DataTree):
        return as_dataset(state.to_dataset(), what)
    if isinstance(state, xr.DataArray):
        taken = {*state.dims, *state.coords}
        name = next(
            name for name in (state.name, UNNAMED_FIELD, "field", "unnamed_field") if name and name not in taken
        )
        return with_members(state.to_dataset(name=name))
    values = np.atleast_1d(as_numbers(state, what))
    dims = ["site"] if values.ndim == 1 else [f"dim_{axis}" for axis in range(values.ndim)]
    return xr.Dataset({UNNAMED_FIELD: (dims, values)})


def _cells_of(present: Array) -> Array:
    """One array for all fields and layouts with this mask, since it is larger than the field itself."""
    key = hashlib.sha256(np.packbits(present).data).digest()
    if (cells := _CELLS.get(key)) is None:
        cells = _CELLS[key] = np.flatnonzero(present)
    return cells


@dataclass(frozen=True)
class Field:
    """One variable of the state, and where its unmasked cells lie in the vector."""

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    cells: Array | None  # flat positions of the unmasked cells; None if there is no mask
    span: slice
    first_cell: int  # Cells are numbered through all fields, masked ones included.
    attrs: Mapping[str, Any]
    coordinates: tuple[str, ...] = ()  # those that its file names for it
    mapping: tuple[str, ...] = ()  # and its grid mapping

    def pack(self, values: Array) -> Array:
        """(..., *shape) -> (..., unmasked cells)."""
        flat = values.reshape(*values.shape[: values.ndim - len(self.shape)], int(np.prod(self.shape)))
        return flat if self.cells is None else flat.take(self.cells, axis=-1)

    def unpack(self, states: Array) -> Array:
        """Whole state vectors (..., n) -> this field (..., *shape), with NaN in masked cells."""
        values = states[..., self.span]
        if self.cells is not None:
            filled = np.full((*states.shape[:-1], int(np.prod(self.shape))), np.nan, states.dtype)
            if values.size == len(self.cells):  # One row is filled faster as a plain vector.
                filled.reshape(-1)[self.cells] = values.reshape(-1)
            else:
                filled[..., self.cells] = values
            values = filled
        return values.reshape(states.shape[:-1] + self.shape)

    def state_indices(self, cells: Array) -> Array:
        """Positions in the state vector of the flat `cells`, and -1 for masked ones."""
        if self.cells is None:
            return cells + self.span.start
        found = np.minimum(np.searchsorted(self.cells, cells), len(self.cells) - 1)
        return np.where(self.cells[found] == cells, found + self.span.start, -1)


class Layout:
    """Fields in the Dataset's order, each in C order, with the cells that are NaN in `template` left out."""

    def __init__(self, template: xr.Dataset, may_be_empty: bool = False) -> None:
        if not template.data_vars and not may_be_empty:
            raise InputError("The background has no data variables.")
        if "time" in template.dims:
            raise InputError("The background has a 'time' dimension. Select one time, as in .isel(time=0).")
        self.coords = template.coords.to_dataset().drop_vars(["time", "member"], errors="ignore").compute()
        self.coords = self.coords.drop_encoding()
        self.attrs = dict(template.attrs)
        self.fields: dict[str, Field] = {}
        self.size = 0
        self._tail = np.zeros(0, int)
        for name, variable in template.data_vars.items():
            self._add(str(name), variable)
        # Where levels depend on the state, the template's decide which rows lie inside, and how far apart cells are.
        variables = {name: variable for name, variable in template.variables.items() if name != "time"}
        self.level_recipes = recipes(variables)
        terms = {name for recipe in self.level_recipes for name in recipe.terms.values()}
        self.level_terms = {name: as_numbers(template[name].values, name).copy() for name in terms & set(self.fields)}
        single = all(variable.dtype == np.float32 for variable in template.data_vars.values())
        self.dtype = np.dtype(np.float32 if single and self.fields else np.float64)

    def _add(self, name: str, variable: xr.DataArray) -> None:
        values = as_numbers(variable.values, f"The field '{name}'")
        if np.isinf(values).any():
            raise InputError(f"The field '{name}' of the background has infinite values.")
        present = ~np.isnan(values).ravel()
        count = int(present.sum())
        if count == 0:
            raise InputError(f"The field '{name}' of the background is empty or all NaN.")
        self.fields[name] = Field(
            name,
            tuple(map(str, variable.dims)),
            variable.shape,
            None if present.all() else _cells_of(present),
            slice(self.size, self.size + count),
            sum(math.prod(field.shape) for field in self.fields.values()),
            {key: value for key, value in variable.attrs.items() if key not in STALE_ATTRIBUTES},
            tuple(referenced(variable, "coordinates")),
            tuple(referenced(variable, "grid_mapping")),
        )
        self.size += count

    @property
    def only_field(self) -> Field | None:
        return next(iter(self.fields.values())) if len(self.fields) == 1 else None

    @cached_property
    def cells(self) -> Array:
        """The cell's number for each element of the vector."""
        fields = self.fields.values()
        own = [f.first_cell + (np.arange(math.prod(f.shape)) if f.cells is None else f.cells) for f in fields]
        return np.concatenate([*own, self._tail])

    def cells_at(self, elements: Array) -> Array:
        """`cells[elements]`, without making all of them."""
        cells, end = np.empty(len(elements), np.int64), 0
        for field in self.fields.values():
            rows, end = np.flatnonzero((elements >= field.span.start) & (elements < field.span.stop)), field.span.stop
            own = elements[rows] - field.span.start
            cells[rows] = own if field.cells is None else field.cells[own]
            cells[rows] += field.first_cell
        cells[elements >= end] = self._tail[elements[elements >= end] - end]
        return cells

    def with_tail(self, cells: Array) -> "Layout":
        """With more elements at the vector's end, which belong to no field. They lie at these `cells`."""
        longer = self._copy()
        longer._tail, longer.size = cells, self.size + len(cells)
        return longer

    def only(self, name: str) -> "Layout":
        """One field alone, whose cells keep their numbers."""
        part, field = self._copy(), self.fields[name]
        part._tail, part.size = np.zeros(0, int), field.span.stop - field.span.start
        part.fields = {name: replace(field, span=slice(0, part.size))}
        return part

    def _copy(self) -> "Layout":
        other = copy.copy(self)
        vars(other).pop("cells", None)
        return other

    def pack_field(self, field: Field, variable: xr.DataArray, what: str, lead: tuple[str, ...] = ()) -> Array:
        """A labelled array on the field's grid, in any order of dimensions -> (*lead, unmasked cells)."""
        wanted = (*lead, *field.dims)
        if set(variable.dims) != set(wanted):
            raise InputError(f"{what}: '{field.name}' has dimensions {variable.dims}, not {wanted}.")
        variable = variable.transpose(*wanted)
        if variable.shape[len(lead) :] != field.shape:
            raise InputError(f"{what}: '{field.name}' has shape {variable.shape[len(lead) :]}, not {field.shape}.")
        for dim in field.dims:
            if dim in variable.coords and dim in self.coords:
                variable = in_order(variable, dim, self.coords[dim].values, what)
        return field.pack(as_numbers(variable.values, what))

    def _pack_any(self, field: Field, given: Any, what: str, lead: tuple[str, ...]) -> Array:
        if isinstance(given, xr.DataArray):
            return self.pack_field(field, given, what, lead)
        values = as_numbers(given, what)
        shape = values.shape[len(lead) :]
        if values.ndim < len(lead) or (shape != field.shape and {math.prod(shape), math.prod(field.shape)} != {1}):
            raise InputError(f"{what}: '{field.name}' has shape {values.shape}, not {(*lead, *field.shape)}.")
        return field.pack(values.reshape(values.shape[: len(lead)] + field.shape))

    def flatten(self, state: Any, what: str, lead: tuple[str, ...] = ()) -> Array:
        """Fields by name, one field's array or a flat vector -> (*lead, n). Values are not checked."""
        only = self.only_field
        if isinstance(state, xr.DataArray) and only:
            return self.pack_field(only, state, what, lead)
        if isinstance(state, Mapping):
            if absent := [name for name in self.fields if name not in state]:
                raise InputError(f"{what} lacks the field '{absent[0]}'.")
            parts = [self._pack_any(field, state[name], what, lead) for name, field in self.fields.items()]
            return np.concatenate(parts, axis=-1) if parts else np.zeros(0)
        values = as_numbers(state, what)
        shape = values.shape[len(lead) :]
        if values.ndim >= len(lead):
            if only and shape == only.shape:
                return only.pack(values)
            if shape == (self.size,) or (shape == () and self.size == 1):
                return values.reshape(*values.shape[: len(lead)], self.size)
        expected = ", ".join(map(str, (*lead, *(only.shape if only else (self.size,)))))
        raise InputError(f"{what} has shape {values.shape}, but the state needs ({expected}).")

    def flatten_finite(self, state: Any, what: str, lead: tuple[str, ...] = ()) -> Array:
        values = self.flatten(state, what, lead)
        if not np.isfinite(values).all():
            where = np.argwhere(~np.isfinite(values))[0]
            leading = "".join(f"{dim} {index}, " for dim, index in zip(lead, where, strict=False))
            raise InputError(f"{what} is NaN or infinite at {leading}{self.describe(where[-1])}.")
        return values

    def flatten_member(self, fields: xr.Dataset, what: str, lead: tuple[str, ...] = ()) -> Array:
        """Like `flatten_finite`, for fields that must have just this mask."""
        values = self.flatten_finite(fields, what, lead)
        if sum(np.count_nonzero(fields[name].variable.notnull().values) for name in self.fields) != values.size:
            raise InputError(f"{what} has values in cells where the first member is NaN. Members must share a mask.")
        return values

    def to_dataset(self, states: Array, lead: tuple[str, ...] = ()) -> xr.Dataset:
        """(*lead, n) -> the user's fields, with their coordinates and attributes."""
        return self.label({name: field.unpack(states) for name, field in self.fields.items()}, lead)

    def label(self, values: Mapping[str, Any], lead: tuple[str, ...]) -> xr.Dataset:
        """The user's fields, from an array (*lead, *shape) for each."""
        variables = {
            name: ((*lead, *field.dims), values[name], dict(field.attrs)) for name, field in self.fields.items()
        }
        return xr.Dataset(variables, coords=self.coords.coords, attrs=self.attrs)

    def describe(self, index: int) -> str:
        """The name of one element of the vector, such as sst[3, 17]."""
        if (field := next((field for field in self.fields.values() if index < field.span.stop), None)) is None:
            return "the running total of an observed mean or sum"
        cell = index - field.span.start
        position = np.unravel_index(cell if field.cells is None else field.cells[cell], field.shape)
        return f"{field.name}[{', '.join(map(str, position))}]" if field.shape else field.name


def in_order(variable: xr.DataArray, dim: str, labels: Array, what: str) -> xr.DataArray:
    """`variable` with `dim` running as `labels` do, which may be the other way round."""
    own = variable[dim].values
    numeric = own.dtype.kind in "fiu" and labels.dtype.kind in "fiu"
    for order in (slice(None), slice(None, None, -1)):
        if np.allclose(own[order], labels, rtol=1e-6, atol=0) if numeric else np.array_equal(own[order], labels):
            return variable if order.step is None else variable.isel({dim: order})
    raise InputError(f"{what}: the coordinate '{dim}' differs from the background's.")
