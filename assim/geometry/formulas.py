"""The formulas of CF's parametric vertical coordinates (its appendix D), and of WRF and ROMS.

Each takes its terms as arrays that broadcast against each other, in Pa and m, and gives a pressure or a height.
The ocean's give heights too, which are negative.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from assim.state.conventions import Sense
from assim.state.level_terms import HYBRID

_WRF_GRAVITY = 9.81


def _hybrid(b: Any, ps: Any, a: Any = 0.0, ap: Any = 0.0, p0: Any = None) -> Any:
    """`a` is a pressure itself if it is far above 1. Otherwise it is a part of p0, or of 1000 hPa as in CAM."""
    unit = 1.0 if np.max(a) > 2 else 1e5 if p0 is None else p0
    return ap + a * unit + b * ps


def _ocean_s(s: Any, depth: Any, a: Any, b: Any, depth_c: Any, eta: Any = 0.0) -> Any:
    stretching = (1 - b) * np.sinh(a * s) / np.sinh(a) + b * (np.tanh(a * (s + 0.5)) / (2 * np.tanh(0.5 * a)) - 0.5)
    return eta * (1 + s) + depth_c * s + (depth - depth_c) * stretching


def _ocean_s_1(s: Any, C: Any, depth: Any, depth_c: Any, eta: Any = 0.0) -> Any:
    still = depth_c * s + (depth - depth_c) * C
    return still + eta * (1 + still / depth)


def _ocean_s_2(s: Any, C: Any, depth: Any, depth_c: Any, eta: Any = 0.0) -> Any:
    return eta + (eta + depth) * (depth_c * s + depth * C) / (depth_c + depth)


def _roms(kind: Any, s: Any, C: Any, depth: Any, depth_c: Any, eta: Any = 0.0) -> Any:
    return (_ocean_s_1 if np.max(kind) == 1 else _ocean_s_2)(s, C, depth, depth_c, eta)


def _sigma_z(sigma: Any, depth: Any, depth_c: Any, zlev: Any, k: Any, eta: Any = 0.0, nsigma: Any = None) -> Any:
    following = np.isnan(zlev) if nsigma is None else k < nsigma
    return np.where(following, eta + sigma * (np.minimum(depth_c, depth) + eta), zlev)


class Formula(NamedTuple):
    sense: Sense
    compute: Callable[..., Any]


FORMULAS = {
    HYBRID: Formula("pressure", _hybrid),
    "atmosphere_sigma_coordinate": Formula("pressure", lambda sigma, ps, ptop=0.0: ptop + sigma * (ps - ptop)),
    "atmosphere_ln_pressure_coordinate": Formula("pressure", lambda p0, lev: p0 * np.exp(-lev)),
    "atmosphere_hybrid_height_coordinate": Formula("height", lambda a, b, orog: a + b * orog),
    "atmosphere_sleve_coordinate": Formula(
        "height", lambda a, b1, b2, ztop, zsurf1, zsurf2: a * ztop + b1 * zsurf1 + b2 * zsurf2
    ),
    "ocean_sigma_coordinate": Formula("depth", lambda sigma, depth, eta=0.0: eta + sigma * (depth + eta)),
    "ocean_s_coordinate": Formula("depth", _ocean_s),
    "ocean_s_coordinate_g1": Formula("depth", _ocean_s_1),
    "ocean_s_coordinate_g2": Formula("depth", _ocean_s_2),
    "ocean_sigma_z_coordinate": Formula("depth", _sigma_z),
    "given": Formula("height", lambda z: z),
    "given depth": Formula("depth", lambda z: -z),
    "roms": Formula("depth", _roms),
    "wrf_pressure": Formula("pressure", lambda perturbation, base: perturbation + base),
    "wrf_height": Formula("height", lambda perturbation, base: (perturbation + base) / _WRF_GRAVITY),
}
