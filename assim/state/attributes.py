"""Attributes that a user gives in place of a file's own, to say what its variables are."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from assim.errors import InputError, suggest
from assim.state.conventions import referenced

Attributes = Mapping[str, Mapping[str, Any]]  # by variable. An empty text removes one.

# They are applied while a file is opened, which is too early.
_OF_STORAGE = ("scale_factor", "add_offset", "_FillValue", "missing_value")


def with_attributes(fields: xr.Dataset, attributes: Attributes | None, source: object) -> xr.Dataset:
    if not attributes:
        return fields
    if not isinstance(attributes, Mapping) or not all(isinstance(own, Mapping) for own in attributes.values()):
        raise InputError('attributes must be a dict by variable, as in {"height": {"units": "m"}}.')
    fields = fields.copy()
    for name, given in attributes.items():
        if name not in fields.variables:
            what = "is a dimension with no values" if name in fields.dims else "is no variable"
            raise InputError(
                f"'{name}' {what} in {source}, so it takes no attribute. {suggest(name, fields.variables)}"
            )
        variable = fields.variables[name]
        for key in set(given) & set(_OF_STORAGE):
            raise InputError(f"{key} can't be overridden. Mark the cells to leave out with --mask (mask=...).")
        merged = variable.attrs | dict(given)
        variable.attrs = {key: v for key, v in merged.items() if key not in given or not isinstance(v, str) or v}
        variable.encoding = {key: value for key, value in variable.encoding.items() if key not in given}
        for other in referenced(variable, *({"coordinates", "grid_mapping", "bounds"} & set(given))):
            if other not in fields.variables:
                raise InputError(f"{source} has no '{other}' for '{name}'. {suggest(other, fields.variables)}")
    return fields
