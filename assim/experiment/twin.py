"""Twin experiments: a simulated truth, and noisy observations of it."""

import numpy as np

from assim.covariance.roots import Root
from assim.errors import InputError, RunError
from assim.experiment.sections import TruthSection
from assim.experiment.user_code import load_function
from assim.observations.table import Observations
from assim.problem.system import System
from assim.support.arrays import Array
from assim.support.random import Stream


def draw(root: Root | None, stream: Stream) -> Array | float:
    return root.colour(stream.normal(range(1), root.rank))[0] if root else 0.0


def _prescribed_truth(nature: System, reference: str) -> Array:
    function = load_function(reference, "truth.function")
    try:
        states = [function(time) for time in nature.times.values]
    except Exception as error:
        raise InputError(f"truth.function raised {type(error).__name__}: {error}") from error
    truth = np.array([nature.layout.flatten_finite(state, "The result of truth.function") for state in states])
    return nature.transforms.from_model(truth) if nature.transforms else truth


def simulate_truth(nature: System, section: TruthSection, stream: Stream) -> Array:
    """The true states (K, n), from `nature`'s background, with its model and model error."""
    if section.function:
        return _prescribed_truth(nature, section.function)
    perturbation = section.covariance()
    root = perturbation.bind(nature.layout, "truth") if perturbation else None
    state = (nature.background + draw(root, stream.at("start")))[None].astype(float)
    if section.spinup and len(nature.times) < 2:
        raise InputError("truth.spinup counts cycles, so time.cycles must be at least 2.")
    truth = np.empty((len(nature.times), nature.layout.size))
    memories = nature.first_memories(range(1))
    try:
        for _cycle in range(section.spinup):
            state, memories, _ = nature.move(state, memories, 1)
        truth[0] = state
        for k in range(1, len(truth)):
            error = section.model_error_scale * draw(nature.error(k), stream.at("model error", k))
            state, memories, _ = nature.move(truth[k - 1 : k], memories, k)
            truth[k] = state[0] + error
    except RunError as error:
        raise RunError(f"While simulating the truth: {error}") from error
    return truth


def observe_truth(
    network: Observations, nature: System, truth: Array, section: TruthSection, stream: Stream
) -> Observations:
    """The `network` that `nature` was built with, holding noisy values of the truth."""
    values = np.full(len(network), np.nan)
    for k, batch in enumerate(nature.batches):
        if batch:
            true = nature.observe(truth[k : k + 1], batch, k)[0]
            noise = section.observation_error_scale * draw(batch.error, stream.at("observations", k))
            if network.relative_std is not None:  # The noise goes by the true value, and the stated error by the noisy.
                noise = noise * np.nan_to_num(network.std_at(true, batch.rows)) / np.sqrt(batch.error.variance())
            if section.outlier_fraction:
                rng, count = stream.at("outliers", k).generator(), len(batch.rows)
                gross = rng.normal(0, section.outlier_std or 0, count)
                noise = np.where(rng.random(count) < section.outlier_fraction, gross, noise)
            values[batch.rows] = true + noise
    return network.with_values(values)
