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
    if isinstance(given, pd.DataFrame):
        return {"columns": list(given.columns)}
    if isinstance(given, xr.DataArray):
        dims = [dim for dim in given.dims if dim != _sample_dim(given)]
        return {dim: given[dim].values.tolist() for dim in dims if given.sizes[dim] > 1}
    return None


@dataclasses.dataclass(eq=False)
class Estimator:
    """Settings are stored as they are given, and checked by `fit`. What it finds ends in an underscore."""

    _estimator_type: ClassVar[str | None] = None

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def set_params(self, **params: Any) -> Self:
        for name in params:
            if name not in (known := self.get_params()):
                raise InputError(f"{type(self).__name__} has no setting '{name}'. {suggest(name, known)}")
        vars(self).update(params)
        return self

    def __sklearn_tags__(self) -> Any:
        from sklearn import utils  # Only scikit-learn calls this.

        classifies = self._estimator_type == "classifier"
        return utils.Tags(
            self._estimator_type,
            utils.TargetTags(required=classifies),
            utils.TransformerTags() if hasattr(self, "transform") else None,
            utils.ClassifierTags() if classifies else None,
        )

    def _training(self, given: Any) -> Array:
        """Forgets any earlier fit. Features that are NaN in all samples, such as land, are left out."""
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        values = as_samples(given)
        self._width, self._names, self._kept = values.shape[1], _feature_names(given), ~np.isnan(values).all(axis=0)
        if not self._kept.any():
            raise InputError("The samples are all NaN.")
        return self._finite(values)

    def _fitted(self, converged: bool, iterations: int) -> Self:
        self.n_features_in_, self.converged_, self.n_iter_ = self._width, converged, iterations
        if not converged:
            advice = "Scale the features, or raise max_iter or tol."
            warnings.warn(f"{type(self).__name__} has not converged in {iterations} steps. {advice}", FitWarning, 3)
        return self

    def _samples(self, given: Any) -> Array:
        if not hasattr(self, "n_features_in_"):
            raise InputError(f"This {type(self).__name__} has not been fitted. Call fit first.")
        values, names = as_samples(given), _feature_names(given)
        if values.shape[1] != self._width:
            raise InputError(f"The samples have {values.shape[1]} features, but those of the fit had {self._width}.")
        if names and self._names and list(names.items()) != list(self._names.items()):
            raise InputError("The samples' columns or coordinates, or their order, differ from those of the fit.")
        return self._finite(values)

    def _finite(self, values: Array) -> Array:
        if (bad := ~np.isfinite(values) & self._kept).any():
            sample, feature = np.argwhere(bad)[0]
            raise InputError(f"Sample {sample} is NaN or infinite in feature {feature}. Fill or drop the gaps.")
        return values.compress(self._kept, axis=1)
