"""Choosing a kernel machine's settings from the series itself."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from assim.engine.base import Engine
from assim.errors import InputError
from assim.series.fitting import Machine
from assim.support.arrays import Array
from assim.support.random import Stream

_ENOUGH_TESTS = 20_000  # A long series needs no more folds than give this many.
_MAD_TO_STD = 1.4826
_CAUCHY_SCALE = 2.385  # the counterpart of Huber's threshold


def noise_level(times: Array, values: Array, robustly: bool) -> float:
    """The noise's std, from how far each value lies off the line through its neighbours (Gasser and others, 1986).

    If that line is a y[i-1] + (1 - a) y[i+1] at time i, the miss has the variance std^2 (a^2 + (1 - a)^2 + 1).
    """
    order = np.argsort(times, kind="stable")
    times, values = times[order], values[order]
    spans = times[2:] - times[:-2]
    left = np.divide(times[2:] - times[1:-1], spans, np.full(len(spans), 0.5), where=spans > 0)
    misses = (left * values[:-2] + (1 - left) * values[2:] - values[1:-1]) / np.sqrt(left**2 + (1 - left) ** 2 + 1)
    if not len(misses):
        raise InputError("The noise can't be estimated from fewer than 3 values. Give std.")
    least = 1e-12 * np.abs(values).max() or 1e-12  # for a series with no noise
    typical = _MAD_TO_STD * np.median(np.abs(misses))
    # Coarsely rounded values have a median miss of zero.
    return float(typical if robustly and typical > least else max(np.sqrt(np.mean(misses**2)), least))


def default_lengths(times: Array) -> list[float]:
    return (np.ptp(times) * 4.0 ** -np.arange(4)).tolist()


def default_variances(machine: Machine, times: Array) -> list[float]:
    """Those that average over about half a step, and so on up to the whole series."""
    span, spacing = np.ptp(times), np.ptp(times) / (len(times) - 1)
    shortest = np.median(np.diff(np.unique(times))) / 4
    widths = shortest * 2 ** np.arange(0, math.log2(2 * span / shortest), 1 / machine.order)[::-1]
    intensities = machine.std**2 * spacing / widths ** (2 * machine.order)
    return (intensities / replace(machine, variance=1.0).intensity).tolist()


def _score(machine: Machine, series: tuple[Array, Array, Array], folds: int) -> float:
    """The mean loss in predicting each fold from the others. An outlier's hardly depends on the prediction."""
    times, values, fold_of = series
    misses = []
    for fold in range(folds):
        held = fold_of == fold
        fitted = machine.fit(times, np.where(held, np.nan, values))
        if not fitted.minimum.converged:
            return math.nan
        misses.append((fitted.predict(times[held]) - values[held]) / machine.std)
    squares = np.concatenate(misses) ** 2
    return float(np.mean(squares if machine.loss == "l2" else _CAUCHY_SCALE**2 * np.log1p(squares / _CAUCHY_SCALE**2)))


def cross_validate(
    machines: list[Machine], times: Array, values: Array, folds: int, stream: Stream, engine: Engine
) -> pd.DataFrame:
    """A row for each machine. `values` have no NaN."""
    folds = min(folds, len(times))
    fold_of = stream.generator().permutation(len(times)) % folds
    if min(len(np.unique(times[fold_of != fold])) for fold in range(folds)) < max(machines[0].order, 2):
        raise InputError(f"{len(np.unique(times))} times are too few to choose the smoothness. Give the variance.")
    series, used = engine.share((times, values, fold_of)), min(folds, math.ceil(_ENOUGH_TESTS * folds / len(times)))
    tasks = [
        engine.submit(_score, machine, series, used, lane=number % engine.lanes)
        for number, machine in enumerate(machines)
    ]
    columns = ["variance"]
    if machines[0].kernel == "matern":
        columns.append("length")
    if machines[0].loss == "vapnik":
        columns.append("epsilon")
    table = pd.DataFrame({name: [getattr(machine, name) for machine in machines] for name in columns})
    return table.assign(score=engine.fetch(tasks))
