"""A file's groups as one Dataset."""

from collections import Counter
from collections.abc import Hashable, Mapping

import xarray as xr

STORED_AT = "stored_at"  # in a variable's encoding: its path in the file


def _qualified(group: str, name: Hashable) -> str:
    return ".".join(filter(None, [*group.split("/"), str(name)]))  # NetCDF allows no slash in a name.


def field_names(groups: Mapping[str, xr.Dataset]) -> dict[tuple[str, str], str]:
    """For each group and field: its own name, or `group.name` if another group has that too."""
    counts = Counter(name for own in groups.values() for name in own.variables)
    return {
        (group, str(name)): str(name) if counts[name] == 1 else _qualified(group, name)
        for group, own in groups.items()
        for name in own.data_vars
    }


def flattened(groups: Mapping[str, xr.Dataset], names: Mapping[tuple[str, str], str]) -> xr.Dataset:
    """Groups share the dimensions and coordinates in which they agree. Parents must come before their children."""
    fields: dict[Hashable, xr.Variable] = {}
    coords: dict[Hashable, xr.Variable] = {}
    sizes: dict[Hashable, int] = {}
    renamed: dict[str, dict[Hashable, str]] = {}
    for group, own in groups.items():
        inherited = renamed.get(group.rpartition("/")[0], {})
        differing = [name for name in own.coords if name in coords and not coords[name].equals(own.variables[name])]
        differing += [dim for dim, size in own.sizes.items() if sizes.get(dim, size) != size and dim not in inherited]
        new = renamed[group] = inherited | {name: _qualified(group, name) for name in differing}
        for name, stored in own.variables.items():
            variable = stored.to_base_variable()
            variable.dims = tuple(new.get(dim, dim) for dim in stored.dims)
            variable.encoding = stored.encoding | {STORED_AT: f"{group}/{name}".lstrip("/")}
            if listed := variable.encoding.get("coordinates"):
                variable.encoding["coordinates"] = " ".join(new.get(word, word) for word in listed.split())
            sizes |= variable.sizes
            if name in own.data_vars:
                fields[names[group, str(name)]] = variable
            else:
                coords.setdefault(new.get(name, name), variable)
    return xr.Dataset(fields, coords, next(iter(groups.values())).attrs)
