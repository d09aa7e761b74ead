"""What a member has besides its analysed values: a number, a random stream, a restart and carried fields."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from assim.errors import InputError
from assim.state.packing import pack, unpack
from assim.support.arrays import Array
from assim.support.random import Stream

# A member's restart and carried fields between two steps. Being bytes, it can be shared, moved and stored as it is.
Memory: TypeAlias = bytes

ROLE = "assim_role"  # the attribute of a field that is "carried", or an "output"
RESTARTS = "assim_restart"  # the coordinate of an ensemble that holds them
_BYTE = "assim_restart_byte"


@dataclass
class Member:
    """One run of the model over one interval. The model changes `restart` and `carried` in place."""

    number: int | None  # None where it is no member, or where all runs share one, as in 4DVAR
    stream: Stream
    restart: dict[Any, Any] = field(default_factory=dict)
    carried: dict[str, Array] = field(default_factory=dict)
    last: bool = False  # whether nothing in this run of assim goes on from it

    @cached_property
    def rng(self) -> np.random.Generator:
        return self.stream.generator()


def memory_of(restart: Mapping[Any, Any], carried: Mapping[str, Array]) -> Memory:
    return pack({"restart": dict(restart), "carried": dict(carried)}) if restart or carried else b""


def recalled(memory: Memory) -> tuple[dict[Any, Any], dict[str, Array]]:
    """The restart and the carried fields."""
    content = unpack(memory) if memory else {}
    return content.get("restart", {}), content.get("carried", {})


def marked_carried(fields: xr.Dataset) -> list[str]:
    """The fields that an earlier run carried along."""
    return [str(name) for name, field in fields.data_vars.items() if field.attrs.get(ROLE) == "carried"]


def carried_values(given: Any, template: xr.DataArray, what: str) -> Array:
    """A carried field as a model returned it, with the `template`'s dimensions in their order."""
    if isinstance(given, xr.DataArray) and set(given.dims) == set(template.dims):
        given = given.transpose(*template.dims)
    values = np.asarray(given)
    if values.shape != template.shape:
        raise InputError(f"{what}: '{template.name}' has shape {values.shape}, not {template.shape}.")
    if not values.dtype.hasobject:
        return values
    if not all(isinstance(entry, str) for entry in values.flat):
        raise InputError(f"{what}: '{template.name}' holds Python objects. Use numbers, text or NumPy dates.")
    return values.astype(str)


def with_memories(ensemble: xr.Dataset, memories: Sequence[Memory], carried: xr.Dataset) -> xr.Dataset:
    """The `ensemble` with its members' `carried` fields as variables, and their restarts as a coordinate."""
    restarts, fields = zip(*map(recalled, memories), strict=True)
    variables = {
        name: (("member", *own.dims), np.stack([member[name] for member in fields]), own.attrs | {ROLE: "carried"})
        for name, own in carried.data_vars.items()
    }
    ensemble = ensemble.assign(variables)
    if not any(restarts):
        return ensemble
    packed = [memory_of(restart, {}) for restart in restarts]
    table = np.zeros((len(packed), max(map(len, packed))), np.uint8)
    for row, own in zip(table, packed, strict=True):
        row[: len(own)] = np.frombuffer(own, np.uint8)
    meaning = {"long_name": "each member's restart, which assim.restarts reads"}
    return ensemble.assign_coords({RESTARTS: (("member", _BYTE), table, meaning)})


def restarts_in(ensemble: xr.Dataset) -> list[dict[Any, Any]] | None:
    """One for each member, or one for a single state. None if it has none."""
    if RESTARTS not in ensemble.variables:
        return None
    table = ensemble[RESTARTS].transpose(..., _BYTE).values
    if table.dtype != np.uint8:
        raise InputError(f"The members' restarts have been computed with. Drop '{RESTARTS}', or keep it as it was.")
    return [recalled(row.tobytes() if row.any() else b"")[0] for row in np.atleast_2d(table)]
