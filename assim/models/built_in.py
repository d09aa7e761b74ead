"""What the models with a grid of their own have in common."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from assim.coupling.model import Model, Propagator, Roles, require_estimable
from assim.errors import InputError
from assim.observations.table import Observations
from assim.state.layout import Layout
from assim.state.times import Times
from assim.support.arrays import Array
from assim.support.settings import Settings


class BuiltIn(Settings, Model):
    @abstractmethod
    def initial_state(self) -> xr.Dataset:
        """A state on the model's grid."""

    @abstractmethod
    def propagator(self, layout: Layout, times: Times) -> Propagator:
        """The model for a layout and times that `bind` has checked."""

    def variable_count(self) -> int:
        """The number of variables, without making a state."""
        return 1

    def estimable(self) -> tuple[str, ...]:
        """The settings that may be parameters of a problem."""
        return ()

    def own_network(self, times: Array, error: Mapping[str, Any], rng: np.random.Generator) -> Observations:
        """The observations of the model's published twin experiment, with zeros for the values."""
        raise InputError(f"{type(self).__name__} has no observation network of its own.")

    def bind(self, layout: Layout, times: Times, roles: Roles) -> Propagator:
        name, (own,) = type(self).__name__, self.initial_state().values()
        if layout.size != own.size:
            raise InputError(f"{name} has {own.size} variables, but the background has {layout.size} unmasked values.")
        given = next(iter(layout.fields.values()))
        if set(given.dims) == set(own.dims) and given.dims != own.dims:
            raise InputError(f"{name} needs the dimensions in the order {own.dims}, not {given.dims}.")
        if given.dims == own.dims and own.ndim > 1:
            for dim, size in zip(given.dims, given.shape, strict=True):
                if size != own.sizes[dim] or (dim in layout.coords and not np.allclose(layout.coords[dim], own[dim])):
                    raise InputError(f"The background's '{dim}' differs from that of {name}'s initial_state().")
        if times.dates:
            raise InputError(f"{name} needs times that are numbers, not dates.")
        require_estimable(roles, self.estimable(), name)
        return self.propagator(layout, times)
