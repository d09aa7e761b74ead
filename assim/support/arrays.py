"""The array type used in annotations."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


def plain(array: Array, dtype: Any = None) -> Array:
    """Contiguous and writable, since a loop is compiled anew for each other kind of array. It may be a copy."""
    if array.flags.c_contiguous and array.flags.writeable and (dtype is None or array.dtype == dtype):
        return array
    return np.array(array, dtype, order="C")


def read_only(array: Array) -> Array:
    """A view that can't be changed, for what all runs of a problem share."""
    view = array.view()
    view.flags.writeable = False
    return view
