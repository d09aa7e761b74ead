"""The [observations] table: a user's file, or the network of a twin experiment."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from assim.coupling.model import Model
from assim.coupling.user_function import UserFunction
from assim.errors import InputError
from assim.experiment.sections import ObservationsSection, required
from assim.experiment.user_code import called, load_function
from assim.models.built_in import BuiltIn
from assim.observations.table import Observations
from assim.readers.observations import relative_errors, table_for
from assim.readers.options import ReadOptions
from assim.readers.table import withheld_rows
from assim.state.layout import Layout
from assim.support.arrays import Array
from assim.support.random import Stream


def _scaled_power(states: Array, scale: float, power: int, layout: Layout) -> Array:
    return scale * layout.flatten(states, "The state", ("member",)) ** power


def _operator(section: ObservationsSection, layout: Layout | None) -> dict[str, Any]:
    """The arguments of `Observations` that say what is observed."""
    if section.operator is not None:
        jacobian = load_function(section.jacobian, "observations.jacobian") if section.jacobian else None
        return {
            "operator": load_function(section.operator, "observations.operator"),
            "jacobian": jacobian,
            "takes": section.takes,
        }
    if layout is None:
        if section.power != 1 or section.scale != 1:
            raise InputError("A calibration's model gives the predictions itself, so its rows take no scale or power.")
        return {}
    if section.power != 1:
        function = partial(_scaled_power, scale=section.scale, power=section.power, layout=layout)
        return {"operator": function, "takes": "ensemble"}
    return {} if section.scale == 1 else {"operator": section.scale * sparse.eye_array(layout.size)}


def from_file(section: ObservationsSection, layout: Layout | None, calendar: str | None) -> Observations:
    """Or from the function that gives the table. A calibration has no `layout`."""
    if section.function:
        label, source = "observations.function", called(section.function, "observations.function")
    else:
        source = Path(required(section.file, "observations.file", "a file of observations, unless there is a [truth]"))
        label = str(source)
    if isinstance(source, Observations):
        if others := section.model_fields_set - {"function"}:
            raise InputError(f"{label} returns whole Observations, so observations.{min(others)} would have no effect.")
        return source
    stated = section.model_dump(include=set(ReadOptions.model_fields), exclude_none=True)
    options = ReadOptions.from_table({"calendar": calendar} | stated, "observations")
    table = table_for(layout, source, options, section.names, section.std, section.variance, bool(section.relative_std))
    relative = relative_errors(table, layout, section.names, section.relative_std or None)
    if section.withhold_file is not None:
        table["withheld"] = withheld_rows(table, Path(section.withhold_file), options) | table.get("withheld", False)
    averaging = section.model_dump(include={"super_observations", "super_correlation"})
    try:
        return Observations(
            table,
            relative_std=relative,
            names=section.names,
            max_qc=section.max_qc,
            keep_poor=section.keep_poor,
            **averaging,
            **_operator(section, layout),
        )
    except InputError as error:
        raise InputError(f"{label}: {error}") from None


def twin_network(
    section: ObservationsSection, model: Model, layout: Layout, state: Array, times: Array, stream: Stream
) -> Observations:
    """What a twin observes, with values that only hold the place. Relative errors need them to be 1."""
    if section.file is not None or section.function is not None or section.withhold_file is not None:
        raise InputError("An experiment with a [truth] makes its own observations, so it takes no observations.file.")
    if section.super_observations or section.super_correlation:
        raise InputError("A twin observes each cell once, so it takes no observations.super_observations.")
    error = section.model_dump(include={"std", "variance", "relative_std"}, exclude_none=True)
    if by_variable := [name for name, given in error.items() if isinstance(given, dict)]:
        raise InputError(f"A twin's observations have one error, so observations.{by_variable[0]} must be a number.")
    observed = times[:: section.every]
    if section.network:
        if not isinstance(model, BuiltIn):
            raise InputError('observations.network is "model", but this model has no network of its own.')
        network = model.own_network(observed, error, stream.at("network").generator())
        return network.with_values(np.ones(len(network)))
    required(error or None, "observations.std", "the error of the twin's observations")
    options, count = _operator(section, layout), layout.size
    if section.operator is not None:
        function = UserFunction(options["operator"], section.takes, ("t",), "observation operator of a twin")
        try:
            count = function(state[None], layout, {"t": times[0]}, lambda output, many: np.asarray(output)).size
        except Exception as error:
            raise InputError(f"observations.operator fails on the first state: {error.__cause__ or error}") from error
    index = np.arange(0, count, section.stride) if section.index is None else np.array(section.index)
    values = np.ones((len(observed), len(index)))
    network = Observations.from_array(observed, values, index=index, **error, **options)
    if section.power != 1 and (field := layout.only_field):  # Localization can't see where a function looks.
        cells = np.unravel_index(np.take(layout.cells, network.table["index"], mode="clip"), field.shape or (1,))
        for dim, place in zip(field.dims, cells, strict=False):
            network.table[dim] = layout.coords[dim].values[place] if dim in layout.coords else place
    return network
