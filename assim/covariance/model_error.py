"""The model's error covariance Q, for each interval between a problem's times."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from assim.covariance.roots import Part, Root, SumRoot
from assim.covariance.stated import Covariance, Diagonal, bound
from assim.errors import InputError
from assim.state.layout import Layout
from assim.state.times import Times, to_duration
from assim.support.arrays import Array

OneError = Covariance | dict[str, Covariance] | None
StatedError = OneError | Sequence[OneError] | Callable[..., OneError]

# Intervals are clearly uneven from this ratio on. Calendar months stay below it.
UNEVEN = 1.4


@dataclass(frozen=True)
class ModelErrors:
    """The error added on reaching time k has the root `weights[k - 1]` times `roots[choices[k - 1]]`."""

    roots: list[Root]
    choices: Array  # (K - 1,)
    weights: Array  # (K - 1,)
    size: int  # of the state

    @classmethod
    def same(cls, root: Root, weights: Array, size: int) -> "ModelErrors":
        return cls([root], np.zeros(len(weights), np.int32), weights, size)

    def at(self, k: int) -> Root:
        root, weight = self.roots[self.choices[k - 1]], float(self.weights[k - 1])
        return root if weight == 1 else SumRoot([Part(root, weight=weight)], self.size)

    @property
    def constant(self) -> bool:
        return len(self.roots) == 1 and bool((self.weights == 1).all())

    @property
    def invertible(self) -> bool:
        return all(root.invertible for root in self.roots)

    def ranks(self) -> Array:
        """(K - 1,)."""
        return np.array([root.rank for root in self.roots])[self.choices]

    def groups(self) -> Iterator[tuple[Root, Array | slice]]:
        """Each root, with the intervals that share it."""
        if len(self.roots) == 1:
            yield self.roots[0], slice(None)
            return
        for choice in np.unique(self.choices):
            yield self.roots[choice], np.flatnonzero(self.choices == choice)

    def largest_variance(self) -> Array:
        """Each element's (n,), over all intervals."""
        largest = np.zeros(self.size)
        for root, intervals in self.groups():
            largest = np.maximum(largest, root.variance() * self.weights[intervals].max(initial=0.0) ** 2)
        return largest

    def variances(self) -> Array:
        """(K - 1, n)."""
        return np.array([root.variance() for root in self.roots])[self.choices] * self.weights[:, None] ** 2

    def whiten(self, errors: Array, transposed: bool = False) -> Array:
        """Q_k^(-1/2), or its transpose, times each interval's row of `errors` (K - 1, n)."""
        white = np.empty(errors.shape)
        for root, intervals in self.groups():
            white[intervals] = (root.whiten_transpose if transposed else root.whiten)(errors[intervals])
        return white / self.weights[:, None]

    def window(self, first: int, last: int) -> "ModelErrors":
        return replace(self, choices=self.choices[first:last], weights=self.weights[first:last])

    def local(self) -> "ModelErrors":
        return replace(self, roots=[root.local() for root in self.roots])


def interval_weights(per: Any, times: Times) -> Array:
    """The factors (K - 1,) on a standard deviation that is stated for the duration `per`."""
    if per is None:
        return np.ones(len(times) - 1)
    if isinstance(per, bool):
        raise InputError(f"model_error_per must be a length of time, not {per!r}.")
    return np.sqrt(times.lengths / to_duration(per, times.dates, "model_error_per"))


def bind_model_error(given: StatedError, weights: Array, layout: Layout, times: Times) -> ModelErrors | None:
    """From one covariance, one for each interval, or a function of the interval's `t` and `dt`."""
    if given is None:
        return None
    if not callable(given) and not _is_list(given):
        return ModelErrors.same(bound(given, layout, "model_error"), weights, layout.size)
    stated = _called(given, times) if callable(given) else list(given)  # type: ignore[arg-type]
    if len(stated) != len(times) - 1:
        raise InputError(
            f"model_error lists {len(stated)} covariances, but needs one for each of the {len(times) - 1} intervals."
        )
    roots: list[Root] = []
    places: dict[int, int] = {}
    for k, covariance in enumerate(stated):
        if id(covariance) not in places:
            places[id(covariance)] = len(roots)
            what = f"model_error from time {times.label(k)}"
            roots.append(bound(Diagonal(std=0.0) if covariance is None else covariance, layout, what))
    choices = np.array([places[id(covariance)] for covariance in stated], np.int32)
    return ModelErrors(roots, choices, weights, layout.size) if roots else None


def _is_list(given: Any) -> bool:
    return isinstance(given, list | tuple) and all(isinstance(entry, Covariance | dict | None) for entry in given)


def _called(function: Callable[..., Any], times: Times) -> list[Any]:
    arguments = inspect.signature(function).parameters
    needed = [name for name, given in arguments.items() if given.default is given.empty and name not in ("t", "dt")]
    if needed:
        raise InputError(f"The function model_error needs an argument '{needed[0]}'. It can be given only t and dt.")
    stated = []
    for k, length in enumerate(times.lengths):
        offers = {"t": times.values[k], "dt": float(length)}
        try:
            stated.append(function(**{name: value for name, value in offers.items() if name in arguments}))
        except Exception as error:
            raise InputError(f"model_error raised {type(error).__name__} at time {times.label(k)}: {error}") from error
    return stated
