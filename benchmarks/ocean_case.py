"""An ocean-like ensemble in files, with its truth and observations.

Temperature and salinity on levels, and sea level, in uncompressed float32 NetCDF-4. About a third is land. The rows are
40% surface temperatures, 20% sea levels along tracks, and 40% profiles.
"""

import netCDF4
import numpy as np
import pandas as pd
from scipy import fft, ndimage

FILL = np.float32(-1e20)


class Ocean:
    def __init__(self, columns, rows, levels, radius):
        self.rng, self.radius = np.random.default_rng(0), radius
        self.lon, self.lat = (np.arange(columns) + 0.5) * 360 / columns, -90 + (np.arange(rows) + 0.5) * 180 / rows
        self.depth = np.round(5 + 1995 * np.linspace(0, 1, levels) ** 2)
        floor = self.smooth(1, 15)[0]
        coast, deep = np.quantile(floor, [0.25, 0.33])
        self.wet_levels = np.clip(np.ceil((floor - coast) / (deep - coast) * levels), 0, levels).astype("i4")
        self.wet_levels[np.abs(self.lat) > 80] = 0
        self.wet = np.arange(levels)[:, None, None] < self.wet_levels

    def smooth(self, count, degrees):
        shape = rows, columns = len(self.lat), len(self.lon)
        waves = fft.fftfreq(rows, 180 / rows)[:, None] ** 2 + fft.rfftfreq(columns, 360 / columns) ** 2
        damping = np.exp(-waves * (np.pi * degrees) ** 2).astype("f4")
        fields = fft.irfft2(fft.rfft2(self.rng.standard_normal((count, *shape), "f4")) * damping, shape)
        return fields / fields.std()

    def state(self):
        modes = np.exp(-((np.linspace(0, 3, len(self.depth))[:, None] - np.arange(4)) ** 2)).astype("f4")
        modes /= np.linalg.norm(modes, axis=1)[:, None]
        size = (0.2 + 0.5 * np.exp(-self.depth / 500)).astype("f4")[:, None, None]
        mean = 2 + 26 * np.cos(np.radians(self.lat))[:, None] ** 2 * np.exp(-self.depth / 600)[:, None, None]
        patterns = self.smooth(9, self.radius / 111 / 3)
        warm, salty = np.tensordot(modes, patterns[:4], 1), np.tensordot(modes, patterns[4:8], 1)
        return {
            "temp": mean.astype("f4") + size * warm,
            "salt": 35 + 0.2 * size * (0.6 * warm + 0.8 * salty),
            "eta": 0.08 * (0.8 * warm[len(self.depth) // 3] + 0.6 * patterns[8]),
        }

    def write_member(self, path):
        axes = {"depth": (self.depth, "m"), "lat": (self.lat, "degrees_north"), "lon": (self.lon, "degrees_east")}
        with netCDF4.Dataset(path, "w") as file:
            for name, (values, units) in axes.items():
                file.createDimension(name, len(values))
                file.createVariable(name, "f8", (name,))[:] = values
                file[name].units = units
            file["depth"].positive = "down"
            for name, values in self.state().items():
                field = file.createVariable(name, "f4", list(axes)[-values.ndim :], fill_value=FILL)
                field[:] = np.where(self.wet if values.ndim == 3 else self.wet[0], values, FILL)

    def _places(self, lon, lat):
        return (lat + 90) * len(self.lat) / 180 - 0.5, lon * len(self.lon) / 360 - 0.5

    def in_deep_water(self, lon, lat, count):
        lon, lat = (values.astype("f4").astype("f8") for values in (lon, lat))
        row, column = np.floor(self._places(lon, lat)).astype(int)
        row = np.clip(row, 0, len(self.lat) - 2)
        corners = [self.wet_levels[row + up, (column + right) % len(self.lon)] for up in (0, 1) for right in (0, 1)]
        deep = np.min(corners, axis=0) == len(self.depth)
        return lon[deep][:count], lat[deep][:count]

    def scattered(self, count):
        lon = self.rng.uniform(0, 360, 3 * count)
        return self.in_deep_water(lon, np.degrees(np.arcsin(self.rng.uniform(-0.97, 0.97, 3 * count))), count)

    def tracks(self, count):
        turns, tilt = np.linspace(0, 2 * np.pi * 40, int(1.7 * count)), np.radians(66)
        lon = np.degrees(np.arctan2(np.cos(tilt) * np.sin(turns), np.cos(turns))) - np.degrees(turns) / 12.7
        return self.in_deep_water(lon % 360, np.degrees(np.arcsin(np.sin(tilt) * np.sin(turns))), count)

    def observations(self, truth, count):
        fifth, tables = count // 5, []
        casts = [np.repeat(values, 20) for values in self.scattered(fifth // 20)]
        casts.append(np.tile(np.round(np.geomspace(8, 1900, 20)), fifth // 20))
        kinds = [("temp", *self.scattered(2 * fifth), self.depth[0], 0.5), ("eta", *self.tracks(fifth), np.nan, 0.04)]
        for name, lon, lat, depth, std in [*kinds, ("temp", *casts, 0.4), ("salt", *casts, 0.1)]:
            level = np.interp(np.broadcast_to(depth, lon.shape), self.depth, np.arange(len(self.depth)))
            places = [level, *self._places(lon, lat)][-truth[name].ndim :]
            values = ndimage.map_coordinates(truth[name], places, order=1, mode="grid-wrap")
            values = (values + std * self.rng.standard_normal(len(lon))).astype("f4")
            tables.append(
                pd.DataFrame({"variable": name, "lon": lon, "lat": lat, "depth": depth, "value": values, "std": std})
            )
        return pd.concat(tables)


def write(folder, columns, rows, levels, observations, radius, members=40):
    ocean = Ocean(columns, rows, levels, radius)
    (folder / "ens").mkdir(parents=True, exist_ok=True)
    for number in range(1, members + 1):
        ocean.write_member(folder / "ens" / f"mem{number:03}.nc")
    np.savez(folder / "truth.npz", **(truth := ocean.state()))
    ocean.observations(truth, observations).to_csv(folder / "obs.csv", index=False, float_format="%.8g")
