"""Many small ridge regressions, each of one output on a few of the same inputs."""

import numpy as np

from assim.support.arrays import Array

_VALUES_AT_ONCE = 2**19
_RIDGES = 10.0 ** np.arange(-9, 1.6, 0.5)
_TRIED_ROWS = 48


def regress_rows(inputs: Array, sources: Array, outputs: Array, prior: Array, before: Array, ridge: float) -> Array:
    """Coefficients c (r, p), for `outputs` y (r, N) that depend on the `sources` (r, p) among the `inputs` x (n, N).

    With X = x[sources[i]] and D = diag(`prior`), row i minimizes

        |y_i - c_i X|^2 + ridge (c_i - before_i) D^-1 (c_i - before_i)' trace(X' D X) / N

    So with fewer samples than sources, it is the least change of the coefficients `before` that fits them.
    """
    (rows, width), count, std = sources.shape, inputs.shape[1], np.sqrt(prior)
    fitted, height = np.empty((rows, width)), max(1, _VALUES_AT_ONCE // (width * count))
    for part in (slice(start, start + height) for start in range(0, rows, height)):
        local, left = _local_problems(inputs, sources[part], outputs[part], std, before[part])
        gram = local @ local.mT if width <= count else local.mT @ local
        diagonal = np.einsum("ijj->ij", gram)
        diagonal += ridge * diagonal.sum(axis=1, keepdims=True) / count + 1e-300
        change = np.linalg.solve(gram, local @ left) if width <= count else local @ np.linalg.solve(gram, left)
        fitted[part] = before[part] + std * change[..., 0]
    return fitted


def _local_problems(inputs: Array, sources: Array, outputs: Array, std: Array, before: Array) -> tuple[Array, Array]:
    """D^(1/2) X (r, p, N), and what the coefficients `before` leave of y (r, N, 1)."""
    local = inputs[sources]
    left = outputs[:, None] - before[:, None] @ local
    local *= std[:, None]
    return local, left.mT


def best_ridge(inputs: Array, sources: Array, outputs: Array, prior: Array, before: Array) -> float:
    """The one with which some of the rows best predict each sample from the others."""
    tried = np.unique(np.linspace(0, len(sources) - 1, _TRIED_ROWS).astype(int))
    local, left = _local_problems(inputs, sources[tried], outputs[tried], np.sqrt(prior), before[tried])
    values, vectors = np.linalg.eigh(local.mT @ local)
    values = np.maximum(values, 0) / (values.mean(axis=1, keepdims=True) + 1e-300)
    along = vectors.mT @ left

    def error(ridge: float) -> float:
        inverse = 1 / (values + ridge)[..., None]
        return float(np.sum((vectors @ (inverse * along) / (vectors**2 @ inverse)) ** 2))

    return float(min(_RIDGES, key=error))
