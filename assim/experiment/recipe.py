"""From the tables of an experiment to a Problem."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from assim.covariance.model_error import StatedError
from assim.covariance.stated import Diagonal
from assim.errors import InputError
from assim.experiment import fields, observing, twin
from assim.experiment.models import Setup, build_model
from assim.experiment.sections import (
    BackgroundSection,
    BoundsSection,
    ConstraintSection,
    FieldSection,
    ModelErrorSection,
    ObservationsSection,
    ParameterSection,
    Tables,
    TimeSection,
    TruthSection,
    required,
)
from assim.experiment.user_code import called, load_function
from assim.problem.background import read_background
from assim.problem.calibration import Calibration
from assim.problem.constraints import Constraint
from assim.problem.masked import masked
from assim.problem.problem import Problem
from assim.problem.system import System
from assim.problem.vector import output_fields
from assim.state.fields import chosen
from assim.state.layout import Layout, as_dataset
from assim.state.link import Link
from assim.state.member_files import Stored, as_paths
from assim.state.times import as_times, calendar_of
from assim.support.arrays import Array
from assim.support.limits import require_memory
from assim.support.random import Stream

_TWIN_BYTES = 32  # for each variable and time


@dataclass(frozen=True)
class Recipe:
    """The checked tables. Building the problem may read files and run the model."""

    seed: int
    model: dict[str, Any]
    time: TimeSection
    truth: TruthSection | None
    background: BackgroundSection
    model_error: ModelErrorSection | None
    parameters: dict[str, ParameterSection]
    fields: dict[str, FieldSection]
    bounds: dict[str, BoundsSection]
    constraints: dict[str, ConstraintSection]
    observations: ObservationsSection | None
    calibrate: bool
    max_failures: float

    @classmethod
    def of(cls, tables: Tables) -> "Recipe":
        stateful = ("time", "truth", "background", "model_error", "constraints")
        if tables.calibrate and (given := [name for name in stateful if getattr(tables, name)]):
            raise InputError(f"A calibration runs its model from start to end, so it takes no [{given[0]}].")
        return cls(
            tables.seed,
            tables.model,
            TimeSection.from_table(tables.time, "time"),
            None if tables.truth is None else TruthSection.from_table(tables.truth, "truth"),
            BackgroundSection.from_table(tables.background, "background"),
            None if tables.model_error is None else ModelErrorSection.from_table(tables.model_error, "model_error"),
            {
                name: ParameterSection.from_table(table, f"parameters.{name}")
                for name, table in tables.parameters.items()
            },
            {name: FieldSection.from_table(table, f"fields.{name}") for name, table in tables.fields.items()},
            {name: BoundsSection.from_table(table, f"bounds.{name}") for name, table in tables.bounds.items()},
            {
                name: ConstraintSection.from_table(table, f"constraints.{name}")
                for name, table in tables.constraints.items()
            },
            None
            if tables.observations is None
            else ObservationsSection.from_table(tables.observations, "observations"),
            tables.calibrate,
            tables.max_failures,
        )

    def build(self) -> Problem:
        if self.calibrate:
            return self._calibration()
        prior = self._given_prior()
        times = self.time.values(prior.state["time"].values[()] if prior and Link.of(prior.state) else None)
        setup = build_model(self.model, "model", times)
        prior = prior or self._stated_prior(setup)
        grid = prior.state if prior else setup.state
        arguments: dict[str, Any] = fields.roles(self.fields, grid) | {
            "max_failures": self.max_failures,
            "model": setup.model,
            "times": times,
            "start": self.time.start if times is None else None,
            "background": prior,
            "background_error": self.background.covariance(),
            "model_error": self._model_error(setup),
            "model_error_per": self.model_error and self.model_error.per,
            "parameters": fields.parameters(self.parameters, grid),
            "bounds": {name: (pair.lower, pair.upper) for name, pair in self.bounds.items()},
            "conserve": {name: pair.weights or 1.0 for name, pair in self.bounds.items() if pair.conserve},
            "constraints": [_constraint(section, f"constraints.{name}") for name, section in self.constraints.items()],
            "burn_in": self.time.burn_in,
        }
        if arguments["background_error"] is None and (prior is None or prior.members is None):
            arguments["background_error"] = required(setup.background_error, "background.std", "the prior's error")
        if self.truth is not None:
            return Problem(**arguments | self._twin(self.truth, setup, arguments))
        state = prior.state if prior else required(setup.state, "background.mean", "the prior's values (or a file)")
        dated = as_times(state["time"], "The background's time") if "time" in state.coords else np.zeros(1)
        calendar = calendar_of(dated) if times is None else None
        arguments["background"] = prior or state
        if self.observations is None:
            required(times, "observations.file", "a file of observations, unless time.cycles sets a run with none")
            return Problem(**arguments)
        observable = Layout(state.merge(output_fields(arguments["outputs"], state), compat="override"))
        return Problem(**arguments, observations=observing.from_file(self.observations, observable, calendar))

    def _calibration(self) -> Problem:
        for name, section in self.fields.items():
            if section.role or section.transform:
                raise InputError(f"In a calibration, [fields.{name}] takes only valid_min and valid_max.")
        if any(pair.conserve for pair in self.bounds.values()):
            raise InputError("A calibration conserves nothing.")
        observed = required(self.observations, "observations.file", "the observations to fit")
        return Calibration(
            build_model(self.model, "model", None, calibration=True).model,
            parameters=fields.parameters(self.parameters, None),
            observations=observing.from_file(observed, None, None),
            bounds={name: (pair.lower, pair.upper) for name, pair in self.bounds.items()},
            valid=fields.valid_ranges(self.fields),
            max_failures=self.max_failures,
        )

    def _given_prior(self) -> Stored | None:
        section = self.background
        source = called(section.function, "background.function") if section.function else None
        source = as_paths(section.file or section.files) if source is None else source
        if section.function and section.variables and isinstance(source, xr.Dataset):
            source = chosen(source, [*section.variables, *fields.carried_names(self.fields)], "background.function")
        if source is None:
            return None
        stored = read_background(source, section.variables, fields.carried_names(self.fields))
        return masked(stored, source, section.mask, section.mask_file)

    def _model_error(self, setup: Setup) -> StatedError:
        section = self.model_error
        if section is None:
            return setup.model_error
        if section.function:
            return load_function(section.function, "model_error.function")
        return required(
            section.covariance() or (setup.model_error if section.per else None),
            "model_error.std",
            "the error added in each cycle",
        )

    def _stated_prior(self, setup: Setup) -> Stored | None:
        section = self.background
        if section.mean == "model" and setup.state is None:
            raise InputError('background.mean is "model", but this model has no state of its own. Give numbers.')
        if section.mean == "model" and setup.state is not None:
            return Stored(setup.state, None)
        return None if section.mean is None else Stored(_filled(setup.state, section.mean, "background.mean"), None)

    def _twin(self, section: TruthSection, setup: Setup, arguments: dict[str, Any]) -> dict[str, Any]:
        times = required(arguments["times"], "time.cycles", "the length of the twin experiment")
        observed = required(self.observations, "observations.std", "the error of the twin's observations")
        stream, prior = Stream(self.seed).at("twin"), arguments["background"]
        true_setup = build_model(self.model | section.model, "truth.model", times) if section.model else setup
        start = true_setup.state
        if start is None and prior is not None:
            members = prior.members
            start = prior.state if members is None else Layout(prior.state).to_dataset(np.mean(members, axis=0))
        if section.initial is not None:
            start = _filled(start, section.initial, "truth.initial")
        first_state: xr.Dataset = required(start, "truth.initial", "the true first state")
        layout = Layout(first_state)
        require_memory(
            _TWIN_BYTES * len(times) * layout.size,
            "The twin's truth and observations",
            "Use fewer cycles or variables.",
        )
        first = layout.flatten(start, "The truth")
        network = observing.twin_network(observed, true_setup.model, layout, first, times, stream)
        nature = Problem(
            model=true_setup.model,
            times=times,
            background=Stored(first_state, None, prior.carried, prior.memories[:1]) if prior else start,
            **{name: arguments[name] for name in ("outputs", "transforms")},
            background_error=arguments["background_error"] or Diagonal(std=1.0),
            model_error=arguments["model_error"],
            model_error_per=arguments["model_error"] and arguments["model_error_per"],
            observations=network,
        ).assembled.system
        truth = twin.simulate_truth(nature.drawing(stream.at("model")), section, stream)
        if prior is None:
            prior = _fields_of(nature, truth[0] + twin.draw(nature.background_error, stream.at("background")))
        observations = twin.observe_truth(network, nature, truth, section, stream)
        return {"background": prior, "observations": observations, "truth": _fields_of(nature, truth, ("time",))}


def _fields_of(nature: System, states: Array, lead: tuple[str, ...] = ()) -> xr.Dataset:
    return nature.layout.to_dataset(nature.transforms.to_model(states) if nature.transforms else states, lead)


def _constraint(section: ConstraintSection, table: str) -> Constraint:
    settings: dict[str, Any] = {
        name: load_function(value, f"{table}.{name}") if name != "takes" and isinstance(value, str) else value
        for name, value in section
    }
    return Constraint(**settings)


def _filled(template: xr.Dataset | None, values: Any, key: str) -> xr.Dataset:
    """The model's own grid with `values` on it, or a plain vector if it has none."""
    if template is None:
        return as_dataset(values, key)
    layout = Layout(template)
    flat = np.full(layout.size, values) if np.ndim(values) == 0 else layout.flatten(values, key)
    return layout.to_dataset(flat)
