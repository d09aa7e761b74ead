"""What can be told only once a run has ended. Each function gives sentences, mostly none."""

from collections.abc import Sequence

import numpy as np

from assim.localization.places import vertical_measure
from assim.observations.flags import Flag
from assim.problem.assembly import Assembled
from assim.state.units import conversion
from assim.support.arrays import Array

_LARGE_SHIFT = 0.1  # of the interval
# Of the observations' errors: the root mean square, and the largest, of what moving them may change unremarked.
_HARMLESS = 0.25, 1.0
_OTHER_UNIT = 100.0  # Fields that state no unit are taken to differ in it if their spreads are this far apart.


def of_moved_rows(problem: Assembled, at_own_time: Array | None, beside: Array | None) -> tuple[list[str], list[str]]:
    """Warnings and notes, from each row's analysis at its nearest time and at the time on its other side."""
    rows, times = problem.rows, problem.system.times
    if not (moved := np.flatnonzero(rows.shifts)).size:
        return [], []
    shifts = rows.shifts[moved]
    parts = np.abs(shifts) / times.lengths[rows.time_index[moved] - (shifts < 0)]
    text = (
        f"Rows between two times were compared at the nearest one: {len(moved)}, moved by up to "
        f"{times.duration(np.abs(shifts).max())}."
    )
    if at_own_time is not None and beside is not None:
        changes = np.nan_to_num(parts * np.abs(beside - at_own_time)[moved] / rows.std[moved])
        if np.sqrt(np.mean(changes**2)) > _HARMLESS[0] or changes.max() > _HARMLESS[1]:
            effect = f"In that time the estimate changes by up to {changes.max():.2g} times their error"
            return [f"{text} {effect}, which biases it. Add their times to the problem's, or leave times out."], []
    return [], [text] if parts.max() > _LARGE_SHIFT else []


def of_mixed_units(problem: Assembled, scores: list[str]) -> list[str]:
    """`scores` are the names of the result's overall figures."""
    fields, notes = problem.fields.fields, []
    units = {name: str(field.attrs.get("units", "")).strip() for name, field in fields.items()}
    spreads = [size for field in fields.values() if (size := problem.system.error_scale[field.span].max())]
    far_apart = not any(units.values()) and len(spreads) > 1 and max(spreads) > _OTHER_UNIT * min(spreads)
    if (summed := [name for name in ("rmse", "spread") if name in scores]) and (_differ(units) or far_apart):
        listed = ", ".join(f"'{name}' in {unit}" if unit else f"'{name}'" for name, unit in units.items())
        notes.append(
            f"The figures for {' and '.join(summed)} add up fields of different {'sizes' if far_apart else 'units'} "
            f"({listed}). assim.diagnose gives each field's own."
        )
    withheld = problem.rows.source.table[problem.rows.flags == Flag.WITHHELD]
    if "variable" in withheld and _differ({name: units.get(name, "") for name in withheld["variable"].unique()}):
        notes.append("withheld_rmse adds up variables of different units. assim.diagnose gives each one's own.")
    return notes


def _differ(units: dict[str, str]) -> bool:
    """An offset, as between K and degC, leaves errors as they are."""
    first, *others = set(units.values()) or {""}
    return any(not (first and unit) or (conversion(unit, first) or (0.0,))[0] != 1 for unit in others)


def of_failures(failures: Sequence[tuple[int, int, str, str]]) -> list[str]:
    first = failures[0][3].partition("\n")[0].rstrip(".")
    return [
        f"Runs of the model that failed, and were done without: {len(failures)} (see failures). The first: {first}."
    ]


def of_vertical_radius(problem: Assembled, radii: tuple[float, float | None] | None) -> list[str]:
    """Levels that vary from column to column can be measured in several ways."""
    system = problem.system
    if not radii or radii[1] is None or not system.layout.level_recipes:
        return []
    if measure := vertical_measure(system.layout, system.measure, radii[1]):
        return [
            f"vertical_radius is a distance in {measure.quantity}" + (f", in {measure.unit}." if measure.unit else ".")
        ]
    return ["vertical_radius is a distance in the levels' own coordinate, or in their number if they have none."]
