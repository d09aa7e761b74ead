"""Land that an ocean model stores as 0, known by all members having exactly that in a temperature or a salinity."""

import re
from collections.abc import Callable, Iterable, Mapping

import xarray as xr

from assim.state.conventions import sense_of
from assim.state.land import Mask, space_dims, top_of
from assim.state.units import conversion

Members = Callable[[list[str]], Iterable[xr.Dataset]]  # these variables of each member in turn

_SALINITIES = ("so", "sos", "soce", "sss", "salt", "sal", "saln", "psal", "salinity", "vosaline", "sosaline")
_TEMPERATURES = ("thetao", "bigthetao", "tos", "toce", "sst", "votemper", "sosstsst", "water_temp")
_BESIDE_SALINITY = ("t", "temp", "theta", "temperature", "ptemp", "pot_temp")  # Alone, they may be the air's.
_SOIL_METRES = 15.0
_NEMO_RESTART = ("tn", "sn", "tb", "sb")
_OTHER_QUANTITY = r"\b(ice|snow|air|soil)\b|flux|tendency|trend|anomal|error|increment|difference|variance|deviation"


def sea_tracers(fields: xr.Dataset) -> list[str]:
    """The variables that are a temperature or a salinity of the sea."""
    salinities, temperatures, doubtful = list[str](), list[str](), list[str]()
    named = _TEMPERATURES + (_NEMO_RESTART if {"tn", "sn"} <= set(fields.variables) else ())
    for name, field in fields.variables.items():
        label, described = str(name).rpartition(".")[2].lower(), str(field.attrs.get("long_name", "")).lower()
        standard = str(field.attrs.get("standard_name", "unknown"))
        if field.dtype.kind != "f" or not field.ndim or name in fields.dims:
            continue
        if re.fullmatch(r"sea_(water|surface)_(\w+_)?(temperature|salinity)", standard):
            (salinities if standard.endswith("salinity") else temperatures).append(str(name))
        elif re.search(_OTHER_QUANTITY, f"{standard} {described}".replace("_", " ")):
            continue
        elif label in _SALINITIES or "salinity" in described or str(field.attrs.get("units")).lower() == "psu":
            salinities.append(str(name))
        elif label in named or re.search(r"\b(sea|ocean)\b.*temperature", described):
            temperatures.append(str(name))
        elif label in _BESIDE_SALINITY:
            deep = any(_is_deep(fields[dim]) for dim in field.dims if dim in fields.coords)
            (temperatures if deep else doubtful).append(str(name))
    return temperatures + salinities + (doubtful if salinities else [])


def _is_deep(axis: xr.DataArray) -> bool:
    """Whether its depths go beyond any soil's."""
    in_metres = conversion(str(axis.attrs.get("units", "")), "m")
    if sense_of(axis.name, axis.attrs) != "depth" or axis.dtype.kind not in "fiu" or not in_metres:
        return False
    return bool(in_metres[0] * abs(axis).max() > _SOIL_METRES)


def shared_zeros(fields: xr.Dataset, whole: xr.Dataset, members: Members, known: Mapping[str, Mask]) -> dict[str, Mask]:
    """More masks for the `fields` of one member, whose file holds `whole`, where the `known` ones don't say all.

    A temperature or salinity is land where it is 0 in all members at all times. Another field on its grid has that
    land only if it too is 0 on all of it, and keeps its other zeros.
    """
    open_to = [str(name) for name in fields.data_vars if not _settled(fields, str(name), known.get(str(name)))]
    tracers = sea_tracers(whole) if open_to else []
    lands = {name: zeros for name, zeros in _zeros(whole, tracers, members).items() if not zeros.all()}
    found = {name: (name, land) for name, land in lands.items() if name in open_to}
    others = _zeros(fields, [name for name in open_to if name not in tracers], members) if lands else {}
    for name, zeros in others.items():
        for tracer, land in sorted(lands.items(), key=lambda pair: -pair[1].ndim):
            if len(extra := [dim for dim in land.dims if dim not in zeros.dims]) == 1 and land.ndim > 2:
                land = land.isel({extra[0]: top_of(~land, extra[0])})
            if set(land.dims) <= set(zeros.dims) and land.any() and (zeros | ~land).all():
                found.setdefault(name, (tracer, land))
    masks = {}
    for name, (tracer, land) in found.items():
        origin = f"the zeros that all members share in {tracer}"
        if name not in known:
            masks[name] = Mask(~land, tracer, origin)
        elif (land & known[name].sea).any():
            masks[name] = Mask(~land & known[name].sea, known[name].name, f"{known[name].origin} and {origin}")
    return masks


def _settled(fields: xr.Dataset, name: str, mask: Mask | None) -> bool:
    """A mask with no levels says nothing of the sea floor, unless the levels follow it, as those of ROMS do."""
    if mask is None:
        return False
    return mask.name.startswith("mask_") or set(space_dims(fields, fields[name])) <= set(mask.sea.dims)


def _zeros(first: xr.Dataset, names: list[str], members: Members) -> dict[str, xr.Variable]:
    """Where each variable is always 0, if anywhere. Members are read only as long as there are such cells."""
    zeros: dict[str, xr.Variable] = {}
    for member in members(names) if names else ():
        for name in names:
            field = member[name]
            own = (field.variable == 0).all([dim for dim in field.dims if dim not in space_dims(first, field)])
            zeros[name] = zeros[name] & own if name in zeros else own
        if not any(own.any() for own in zeros.values()):
            break
    return {name: own for name, own in zeros.items() if own.any()}
