"""Names for the array types in signatures, and arrays with named fields."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Columns: TypeAlias = dict[str, Array]
"""A table: equal-length one-dimensional arrays by column name."""


Record: TypeAlias = Any
"""One row of an array of `records`. It is a view: to set a field changes the array."""


def records(shape: int | tuple[int, ...], **fields: type) -> Array:
    """Zeroed rows whose fields are attributes, in kernels as in Python."""
    return np.zeros(shape, np.dtype(list(fields.items()), align=True)).view(np.recarray)
