"""Names for the array types in signatures, and arrays with named fields."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Columns: TypeAlias = dict[str, Array]
"""A table: equal-length one-dimensional arrays by column name."""


Record: TypeAlias = Any
"""One row of an array of `records`. It is a view: to set a field changes the array."""


def records(shape: int | tuple[int, ...], **fields: type | np.dtype) -> Array:
    """Zeroed rows, each of which has its fields as attributes, in kernels as in Python."""
    return np.zeros(shape, (np.record, np.dtype(list(fields.items()), align=True)))


def stacked(tables: Sequence[Array]) -> Array:
    """Concatenate tables of one type. As bytes, since NumPy would compare all their fields."""
    joined = bytearray().join(table.tobytes() for table in tables)
    return np.frombuffer(joined, tables[0].dtype)


def vectors(table: Columns | Array, prefix: str) -> Array:
    """The columns ``prefix_x/y/z`` of a table as an array of shape (n, 3)."""
    return np.stack([table[f"{prefix}_{axis}"] for axis in "xyz"], axis=-1).astype(np.float64)


def vector_columns(prefix: str, values: Array) -> Columns:
    """The inverse of `vectors`."""
    return {f"{prefix}_{axis}": values[:, index] for index, axis in enumerate("xyz")}


def as_columns(table: Array) -> Columns:
    return {name: table[name] for name in table.dtype.names or ()}


def common_columns(tables: list[Columns]) -> Columns:
    """The tables end to end, in the columns that all of them have."""
    names = [name for name in tables[0] if all(name in table for table in tables)]
    return {name: np.concatenate([table[name] for table in tables]) for name in names}


def binned_quantiles(shares: Array, edges: Array, levels: Iterable[float]) -> list[Array]:
    """Of the distribution in each row. Each bin is taken as uniform."""
    below, widths = shares.cumsum(axis=1) - shares, np.diff(edges)
    return [
        edges[0] + (widths * np.clip((level - below) / shares, 0, 1)).sum(axis=1)
        for level in levels
    ]


def median_and_rank_error(values: Array) -> tuple[float, float]:
    """One standard error of a median is 1/(2√n) away in rank, whatever the distribution."""
    low, median, high = np.quantile(values, 0.5 + np.array([-0.5, 0, 0.5]) / np.sqrt(len(values)))
    return float(median), float(high - low) / 2


def take(table: Any, rows: Array | slice) -> Any:
    """Those rows of an array, or of each array in a dictionary or a named tuple, however deep."""
    if isinstance(table, tuple):
        return type(table)(*(take(column, rows) for column in table))
    if isinstance(table, dict):
        return {name: take(column, rows) for name, column in table.items()}
    return table[rows]


def places_in_groups(group: Array, *keys: Array) -> Array:
    """Number the members of each group from 0, in the order of the keys or else of the rows."""
    order, places = np.lexsort([*keys, group]), np.empty(len(group), np.int64)
    places[order] = np.arange(len(group)) - np.searchsorted(group[order], group[order])
    return places


class KeyLookup:
    """Finds the rows of a list of distinct numbers."""

    def __init__(self, keys: Array) -> None:
        self._order = np.argsort(keys)
        self._sorted = keys[self._order]

    def rows(self, keys: Array) -> Array:
        """The row of each key, or -1."""
        if not len(self._order):
            return np.full(len(keys), -1)
        slots = np.minimum(np.searchsorted(self._sorted, keys), len(self._order) - 1)
        return np.where(self._sorted[slots] == keys, self._order[slots], -1)


def means_by(group: Array, values: Array) -> Array:
    """The mean row of each group; groups are numbered from 0."""
    sums = np.stack([np.bincount(group, column) for column in values.T], axis=1)
    return np.asarray(sums / np.bincount(group)[:, None])


def row_hashes(columns: Iterable[Array]) -> Array:
    """A whole number for each row of some columns, by which equal rows are found."""
    keys: Any = np.uint64(0)
    for column in columns:
        bits = (np.asarray(column, np.float64) + 0.0).view(np.uint64)  # -0.0 becomes 0.0
        keys = (keys ^ bits ^ (bits >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
        keys ^= keys >> np.uint64(29)
    return np.asarray(keys.view(np.int64))
