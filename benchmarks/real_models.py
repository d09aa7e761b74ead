"""The shipped examples against references that are written without assim. Needs the extra 'examples'.

python benchmarks/real_models.py hymod|hymod_calibration|fair|veros|veros_4dvar
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import assim
from assim.experiment.user_code import called
from assim.support.shipped import shipped

sys.path.append(str(Path(__file__).parents[1] / "tests" / "examples"))
import model_references as references


def hymod():
    observed = references.catchment()[2]
    print(f"Open loop {references.nse(references.hymod_run()[1], observed):.3f}")
    print(f"Persistence {references.nse(observed[:-1], observed[1:]):.3f}")
    for seed in range(1, 6):
        own = assim.Experiment("hymod_filter", {"seed": seed}).run()["forecast"]["discharge"].values[1:]
        scores = [references.nse(forecast, observed) for forecast in (own, references.hymod_enkf(seed))]
        print(f"Seed {seed}: assim {scores[0]:.3f}, independent EnKF {scores[1]:.3f}", flush=True)


def hymod_calibration():
    result, (best, cost) = assim.Experiment("hymod_calibration").run(), references.hymod_minimum()
    print(f"cost: assim {result.attrs['cost']:.3f}, SciPy {cost:.3f}")
    for name, value in best.items():
        print(f"{name}: assim {float(result['analysis'][name]):.4g}, SciPy {value:.4g}")


def fair():
    for method in ("lm_enks", "esmda"):
        result = assim.Experiment("fair_calibration", {"method.name": method}).run()
        mean, std = references.fair_posterior(result["observations"]["value"].values)
        logs = np.log([result["ensemble"][name].values for name in ("feedback", "capacity")])
        print(f"Log feedback and log capacity: grid {mean} +- {std}")
        print(f"{method}: {logs.mean(axis=1)} +- {logs.std(axis=1, ddof=1)}", flush=True)


def errors(result, group):
    return np.sqrt(((result[group]["temp"] - result["truth"]["temp"]) ** 2).mean(["lon", "lat", "z"])).values


def veros():
    """The shipped twin on two workers, from members that the reference gets too."""
    start = called(f"{shipped('experiment')['veros_acc'].with_suffix('.py')}:spun_up", "start")
    (restart,) = assim.restarts(start)
    error = assim.Spatial(std=0.5, length=1000.0, vertical_correlation=0.98)
    prior = assim.Problem(model=lambda x, restart: x, background=start, background_error=error, times=[0.0])
    members = assim.run(prior, assim.ETKF(members=12))["ensemble"]["temp"].reset_coords(drop=True)
    with tempfile.TemporaryDirectory() as folder:
        assim.with_restart(members.to_dataset(), restart).to_netcdf(f"{folder}/members.nc")
        settings = {f"background.{key}": None for key in ("function", "std", "length", "vertical_correlation")}
        result = assim.Experiment("veros_acc", settings | {"background.file": f"{folder}/members.nc"}).run(workers=2)
    print("RMSE of the forecast", errors(result, "forecast"), "and the analysis", errors(result, "analysis"))
    values = result["observations"]["value"].values.reshape(5, -1)
    grid, index = (start["lon"].values, start["lat"].values), 64 * np.arange(values.shape[1])
    expected, _ = references.veros_letkf(members.values, restart, *grid, index, values, steps=4)
    print("Largest difference", np.nanmax(np.abs(result["ensemble"]["temp"].values - expected)))


def veros_4dvar():
    method = {"name": "lm_enks", "iterations": 3, "first_guess": "background"}
    experiment = assim.Experiment("veros_acc", {"time.cycles": 3} | {f"method.{k}": v for k, v in method.items()})
    for tau in ({}, {"tau": 0.1}):
        result = assim.run(experiment.problem, experiment.method.model_copy(update=tau), seed=1)
        print(result["iterations"].dataset.to_dataframe())
        print("RMSE of the free run", errors(result, "forecast"), "and the analysis", errors(result, "analysis"))
        print("Members from", float(result["ensemble"]["temp"].min()), "to", float(result["ensemble"]["temp"].max()))


if __name__ == "__main__":
    cases = {case.__name__: case for case in (hymod, hymod_calibration, fair, veros, veros_4dvar)}
    if len(sys.argv) != 2 or sys.argv[1] not in cases:
        sys.exit(__doc__)
    cases[sys.argv[1]]()
