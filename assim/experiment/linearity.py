"""Whether finite differences of a model's first step mean anything: its noise, and the steps that are linear."""

from itertools import groupby, pairwise

import numpy as np

from assim.errors import RunError
from assim.experiment.trials import Bench, Finding
from assim.linalg.differences import measure_noise
from assim.support.arrays import Array

_SIZES = 10.0 ** -np.arange(8)  # of the prior's errors
_AGREE = 0.1  # of a slope
_TOO_NOISY = 0.1  # of the spread


def differences(bench: Bench, state: Array, spread: Array, tau: float | None) -> dict[str, Finding]:
    """`spread` (n,) is that of the results. A `tau` of the user's is held against the range."""
    system, scale = bench.system, bench.scale
    if system.bounds:
        lower, upper = system.bounds.vectors(len(scale))
        scale = np.minimum(scale, (upper - lower) / 2)
        state = system.bounds.inside(state, scale)
    own = slice(system.produced)  # Parameters come back as they went in, which would hide all else.
    try:
        base = bench.once(state)[own].astype(float)
    except RunError as error:
        return {"noise": Finding(f"not measured: {error}")}
    units = np.where(spread[own] > 0, spread[own], np.where(base != 0, np.abs(base), 1.0))

    def results(states: Array) -> Array:
        return np.array([bench.once(row)[own] for row in states], float)

    noise = measure_noise(results, state, scale, units)
    parts = bench.field_sizes(np.pad(noise.at(base) / units, (0, len(scale) - len(base))))
    worst = next(name for name, field in system.layout.fields.items() if parts[field.span].max() == parts.max())
    floor = f"{parts.max():.1g} of the spread, in '{worst}'"
    too_noisy = f"The model's rounding or noise is {floor}, so finite differences fail. Have it give more digits."

    direction, slopes = scale * system.stream.at("direction").generator().uniform(0.5, 1, len(scale)), []
    direction[1::2] *= -1
    for size in _SIZES:
        try:
            slopes.append((results((state + size * direction)[None])[0] - base) / (size * units))
        except RunError:
            slopes.append(np.full(len(base), np.nan))
    return {"noise": Finding(floor, too_noisy if parts.max() > _TOO_NOISY else ""), "linear steps": _range(slopes, tau)}


def _range(slopes: list[Array], tau: float | None) -> Finding:
    """The longest run of sizes in which each one's slope agrees with the next one's."""
    if not any(slope.any() for slope in slopes):
        return Finding(
            "none: the first step does not respond",
            "The model's first step does not respond to the prior's errors. See that it uses what it is given.",
        )
    agree = [np.linalg.norm(a - b) < _AGREE * np.linalg.norm(b) for a, b in pairwise(slopes)]
    runs = [list(run) for agreed, run in groupby(range(len(agree)), agree.__getitem__) if agreed]
    if not runs:
        return Finding(
            "none",
            "At no step size are the model's differences linear: it is too rough or too noisy for them. Have it give "
            "more digits or solve more tightly, or use ESMDA or an ensemble filter.",
        )
    run = max(runs, key=len)
    most, least, open_ended = _SIZES[run[0]], _SIZES[run[-1] + 1], run[-1] == len(agree) - 1
    text = f"from {least:g}{' or less' if open_ended else ''} to {most:g} of the prior's errors"
    if tau and tau < least / 3 and not open_ended:
        return Finding(text, f"tau is {tau:g}, but differences are linear only {text}. Raise it, or leave it out.")
    return Finding(text)
