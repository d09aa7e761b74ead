"""Errors as a part of the value."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import assim

MEMBERS = xr.DataArray([[280.0], [282], [284]], dims=("member", "x"), name="t", attrs={"units": "K"})


def test_a_floor_adds_in_quadrature():
    rows = assim.Observations.from_array([0, 1], [[-40, 0], [0, 2]], relative_std=[0.1, 2.0], variance=9)
    np.testing.assert_allclose(rows.std, [5, 3, 3, 5])


def test_the_part_is_of_the_value_as_stated(command):
    MEMBERS.to_netcdf("members.nc")
    pd.DataFrame({"index": 0, "t (degC)": [10.0, 0.0]}).to_csv("rows.csv", index=False)
    arguments = "analyze --ensemble members.nc --observations rows.csv --relative-std t=0.2 -o out.nc --json"
    figures = json.loads(command(*arguments.split())[1])
    assert figures["observations"] == {"used": 1, "no_error": 1}
    assert "Values of 0" in figures["note"]
    assert "values in degC" in figures["note"]
    with assim.open_result("out.nc") as result:
        assert result["observations"]["std"].values[0] == pytest.approx(2)
        assert result["analysis"]["t"].values[0] == pytest.approx((282 + 283.15) / 2)


@pytest.mark.parametrize(
    ("errors", "message"),
    [
        ({"relative_std": -0.1}, "part of the value"),
        ({"relative_std": 0}, "Give a std as a floor"),
        ({"relative_std": 0.1, "std": -1}, "must not be negative"),
        ({"relative_std": 0.1, "covariance": np.eye(1)}, "Keep one"),
    ],
)
def test_bad_errors(errors, message):
    with pytest.raises(assim.InputError, match=message):
        assim.Observations.from_array([0], [1.0], **errors)


def test_a_twins_noise_goes_with_its_truth(tmp_path):
    (path := tmp_path / "twin.toml").write_text(
        '[model]\nname = "lorenz96"\n[time]\nstep = 0.05\ncycles = 100\n[truth]\nstd = 3\n[background]\nstd = 1\n'
        '[observations]\nrelative_std = 0.05\n[method]\nname = "enkf"\n'
    )
    twin = assim.Experiment(path).problem
    rows, truth = twin.observations, twin.truth["x"].values.ravel()
    assert np.std(rows.values / truth) == pytest.approx(0.05, rel=4 / np.sqrt(2 * len(truth)))
    np.testing.assert_allclose(rows.std, 0.05 * np.abs(rows.values))
