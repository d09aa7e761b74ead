"""Converting between units as CF files and people spell them."""

import functools
import re
import unicodedata
from typing import Any

from assim.errors import InputError

_SPELLINGS = {
    r"(deg(rees?)?[ _.]*|°\s*)?(c|celsius|centigrade)": "degC",
    r"(deg(rees?)?[ _.]*|°\s*)?(f|fahrenheit)": "degF",
    r"(deg(rees?)?[ _.]*|°\s*)?(k|kelvins?)": "K",
    r"mb|mbar|millibars?|hpa": "hPa",
    r"pa|pascals?": "Pa",
    r"db|dbar|decibars?": "dbar",
    r"kts?|kn|knots?": "knot",
    r"(m|gpm|met(er|re)s?)( (a?msl|asl))?": "m",
    r"(us[ _])?survey[ _]f(oo|ee)t|ftus": "survey_foot",
    r"psu|pss(-?78)?|ppt|1\.?0?e-0?3|0?\.001": "psu",
    r"1|unitless|dimensionless|fraction": "1",
    r"%|percent": "percent",
}
# Telling these apart needs no library, which is slow to load.
_KINDS = {"m": "length", "km": "length", "Pa": "pressure", "hPa": "pressure", "dbar": "pressure", "1": "none"}
_UNSTATED = ("", "-", "none", "unknown", "n/a", "nan")


def _spelt(unit: object) -> str:
    text = unicodedata.normalize("NFKC", str(unit)).replace("\N{MINUS SIGN}", "-").strip()
    if text.lower() in _UNSTATED:
        return ""
    known = (name for pattern, name in _SPELLINGS.items() if re.fullmatch(pattern, text, re.IGNORECASE))
    products = re.sub(r"(?<=[\w)])\.(?=[^\W\d])", " ", text)  # m.s-1
    return next(known, re.sub(r"(?<=[^\W\d])(?<!\de)(-?\d+)", r"**\1", products))


@functools.cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry()
    registry.define("psu = 0.001")
    return registry


@functools.cache
def conversion(given: str, wanted: str) -> tuple[float, float] | None:
    """The factor and the offset that lead from one unit to the other, if any do. No unit is taken as the other."""
    source, target = _spelt(given), _spelt(wanted)
    # Practical salinity is about 35 whether its unit is written as 1 or as 1e-3.
    if not source or not target or source == target or {source, target} == {"psu", "1"}:
        return 1.0, 0.0
    try:
        zero, far = (float(_registry().Quantity(value, source).to(target).magnitude) for value in (0.0, 2.0**20))
    except Exception:  # Pint's parser raises errors of many kinds.
        return None
    return float(f"{(far - zero) / 2**20:.14g}"), zero


def require_conversion(given: str, wanted: str, what: str, target: str) -> tuple[float, float]:
    if (found := conversion(given, wanted)) is None:
        raise InputError(f"{what} are in '{given}', which can't be converted to the '{wanted}' of {target}.")
    return found


def measures(unit: object, like: str) -> bool:
    """Whether `unit` is stated, and of the same kind as `like`."""
    if _spelt(unit) in _KINDS and like in _KINDS:
        return _KINDS[_spelt(unit)] == _KINDS[like]
    return bool(_spelt(unit)) and conversion(str(unit), like) is not None
