"""The compiled local analysis, against Hunt's equations written out for each element."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from references import gaspari_cohn

import assim
from assim.localization import lattice
from assim.localization.places import Frame
from assim.localization.tapers import Sites, Taper
from assim.methods.ensemble.site_updates import Seen, update_sites
from assim.state.layout import Layout
from assim.support.cores import allotted

DEPTHS = {"depth": [0.0, 40, 150]}
GRIDS = {
    "sphere": ({"lat": np.linspace(-88, 88, 9), "lon": np.arange(-180.0, 180, 45)}, 5000),
    "patch": ({"lat": np.linspace(50, 53, 7), "lon": np.linspace(-2, 2, 8)}, 200),
    "ring": ({"x": ("x", np.arange(30.0), {"period": 30})}, 7),
    "short ring": ({"x": ("x", np.arange(30.0), {"period": 30})}, 14),
    "channel": ({"y": np.arange(6.0), "x": ("x", np.arange(10.0) - 3, {"period": 10})}, 3),
    "four axes": ({name: np.arange(3.0) for name in "abce"}, 2.5),
    "everywhere": ({"x": np.arange(8.0)}, np.inf),
}


def case(grid, members, vertical=None, count=60, signal=1.0, kind=float, stochastic=False):
    (axes, radius), rng = GRIDS[grid], np.random.default_rng(0)
    fields = xr.Dataset(coords=DEPTHS | axes)
    fields["deep"] = tuple(fields.sizes), np.zeros(tuple(fields.sizes.values()))
    layout = Layout(fields.assign(top=fields["deep"].isel(depth=0, drop=True)))
    taper = Taper(Frame(layout, vertical is not None), radius, vertical)
    cells = taper.frame.of_cells(layout.cells)
    positions = rng.uniform(np.nanmin(cells[:, :-1], 0), cells[:, :-1].max(0), (count, cells.shape[1] - 1))
    positions = np.column_stack([positions, rng.choice([0, 90, np.nan], count)])
    positions[0, :-1] = np.nan
    noise = rng.normal(size=(members, count)) if stochastic else None
    seen = Seen(
        positions,
        taper.frame.embed(positions),
        signal * rng.normal(size=(members, count)) + rng.normal(size=count),
        noise,
    )
    return (
        (5 + rng.normal(size=(1, members, layout.size))).astype(kind),
        Sites(taper.frame, layout.cells),
        taper,
        seen,
        cells,
    )


def weights_between(taper, places, positions):
    gaps = np.abs(places[:, None] - positions)
    if taper.frame.sphere:
        first, second = np.radians(places[:, None, 0]), np.radians(positions[:, 0])
        half = (
            np.sin((first - second) / 2) ** 2
            + np.cos(first) * np.cos(second) * np.sin(np.radians(gaps[..., 1]) / 2) ** 2
        )
        distances = 2 * 6371 * np.arcsin(np.sqrt(np.minimum(half, 1)))
    else:
        periods = np.where(taper.frame.periods > 0, taper.frame.periods, np.inf)
        distances = np.linalg.norm(np.minimum(gaps[..., :-1] % periods, periods - gaps[..., :-1] % periods), axis=-1)
    vertical = gaspari_cohn(np.nan_to_num(gaps[..., -1]) / (taper.vertical_radius or np.inf))
    return gaspari_cohn(np.nan_to_num(distances) / taper.radius) * vertical


def plain_transforms(taper, places, seen):
    count, mean = len(seen.innovations), seen.innovations.mean(axis=0)
    for weights in np.sqrt(np.maximum(weights_between(taper, places, seen.positions), 0)):
        Y, d = (mean - seen.innovations) * weights, mean * weights
        left, singular, right = np.linalg.svd(Y, full_matrices=False)
        gain = (left * singular / (count - 1 + singular**2)) @ right
        if seen.noise is None:
            yield (left * (np.sqrt((count - 1) / (count - 1 + singular**2)) - 1)) @ left.T + gain @ d
        else:
            yield (d + seen.noise - Y) @ gain.T


def plain_update(members, transforms):
    anomalies = members - members.mean(axis=0, dtype=float)
    return members + np.transpose([transform @ own for transform, own in zip(transforms, anomalies.T, strict=True)])


@pytest.mark.parametrize("stochastic", [False, True])
@pytest.mark.parametrize(("members", "vertical"), [(5, None), (24, None), (24, 100.0), (70, 100.0)])
@pytest.mark.parametrize("grid", GRIDS)
def test_every_geometry_and_way_of_solving(grid, members, vertical, stochastic):
    ensembles, sites, taper, seen, cells = case(grid, members, vertical, stochastic=stochastic)
    expected = plain_update(ensembles[0], plain_transforms(taper, cells, seen))
    update_sites(ensembles, sites, taper, seen, None)
    # A perturbation acts through the root of its weight, which magnifies the reference taper's rounding near zero.
    assert_allclose(ensembles[0], expected, atol=1e-7 if stochastic else 1e-10, rtol=0)


@pytest.mark.parametrize("vertical", [None, 100.0])
@pytest.mark.parametrize("signal", [0.01, 3, 10, 100, 1e5])
@pytest.mark.parametrize(("kind", "tolerance"), [(np.float32, 5e-5), (float, 1e-9)])
def test_single_precision_only_where_the_condition_allows(kind, tolerance, signal, vertical):
    ensembles, sites, taper, seen, cells = case("ring", 16, vertical, signal=signal, kind=kind)
    expected = plain_update(ensembles[0], plain_transforms(taper, cells, seen))
    update_sites(ensembles, sites, taper, seen, None)
    assert_allclose(ensembles[0], expected, atol=tolerance, rtol=0)


@pytest.mark.parametrize("vertical", [None, 100.0])
@pytest.mark.parametrize("grid", ["sphere", "patch", "ring", "channel"])
def test_interpolated_weights(grid, vertical):
    ensembles, sites, taper, seen, cells = case(grid, 8, vertical)
    exact, errors = plain_update(ensembles[0], plain_transforms(taper, cells, seen)), []
    for spacing in (0.31 * taper.radius, 0.031 * taper.radius):
        nodes, updated = lattice.around(taper, cells, spacing), ensembles.copy()
        assert_allclose(nodes.shares.sum(axis=1), 1)
        at_nodes = np.array(list(plain_transforms(taper, nodes.positions, seen)))
        update_sites(updated, sites, taper, seen, spacing)
        mixed = np.einsum("sk,skij->sij", nodes.shares, at_nodes[nodes.corners])
        assert_allclose(updated[0], plain_update(ensembles[0], mixed), atol=1e-8)
        errors.append(np.std(updated[0] - exact))
    assert 0 < errors[1] < errors[0] / 20  # It is of second order.


@pytest.mark.parametrize("spacing", [None, 1.5])
def test_threads_change_no_digit(spacing, monkeypatch):
    monkeypatch.setattr("assim.methods.ensemble.site_updates._WEIGHTS_AT_ONCE", 1)
    monkeypatch.setattr("assim.methods.ensemble.site_updates._SITES_A_NODE", 4)
    results = []
    for threads in (1, 3):
        ensembles, *given, _ = case("channel", 24, 100.0, kind=np.float32)
        with allotted(threads):
            update_sites(ensembles, *given, spacing)
        results.append(ensembles)
    assert_array_equal(*results)


@pytest.mark.parametrize("settings", [{"radius": 5, "weight_spacing": 4}, {"weight_spacing": 1}])
def test_a_spacing_must_suit_the_radius(settings):
    with pytest.raises(assim.InputError, match="weight_spacing needs a radius"):
        assim.EnKS(**settings)
