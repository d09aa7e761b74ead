"""What scikit-learn expects of an estimator, and the reading of samples."""

import dataclasses
import warnings
from collections.abc import Hashable
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from assim.arrays import Array
from assim.core.conventions import member_dim
from assim.core.layout import as_numbers
from assim.errors import FitWarning, InputError, suggest


def _sample_dim(field: xr.DataArray) -> Hashable:
    return member_dim(field.to_dataset(name="the samples")) or field.dims[0]


def as_samples(given: Any) -> Array:
    """(samples, features). Whatever follows the first axis is flattened."""
    if isinstance(given, xr.Dataset | xr.DataTree):
        raise InputError("Give one field, with the samples along its first dimension, not a Dataset.")
    if isinstance(given, xr.DataArray) and given.ndim:
        given = given.transpose(_sample_dim(given), ...)
    if isinstance(given, pd.DataFrame):
        if text := [name for name, kind in given.dtypes.items() if not pd.api.types.is_numeric_dtype(kind)]:
            raise InputError(f"The samples' column '{text[0]}' is not numeric.")
        given = given.to_numpy(float, na_value=np.nan)
    if sparse.issparse(given):
        raise InputError("The samples are sparse. Make them dense, with toarray().")
    values = as_numbers(given, "The samples").astype(float, copy=False)
    if values.ndim < 2 or not values.size:
        raise InputError(f"The samples have shape {values.shape}, but need one row each, with at least one feature.")
    return values.reshape(len(values), -1)


def _feature_names(given: Any) -> dict[Any, list[Any]] | None:
    """A table's columns, or a field's coordinates by dimension. A plain array has none."""
    if isinstance(given, pd.DataFrame):
        return {"columns": list(given.columns)}
    if isinstance(given, xr.DataArray):
        dims = [dim for dim in given.dims if dim != _sample_dim(given)]
        return {dim: given[dim].values.tolist() for dim in dims if given.sizes[dim] > 1}
    return None


@dataclasses.dataclass(eq=False)
class Estimator:
    """Settings are stored as they are given, and checked by `fit`. What it finds ends in an underscore.

    A subclass's `fit` begins with `start_fit` and ends with `finish_fit`. Its other methods use `read_samples`.
    """

    estimator_type: ClassVar[str | None] = None  # scikit-learn's word for the kind of estimator

    @property
    def _estimator_type(self) -> str | None:
        """scikit-learn before 1.6 reads this instead of the tags."""
        return self.estimator_type

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def set_params(self, **params: Any) -> Self:
        """Changes settings by name. scikit-learn prescribes the signature."""
        known = self.get_params()
        for name in params:
            if name not in known:
                raise InputError(f"{type(self).__name__} has no setting '{name}'. {suggest(name, known)}")
        vars(self).update(params)
        return self

    def __sklearn_tags__(self) -> Any:
        from sklearn import utils  # Only scikit-learn calls this.

        classifies = self.estimator_type == "classifier"
        return utils.Tags(
            self.estimator_type,
            utils.TargetTags(required=classifies),
            utils.TransformerTags() if hasattr(self, "transform") else None,
            utils.ClassifierTags() if classifies else None,
        )

    def __sklearn_is_fitted__(self) -> bool:
        """A fit that failed halfway leaves some attributes, but not this one."""
        return hasattr(self, "n_features_in_")

    def start_fit(self, given: Any) -> Array:
        """Forgets any earlier fit, and gives the training samples without features that are all NaN, such as land."""
        for name in list(vars(self)):
            if name.endswith("_"):
                delattr(self, name)
        values = as_samples(given)
        self._width = values.shape[1]
        self._names = _feature_names(given)
        self._kept = ~np.isnan(values).all(axis=0)
        if not self._kept.any():
            raise InputError("The samples are all NaN.")
        return self._kept_features(values)

    def finish_fit(self, converged: bool, iterations: int) -> Self:
        """Marks the estimator as fitted, and warns if its solver stopped short."""
        self.n_features_in_ = self._width
        self.converged_ = converged
        self.n_iter_ = iterations
        if not converged:
            advice = "Scale the features, or raise max_iter or tol."
            message = f"{type(self).__name__} has not converged in {iterations} steps. {advice}"
            warnings.warn(message, FitWarning, stacklevel=3)
        return self

    def read_samples(self, given: Any) -> Array:
        """Samples for a fitted estimator. They must have the fit's features, and lose those that it left out."""
        name = type(self).__name__
        if not self.__sklearn_is_fitted__():
            raise InputError(f"This {name} has not been fitted. Call fit first.")
        values, names = as_samples(given), _feature_names(given)
        if values.shape[1] != self._width:
            raise InputError(f"The samples have {values.shape[1]} features, but those of the fit had {self._width}.")
        # As lists, because the order of the dimensions counts.
        if names and self._names and list(names.items()) != list(self._names.items()):
            raise InputError("The samples' columns or coordinates, or their order, differ from those of the fit.")
        return self._kept_features(values)

    def _kept_features(self, values: Array) -> Array:
        gaps = ~np.isfinite(values) & self._kept
        if gaps.any():
            sample, feature = np.argwhere(gaps)[0]
            raise InputError(f"Sample {sample} is NaN or infinite in feature {feature}. Fill or drop the gaps.")
        return values.compress(self._kept, axis=1)
