"""References for the shipped examples, written without assim and without their coupling files."""

import functools
import warnings

import numpy as np
from scipy.optimize import least_squares


def nse(predicted, observed):
    return 1 - np.sum((predicted - observed) ** 2) / np.sum((observed - observed.mean()) ** 2)


@functools.cache
def catchment():
    """Rain and evaporation of 2012 and 2013, the discharge of 2013, and the litres a second in 1 mm a day."""
    from spotpy.examples.spot_setup_hymod_python import spot_setup

    data = spot_setup()
    return np.array(data.Precip[:731]), np.array(data.PET[:731]), np.array(data.trueObs[366:731]), data.Factor


def hymod_day(stores, rain, pet, cmax=195.0, bexp=0.1, alpha=0.45, slow=0.045, quick=0.52):
    """HYMOD's equations for `stores` (5, N): the soil, the slow tank and the quick ones. Also the flow in mm."""
    full, new = cmax / (1 + bexp), np.empty_like(stores)
    level = cmax * (1 - np.abs(1 - stores[0] / full) ** (1 / (1 + bexp)))
    wetted = full * (1 - (1 - np.minimum((level + rain) / cmax, 1)) ** (1 + bexp))
    runoff = np.maximum(rain - (wetted - stores[0]), 0)
    new[0] = np.maximum(wetted * (1 - pet / full), 0)
    water, flow = stores[1] + (1 - alpha) * runoff, alpha * runoff
    new[1] = (1 - slow) * water
    for tank in (2, 3, 4):
        new[tank], flow = (1 - quick) * (stores[tank] + flow), quick * (stores[tank] + flow)
    return new, slow * water + flow


def hymod_run(days=731, **parameters):
    """The last stores (5, 1), and the discharge from 2013 on, with no observations."""
    rain, pet, _, litres = catchment()
    stores, flows = np.zeros((5, 1)), np.empty(days)
    for day in range(days):
        stores, (flows[day],) = hymod_day(stores, rain[day], pet[day], **parameters)
    return stores, litres * flows[366:]


def hymod_enkf(seed, members=50):
    """The one-day forecasts of an EnKF with perturbed observations."""
    rain, pet, observed, litres = catchment()
    rng, upper = np.random.default_rng(seed), np.array([[177.27]] + [[np.inf]] * 4)
    stores, forecasts = hymod_run(366)[0] + np.array([[20.0]] + [[0.2]] * 4) * rng.normal(size=(5, members)), []
    for day, value in enumerate(observed, 366):
        own_rain = rain[day] * rng.lognormal(-0.5, 1.0, members)
        stores, flow = hymod_day(stores.clip(0, upper), own_rain, pet[day])
        stores, flow, std = stores.clip(0, upper), litres * flow, 0.1 * value
        covariance = np.cov(stores, flow)[-1]
        gain = covariance[:-1] / (covariance[-1] + std**2)
        stores = stores + np.outer(gain, value + std * rng.normal(size=members) - flow)
        forecasts.append(flow.mean())
    return np.array(forecasts)


def hymod_minimum():
    """SciPy's bounded minimum of the calibration's cost: the parameters, and the cost."""
    names, observed = ("cmax", "bexp", "alpha", "quick"), catchment()[2]
    mean, std = np.array([180, 0.2, 0.5, 0.5]), np.array([50, 0.3, 0.2, 0.2])

    def residuals(values):
        flow = hymod_run(**dict(zip(names, values, strict=True)))[1]
        return np.concatenate([(values - mean) / std, (flow - observed) / 8])

    fit = least_squares(residuals, mean, bounds=([1, 0.1, 0.1, 0.1], [500, 2, 0.99, 0.99]), x_scale=std)
    return dict(zip(names, fit.x, strict=True)), fit.cost


def fair_posterior(observed, points=15):
    """The means and stds of log feedback and log capacity, by quadrature. FaIR runs the grid as its own configs."""
    from fair import FAIR
    from fair.io import read_properties

    def moments(centre, width, points):
        axes = np.linspace(centre - width, centre + width, points).T
        logs = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
        model = FAIR(ghg_method="myhre1998")
        model.define_time(0, 60, 1)
        model.define_scenarios([0])
        model.define_configs(list(range(len(logs))))
        species, properties = read_properties(species=["CO2"])
        model.define_species(species, {"CO2": properties["CO2"] | {"input_mode": "concentration"}})
        model.allocate()
        for name in ("baseline_concentration", "forcing_reference_concentration"):
            model.species_configs[name][:] = 278.3
        model.concentration[:] = 278.3 * 1.01 ** np.arange(61).reshape(-1, 1, 1, 1)
        model.climate_configs["ocean_heat_transfer"][:] = [[value, 1.6, 0.9] for value in np.exp(logs[:, 0])]
        model.climate_configs["ocean_heat_capacity"][:] = [[value, 15, 80] for value in np.exp(logs[:, 1])]
        model.climate_configs["deep_ocean_efficacy"][:] = 1.1
        for field in (model.forcing, model.temperature, model.cumulative_emissions, model.airborne_emissions):
            field[0] = 0
        model.run(progress=False)
        surface = model.temperature.values[:, 0, :, 0].T
        misfits = ((surface[:, 1:] + surface[:, :-1]) / 2 - observed) / 0.1
        cost = (np.sum(misfits**2, axis=1) + np.sum(((logs - np.log([1.2, 8])) / [0.4, 0.5]) ** 2, axis=1)) / 2
        weights = np.exp(cost.min() - cost)
        mean = np.average(logs, axis=0, weights=weights)
        return mean, np.sqrt(np.average((logs - mean) ** 2, axis=0, weights=weights))

    mean, std = moments(np.log([1.2, 8]), np.array([0.8, 1.5]), points)
    return moments(mean, 5 * std, points)


def gaspari_cohn(distance, radius):
    r = np.maximum(2 * distance / radius, 1e-12)
    near = 1 - 5 / 3 * r**2 + 5 / 8 * r**3 + r**4 / 2 - r**5 / 4
    far = 4 - 5 * r + 5 / 3 * r**2 + 5 / 8 * r**3 - r**4 / 2 + r**5 / 12 - 2 / (3 * r)
    return np.where(r <= 1, near, np.where(r < 2, far, 0)).clip(0)


def letkf(members, lon, lat, index, values, std, radius):
    """Hunt's LETKF, column by column, for `members` (N, lon, lat, z). `index` counts all cells, land too."""
    count, wet = len(members), ~np.isnan(members[0])
    index, values = index[wet.flat[index]], values[wet.flat[index]]
    seen = members.reshape(count, -1)[:, index]
    lon, lat = np.radians(np.meshgrid(lon, lat, indexing="ij"))
    at = np.unravel_index(index, wet.shape)[:2]
    anomalies, innovation, analysis = (seen - seen.mean(0)) / std, (values - seen.mean(0)) / std, members.copy()
    for i, j in np.argwhere(wet.any(-1)):
        across = np.cos(lat[at]) * np.cos(lat[i, j]) * np.sin((lon[at] - lon[i, j]) / 2) ** 2
        distance = 2 * 6371 * np.arcsin(np.sqrt(np.sin((lat[at] - lat[i, j]) / 2) ** 2 + across))
        tapered = anomalies * gaspari_cohn(distance, radius)
        roots, vectors = np.linalg.eigh((count - 1) * np.eye(count) + tapered @ anomalies.T)
        weights = (vectors / roots) @ vectors.T @ tapered @ innovation
        transform = (vectors * np.sqrt((count - 1) / roots)) @ vectors.T + weights
        column = members[:, i, j]
        analysis[:, i, j] = column.mean(0) + transform @ (column - column.mean(0))
    return analysis


def veros_letkf(members, restart, lon, lat, index, values, steps, std=0.1, radius=1500.0):
    """The last members and their Veros variables, for `values` (K, m) that lie `steps` apart.

    Each member lives in a Veros of its own, which is never saved or loaded after the common `restart`.
    """
    with warnings.catch_warnings():
        from veros import veros_routine
        from veros.core.numerics import calc_initial_conditions
        from veros.setups.acc import ACCSetup

    class Quiet(ACCSetup):
        @veros_routine
        def set_diagnostics(self, state):
            state.diagnostics.clear()

    models = [Quiet() for _ in members]
    for model in models:
        model.setup()
        with model.state.variables.unlock():
            model.state.variables.update({name: np.copy(own) for name, own in restart.items()})
    members = letkf(members, lon, lat, index, values[0], std, radius)
    for observed in values[1:]:
        for model, member in zip(models, members, strict=True):
            variables, wet = model.state.variables, ~np.isnan(member)
            temp = variables.temp.copy()
            temp[2:-2, 2:-2, :, int(variables.tau)][wet] = member[wet]
            with variables.unlock():
                variables.temp = temp
            calc_initial_conditions(model.state)
            for _ in range(steps):
                model.step(model.state)
            member[wet] = variables.temp[2:-2, 2:-2, :, variables.tau][wet]
        members = letkf(members, lon, lat, index, observed, std, radius)
    return members, [model.state.variables for model in models]
