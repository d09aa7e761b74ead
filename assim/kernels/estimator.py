"""What scikit-learn expects of an estimator, and the reading of samples.

scikit-learn's estimator checks look for some phrases of the messages here, word for word.
"""

import dataclasses
import numbers
import warnings
from collections.abc import Hashable
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from assim.errors import FitWarning, InputError, suggest
from assim.kernels.errors import InputTypeError, not_fitted_error
from assim.state.conventions import member_dim
from assim.state.layout import as_numbers
from assim.support.arrays import Array


def _sample_dim(field: xr.DataArray) -> Hashable:
    return member_dim(field.to_dataset(name="the samples")) or field.dims[0]


def as_samples(given: Any) -> Array:
    """(samples, features). Whatever follows the first axis is flattened."""
    if isinstance(given, xr.Dataset | xr.DataTree):
        raise InputError("Give one field, with the samples along its first dimension, not a Dataset.")
    if isinstance(given, xr.DataArray) and given.ndim:
        given = given.transpose(_sample_dim(given), ...)
    if isinstance(given, pd.DataFrame):
        given = _table_values(given)
    if sparse.issparse(given):
        raise InputError("The samples are sparse. Make them dense, with toarray().")
    values = _real_values(given)
    _require_rows(values.shape)
    return values.reshape(len(values), -1)


def _table_values(table: pd.DataFrame) -> Array:
    for name, kind in table.dtypes.items():
        if not pd.api.types.is_numeric_dtype(kind):
            raise InputError(f"The samples' column '{name}' is not numeric.")
    return np.asarray(table.to_numpy(float, na_value=np.nan))


def _real_values(given: Any) -> Array:
    """`given` in double precision, with masked cells as NaN."""
    try:
        values = np.asanyarray(given)
    except (TypeError, ValueError) as error:
        raise InputError(f"The samples must be real numbers, but {error}.") from None
    if values.dtype.kind == "c":
        raise InputError("Complex data not supported. Give the real and imaginary parts as separate features.")
    if values.dtype == object:
        values = _objects_as_floats(values)
    return as_numbers(values, "The samples").astype(float, copy=False)


def _objects_as_floats(given: Array) -> Array:
    """The types are checked first, because NumPy would read "1" as a number and None as NaN."""
    objects = np.ma.filled(given, np.nan)
    for entry in objects.flat:
        if not isinstance(entry, numbers.Real | np.bool_):
            raise InputTypeError(
                f"The samples hold a value of type {type(entry).__name__}. "
                "The argument must be free of strings and other objects: give real numbers."
            )
    try:
        return np.asarray(objects, dtype=float)
    except OverflowError:
        raise InputError("The samples hold a number that is too large for a float.") from None


def _require_rows(shape: tuple[int, ...]) -> None:
    if len(shape) < 2:
        raise InputError(
            f"The samples have shape {shape}, but need one row each. "
            "Reshape your data: reshape(-1, 1) for one feature, or reshape(1, -1) for one sample."
        )
    if shape[0] == 0:
        raise InputError(f"There are no samples: their shape is {shape}.")
    if 0 in shape[1:]:
        raise InputError(f"The samples have 0 feature(s) (shape={shape}) while a minimum of 1 is required.")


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
            raise not_fitted_error(f"This {name} has not been fitted. Call fit first.")
        values, names = as_samples(given), _feature_names(given)
        if values.shape[1] != self._width:
            raise InputError(
                f"X has {values.shape[1]} features, but {name} is expecting {self._width} features as input."
            )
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
