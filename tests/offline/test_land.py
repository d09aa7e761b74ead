"""Masks by convention, by name and from shared zeros."""

import json
import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import assim
from assim.observations.flags import Flag
from assim.state.land import masks_in_file

pytestmark = pytest.mark.filterwarnings("ignore:No observation could be used")
RNG = np.random.default_rng(0)
SEA = {point: np.cumprod(RNG.random((3, 4, 5)) > 0.2, axis=0).astype(bool) for point in "tuv"}
ANY_ROW = pd.DataFrame({"variable": [], "value": [], "std": []})


def members(fields, **attrs):
    """Four members with zeros on land, from a name's dimensions and where it is sea."""
    rng = np.random.default_rng(1)
    return xr.Dataset(
        {
            name: (("member", *dims), (5 + rng.random((4, *sea.shape))) * sea, attrs.get(name, {}))
            for name, (dims, sea) in fields.items()
        }
    )


def kept(result, name):
    return result["analysis"][name].notnull().values


def saved(ensemble, folder):
    for index in range(4):
        ensemble.isel(member=index).to_netcdf(folder / f"m{index}.nc")
    return folder / "m?.nc"


@pytest.mark.parametrize(
    ("names", "own", "in_grid"),
    [
        ("tmask umask vmask", ["depth y x"] * 3, ["nav_lev y x"] * 3),
        ("mask_rho mask_u mask_v", ["s eta_rho xi_rho", "s eta_u xi_u", "s eta_v xi_v"], None),
        ("wet wet_u wet_v", ["Layer lath lonh", "Layer lath lonq", "Layer latq lonh"], ["yh xh", "yh xq", "yq xh"]),
        ("HFacC HFacW HFacS", ["Zmd Y X", "Zmd Y Xp1", "Zmd Yp1 X"], ["Z Y X", "Z Y Xp1", "Z Yp1 X"]),
    ],
)
def test_each_staggering_gets_its_models_mask(tmp_path, names, own, in_grid):
    own = [dims.split() for dims in own]
    grid_dims = [dims.split() for dims in in_grid] if in_grid else [dims[1:] for dims in own]
    seas = [SEA[point] if len(grid_dims[0]) == 3 else SEA[point][0] for point in "tuv"]
    grid = xr.Dataset({n: (dims, sea * 1.0) for n, dims, sea in zip(names.split(), grid_dims, seas, strict=True)})
    fields = {name: (dims, np.ones((3, 4, 5))) for name, dims in zip(["a", "u", "v"], own, strict=True)}
    ensemble = members(fields | {"ssh": (own[0][1:], np.ones((4, 5)))})
    grid.expand_dims("t").to_netcdf(tmp_path / "grid.nc")
    options = {"mask_file": tmp_path / "grid.nc"} if in_grid else {}
    result = assim.analyze(saved(ensemble if in_grid else ensemble.merge(grid), tmp_path), ANY_ROW, **options)
    for name, sea in zip(["a", "u", "v"], seas, strict=True):
        np.testing.assert_array_equal(kept(result, name), np.broadcast_to(sea, (3, 4, 5)))
    np.testing.assert_array_equal(kept(result, "ssh"), SEA["t"][0])
    assert [mask.name for mask in masks_in_file(tmp_path / "m0.nc", **options).values()][:3] == names.split()


def test_a_land_mask_covers_the_sea_but_not_the_air_and_may_run_the_other_way(tmp_path):
    everywhere, coords = (("lat", "lon"), np.ones((4, 5))), {"lat": [0.0, 1, 2, 3], "lon": np.arange(5.0)}
    standard = {"a": {"standard_name": "sea_surface_height"}, "b": {"standard_name": "air_temperature"}}
    ensemble = members({"a": everywhere, "b": everywhere}, **standard).assign_coords(coords)
    land = xr.DataArray(1 - SEA["t"][0], coords, name="lsm", attrs={"standard_name": "land_binary_mask"})
    land[::-1].T.rename(lat="latitude", lon="longitude").to_netcdf(tmp_path / "grid.nc")
    for result in (
        assim.analyze(ensemble.assign(lsm=land), ANY_ROW),
        assim.analyze(ensemble, ANY_ROW, mask_file=tmp_path / "grid.nc"),
    ):
        np.testing.assert_array_equal(kept(result, "a"), SEA["t"][0])
        assert kept(result, "b").all()
        assert "No mask was found for b" in result.attrs["note"]
    with pytest.raises(assim.InputError, match="another grid"):
        assim.analyze(ensemble.assign_coords(lat=ensemble["lat"] + 9), ANY_ROW, mask_file=tmp_path / "grid.nc")
    with pytest.raises(assim.InputError, match=r"No mask in grid\.nc"):
        assim.analyze(ensemble.isel(lon=[0, 1]), ANY_ROW, mask_file=tmp_path / "grid.nc")


@pytest.mark.parametrize("in_files", [False, True])
def test_shared_zeros_are_land_only_in_the_sea(tmp_path, in_files):
    flat, top = ("y", "x"), SEA["t"][0]
    ice = top & (np.arange(5) > 1)
    ensemble = members({"thetao": (("z", *flat), SEA["t"]), "ice": (flat, ice), "rain": (flat, ice | ~top)})
    ensemble["thetao"].values[:3, 0][:, top] *= np.arange(top.sum()) > 0  # The last member lacks this zero.
    source = saved(ensemble, tmp_path) if in_files else ensemble
    result = assim.analyze(source, ANY_ROW)
    np.testing.assert_array_equal(kept(result, "thetao"), SEA["t"])
    np.testing.assert_array_equal(kept(result, "ice"), top)
    assert kept(result, "rain").all()
    assert "zeros that all members share in thetao" in result.attrs["note"]
    np.testing.assert_array_equal(kept(assim.analyze(source, ANY_ROW, variables=["ice"]), "ice"), top)
    assert kept(assim.analyze(source, ANY_ROW, mask=False), "thetao").all()
    assert kept(assim.analyze(source, ANY_ROW, mask={"thetao": False}), "thetao").all()
    assert kept(assim.analyze(ensemble[["ice", "rain"]], ANY_ROW), "ice").all()


@pytest.mark.parametrize("form", ["memory", "files", "mean"])
def test_a_problem_has_a_mask_only_when_asked(tmp_path, form):
    ensemble = members({"sst": (("y", "x"), SEA["t"][0])}).assign(wet=(("y", "x"), SEA["t"][0] * 1.0))
    background = {"memory": ensemble, "files": saved(ensemble, tmp_path), "mean": ensemble.mean("member")}[form]
    error = assim.Diagonal(std=1) if form == "mean" else None
    stated = {"model": lambda state: state, "background": background, "background_error": error, "times": [0, 1]}
    assert assim.Problem(**stated).background["sst"].notnull().all()
    expected = (ensemble.mean("member") if form == "mean" else ensemble)["sst"].where(SEA["t"][0])
    for mask in (True, "wet", {"sst": "wet"}):
        found = assim.Problem(**stated, mask=mask).background
        assert list(found.data_vars) == ["sst"]
        np.testing.assert_array_equal(found["sst"], expected)


def test_a_wet_that_differs_between_members_is_no_mask():
    ensemble = members({"a": (("y", "x"), np.ones((4, 5)))})
    assert kept(assim.analyze(ensemble.assign(wet=(ensemble["a"] > 5.5) * 1.0), ANY_ROW), "a").all()


def test_the_flags_and_the_experiment_keys(command):
    saved(members({"a": (("y", "x"), SEA["t"][0]), "b": (("y", "x"), SEA["u"][0])}), Path())
    xr.Dataset({"ma": (("j", "i"), SEA["t"][0] * 1), "mb": (("j", "i"), SEA["u"][0] * 1)}).to_netcdf("grid.nc")
    sea, land = np.flatnonzero(SEA["u"][0])[0], np.flatnonzero(~SEA["u"][0])[0]
    rows = pd.DataFrame({"time": 0, "variable": "b", "index": [sea, sea, land], "value": 5.5, "std": 0.5})
    rows.to_csv("rows.csv", index=False)
    Path("model.py").write_text("def step(state):\n    return state\n")
    Path("e.toml").write_text(
        '[model]\nname = "model.py:step"\n[method]\nname = "etkf"\n'
        '[observations]\nfile = "rows.csv"\nsuper_observations = true\nsuper_correlation = 0.5\n'
        '[background]\nfiles = "m?.nc"\nmask_file = "grid.nc"\nmask = { a = "ma", b = "mb" }\n'
    )
    flags = "--mask-file grid.nc --mask a=ma --mask b=mb --super-observations --super-correlation 0.5"
    for line in (f"analyze --ensemble m?.nc --observations rows.csv {flags} -o a.nc", "run e.toml"):
        status, out, err = command(*line.split(), "--json")
        assert status == 0, err
        assert json.loads(out)["observations"] == {"used": 1, "masked": 1, "averaged": 2}
        assert "b by mb in grid.nc" in json.loads(out)["note"]
        assert "correlation 0.5" in json.loads(out)["note"]


@pytest.mark.parametrize("with_grid", [False, True])
def test_nemo(data, tmp_path, with_grid):
    for index, change in enumerate(np.linspace(-1, 1, 6)):
        with netCDF4.Dataset(
            shutil.copyfile(data / "as_written/nemo42_gyre_T.nc", tmp_path / f"m{index}.nc"), "a"
        ) as m:
            m["toce"][:] = np.where(m["toce"][:] == 0, 0, m["toce"][:] + change)
    grid = data / "as_written/nemo42_mesh_mask.nc"
    rows = {"lat": [21.98991], "lon": -71.114629, "depth": 4.9752655029296875, "variable": "toce", "value": 25.0}
    result = assim.analyze(tmp_path / "m?.nc", pd.DataFrame(rows), std=1, mask_file=grid if with_grid else None)
    assert result["observations"]["flag"].item() == Flag.MASKED
    with netCDF4.Dataset(grid) as stored:
        np.testing.assert_array_equal(kept(result, "toce"), stored["tmask"][:] == 1)


def test_the_packed_masks_of_roms(data):
    masks = masks_in_file(data / "as_written/roms_nordic.nc")
    assert [masks[name].name for name in ("temp", "u", "v", "zeta")] == ["mask_rho", "mask_u", "mask_v", "mask_rho"]
    with netCDF4.Dataset(data / "as_written/roms_nordic.nc") as stored:
        np.testing.assert_array_equal(masks["u"].sea, stored["mask_u"][:] > 0.5)
