"""Twin experiments for 4DVAR whose models count their steps, and minima that are found without assim."""

import numpy as np
import xarray as xr
from scipy.optimize import minimize

import assim


class Counted:
    def __init__(self, function):
        self.function, self.steps = function, 0

    def __call__(self, states):
        self.steps += len(states)
        return self.function(states)


def runge_kutta(slope, x, dt):
    """The next state, and the four at which the slope was taken."""
    points, total = [x], 0
    for weight, ahead in zip((1, 2, 2, 1), (0.5, 0.5, 1, 0), strict=True):
        rate = slope(points[-1])
        total = total + weight * rate
        points.append(x + ahead * dt * rate)
    return x + dt / 6 * total, points[:4]


class Ring:
    """Lorenz 96 with `substeps` of 0.05 an interval. Every second site is always observed, to 0.5."""

    def __init__(self, size=400, times=7, weak=True, seed=0, substeps=1):
        rng = np.random.default_rng(seed)
        self.shape, self.substeps, self.stds = (times, size), substeps, np.r_[1.0, np.full(times - 1, 0.1 * weak)]
        start = 8 + rng.normal(size=size)
        for _ in range(300):
            start = runge_kutta(self.slope, start, 0.05)[0]
        self.true_errors = rng.normal(size=self.shape) * (self.stds > 0)[:, None]
        self.background = start - self.true_errors[0]
        self.truth = self.path(self.true_errors)
        self.values = self.truth[:, ::2] + 0.5 * rng.normal(size=(times, size // 2))
        self.model = Counted(self.step)

    @staticmethod
    def slope(x):
        return np.roll(x, 1, -1) * (np.roll(x, -1, -1) - np.roll(x, 2, -1)) + 8 - x

    def step(self, x):
        for _ in range(self.substeps):
            x = runge_kutta(self.slope, x, 0.05)[0]
        return x

    def tangent(self, direction, state):
        return self.step(state + 1e-30j * direction).imag * 1e30

    def adjoint(self, direction, state):
        def back(x, pull):
            carried = np.roll(x, 1, -1) * pull
            sheared = (np.roll(x, -1, -1) - np.roll(x, 2, -1)) * pull
            return np.roll(sheared, -1, -1) + np.roll(carried, 1, -1) - np.roll(carried, -2, -1) - pull

        stages = []
        for _ in range(self.substeps):
            state, points = runge_kutta(self.slope, state, 0.05)
            stages.append(points)
        for points in reversed(stages):
            total, later = direction, 0
            for point, weight, ahead in zip(points[::-1], (1, 2, 2, 1), (0, 1, 0.5, 0.5), strict=True):
                later = back(point, 0.05 * (weight / 6 * direction + ahead * later))
                total = total + later
            direction = total
        return direction

    def path(self, errors):
        states = [self.background + errors[0]]
        for std, error in zip(self.stds[1:], errors[1:], strict=True):
            states.append(self.step(states[-1]) + std * error)
        return np.array(states)

    def _cost(self, flat):
        errors = flat.reshape(self.shape)
        states, pull, gradient = self.path(errors), np.zeros(self.shape[1]), errors.copy()
        misfits = 2 * (states[:, ::2] - self.values)
        for k in reversed(range(len(states))):
            pull[::2] += 2 * misfits[k]
            gradient[k] += self.stds[k] * pull
            pull = self.adjoint(pull, states[k - 1]) if k else pull
        return (flat @ flat + np.sum(misfits**2)) / 2, gradient.ravel()

    def minimum(self, near=None):
        """The cost and the states that L-BFGS reaches from the truth, or from `near` these states."""
        errors = self.true_errors
        if near is not None:
            gaps = near - np.vstack([self.background, self.step(near[:-1])])
            errors = gaps / np.where(self.stds > 0, self.stds, np.inf)[:, None]
        found = minimize(
            self._cost, errors.ravel(), jac=True, method="L-BFGS-B", options={"maxiter": 800, "ftol": 1e-11}
        )
        return found.fun, self.path(found.x.reshape(self.shape))

    @property
    def runs(self):
        return self.model.steps / (self.shape[0] - 1)

    def problem(self, **changes):
        times, size = self.shape
        sites = xr.DataArray(np.arange(size), dims="site", attrs={"period": size})
        rows = assim.Observations.from_array(range(times), self.values, index=np.arange(0, size, 2), std=0.5)
        stated = {
            "model": assim.models.Function(self.model, takes="ensemble"),
            "background": xr.DataArray(self.background, {"site": sites}, name="x"),
            "background_error": assim.Diagonal(std=1.0),
            "model_error": assim.Diagonal(std=0.1) if self.stds[-1] else None,
            "observations": rows,
        }
        return assim.Problem(**stated | changes)


class ShallowWater:
    """Height and two velocities on a periodic C grid. Gravity waves cross `crossing` cells in an interval."""

    def __init__(self, side=16, times=7, seed=0, crossing=0.5):
        rng = np.random.default_rng(seed)
        self.side, self.times, self.crossing, self.model = side, times, crossing, Counted(self.step)
        y, x = 2 * np.pi / side * np.mgrid[:side, :side]
        flow = np.array(
            [1 + 0.1 * np.sin(x) * np.cos(y), 0.2 + 0.2 * np.sin(x) * np.sin(y), 0.2 * np.cos(x) * np.cos(y)]
        )
        self.background, self.values, self.seen = flow, np.zeros((times, 1)), [0]
        root = self.problem().assembled.system.background_error
        truth = [flow.ravel() + root.colour(rng.normal(size=root.rank))]
        for _ in range(times - 1):
            truth.append(self.step(truth[-1][None])[0] + 0.002 * rng.normal(size=flow.size))
        self.truth, self.seen = np.array(truth), np.sort(rng.choice(side**2, side**2 // 2, replace=False))
        self.values = self.truth[:, self.seen] + 0.01 * rng.normal(size=(times, len(self.seen)))

    @staticmethod
    def slope(fields):
        h, u, v = np.moveaxis(fields, 1, 0)

        def at(field, north=0, east=0):
            return np.roll(field, (-north, -east), (-2, -1))

        def carried(field, east, north):
            return (east * (at(field, 0, 1) - at(field, 0, -1)) + north * (at(field, 1) - at(field, -1))) / 2

        across, along = u * (h + at(h, 0, 1)) / 2, v * (h + at(h, 1)) / 2
        v_at_u = (v + at(v, 0, 1) + at(v, -1) + at(v, -1, 1)) / 4
        u_at_v = (u + at(u, 1) + at(u, 0, -1) + at(u, 1, -1)) / 4
        rates = [
            at(across, 0, -1) - across + at(along, -1) - along,
            0.2 * v_at_u + h - at(h, 0, 1) - carried(u, u, v_at_u),
            -0.2 * u_at_v + h - at(h, 1) - carried(v, u_at_v, v),
        ]
        return np.stack(rates, axis=1)

    def step(self, states):
        fields, count = states.reshape(-1, 3, self.side, self.side), int(np.ceil(self.crossing / 0.5))
        for _ in range(count):
            fields = runge_kutta(self.slope, fields, self.crossing / count)[0]
        return fields.reshape(states.shape)

    @property
    def runs(self):
        return self.model.steps / (self.times - 1)

    def problem(self):
        axes = {name: (name, np.arange(self.side), {"period": self.side}) for name in "yx"}
        fields = {name: (("y", "x"), own) for name, own in zip("huv", self.background, strict=True)}
        return assim.Problem(
            model=assim.models.Function(self.model, takes="ensemble"),
            background=xr.Dataset(fields, axes),
            background_error=assim.Spatial(std=0.05, length=2.5),
            model_error=assim.Diagonal(std=0.002),
            observations=assim.Observations.from_array(range(self.times), self.values, index=self.seen, std=0.01),
        )
