import pytest

import assim


@pytest.mark.parametrize(
    ("settings", "dapper"),
    [
        ({}, 0.218),
        ({"method.name": "etkf", "method.inflation": 1.02}, 0.183),
        ({"method.name": "enks", "method.inflation": 1.02, "method.lag": 10}, 0.109),
    ],
)
def test_lorenz96_matches_dapper(settings, dapper):
    assert assim.Experiment("lorenz96_enkf", settings).run().attrs["rmse"] == pytest.approx(dapper, abs=0.015)


def pacific(data, method):
    files = {
        "model.training_file": "oisst_tropical_pacific_1982-2010.nc",
        "observations.file": "tao_sst_monthly_1980-1998.csv",
        "observations.withhold_file": "withheld_stations.csv",
    }
    settings = {key: data / "pacific" / name for key, name in files.items()}
    return assim.Experiment("pacific_sst", settings | {"method.name": method}).run()


@pytest.mark.parametrize(("method", "reference"), [("kf", 0.412), ("rts", 0.397)])
def test_pacific_exact_methods_match_the_reference(data, method, reference):
    assert pacific(data, method).attrs["withheld_rmse"] == pytest.approx(reference, abs=1e-3)


@pytest.mark.parametrize("method", ["lm_enks", "enks", "enkf", "etkf"])
def test_pacific_ensembles(data, method):
    result = pacific(data, method)
    assert result.attrs["withheld_rmse"] <= 0.44
    assert (result["analysis"]["sst"].isnull().sum(["lat", "lon"]) == 259).all()
    assert result["observations"]["flag"].isin([4, 5]).sum() == 225
