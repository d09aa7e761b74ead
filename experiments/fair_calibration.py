"""The model and the simulated data of fair_calibration.toml."""

import numpy as np
from fair import FAIR
from fair.interface import fill, initialise
from fair.io import read_properties

YEARS = np.arange(1960, 2020)
CO2 = read_properties(species=["CO2"])
CO2[1]["CO2"]["input_mode"] = "concentration"


def warming(feedback, capacity):
    """Each year's mean, in K, as CO2 rises by 1% a year. A FAIR object runs once, so each call makes its own."""
    model = FAIR(ghg_method="myhre1998")
    model.define_time(YEARS[0], YEARS[-1] + 1, 1)
    model.define_scenarios(["rising"])
    model.define_configs(["member"])
    model.define_species(*CO2)
    model.allocate()
    fill(model.species_configs["baseline_concentration"], 278.3)
    fill(model.species_configs["forcing_reference_concentration"], 278.3)
    fill(model.concentration, 278.3 * 1.01 ** (model.timebounds - YEARS[0])[:, None, None, None])
    fill(model.climate_configs["ocean_heat_transfer"], [feedback, 1.6, 0.9])
    fill(model.climate_configs["ocean_heat_capacity"], [capacity, 15.0, 80.0])
    fill(model.climate_configs["deep_ocean_efficacy"], 1.1)
    for start in (model.forcing, model.temperature, model.cumulative_emissions, model.airborne_emissions):
        initialise(start, 0)
    model.run(progress=False)
    surface = model.temperature.values[:, 0, 0, 0]
    return (surface[:-1] + surface[1:]) / 2  # FaIR gives the turns of the years.


def record():
    noise = np.random.default_rng(0).normal(0, 0.1, len(YEARS))
    return {"year": YEARS, "value": warming(feedback=0.9, capacity=6.0) + noise, "std": 0.1}
