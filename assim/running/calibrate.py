"""`assim.calibrate`: fit the parameters of a model that runs from start to end."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import xarray as xr

from assim.coupling.model import Model
from assim.methods.base import Method
from assim.methods.variational.lm_enks import LMEnKS
from assim.observations.table import Observations
from assim.problem.calibration import Calibration, Ranges
from assim.problem.parameters import Parameter
from assim.running.job import CHECKPOINT_SECONDS, FilePath, Job, Options
from assim.running.run import execute, warned
from assim.support.settings import suggesting

if TYPE_CHECKING:
    from distributed import Client


@suggesting
def calibrate(
    forward: Model | Callable[..., Any],
    parameters: Mapping[str, Parameter],
    observations: Observations,
    method: Method | None = None,
    *,
    bounds: Ranges | None = None,
    valid: Ranges | None = None,
    max_failures: float = 0.0,
    seed: int = 0,
    keep_members: bool = False,
    client: "Client | str | None" = None,
    workers: int | None = None,
    cluster: FilePath | None = None,
    output: FilePath | None = None,
    overwrite: bool = False,
    resume: bool = False,
    checkpoint_every: float = CHECKPOINT_SECONDS,
    stop_after: float | None = None,
    progress: bool = False,
) -> xr.DataTree:
    """Estimate `parameters` from their priors and from `observations` of the model's predictions.

    Args:
        forward: `forward(**parameters)` returns the predictions: an array, or a dict of them by the rows' `variable`.
            It also gets `member` and `rng` if it names them. Or an `assim.models.External` program.
        observations: Rows choose a prediction by `index`, or else take them in turn. They need no time.
        method: By default `LMEnKS()`. `ESMDA` suits a rough model, or a posterior that is far from Gaussian.
        bounds: The least and the greatest value of parameters, as in {"fraction": (0, 1)}.
        valid, max_failures: As for `Problem`. An unnamed array of predictions is called "prediction".
        seed, keep_members, client, workers, cluster, output, overwrite, resume, checkpoint_every, stop_after, progress:
            As for `run`.

    Returns:
        The parameters and the predictions in `analysis`, `analysis_spread` and `ensemble`, and the stated `prior`.
    """
    options = Options.among(locals())
    problem = Calibration(
        forward, parameters=parameters, observations=observations, bounds=bounds, valid=valid, max_failures=max_failures
    )
    job = Job(problem.assembled, LMEnKS() if method is None else method, seed, keep_members=keep_members)
    return warned(execute(job, options), depth=2)
