"""Tables in HDF5 files, stored as a group of columns or as one compound dataset."""

import io
import os
from collections.abc import Iterable
from typing import Any, Self

import h5py
import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco._support.errors import InputError
from nemo_reco.io.faults import COPY_AGAIN, optional_package

_MAGIC = b"\x89HDF\r\n\x1a\n"


def is_hdf5(head: bytes) -> bool:
    return any(head.startswith(_MAGIC, user_block) for user_block in (0, 512, 1024, 2048))


class NewHdf5:
    """A file being written. HDF5 cannot recover from a failed write, and may crash the program
    later, so a failure such as a full disk is hidden from it and raised by `extend` or `close`."""

    def __init__(self, path: str | os.PathLike[str], format: str, version: int) -> None:
        self._raw = _ForgivingFile(path, "w+")
        self.file = h5py.File(self._raw, "w", track_order=True)
        self.file.attrs.update(format=format, format_version=version)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def extend(self, dataset: h5py.Dataset, rows: Array) -> None:
        end = len(dataset)
        dataset.resize(end + len(rows), axis=0)
        dataset[end:] = rows
        self._check()

    def _check(self) -> None:
        if self._raw.failure:
            raise self._raw.failure

    def close(self) -> None:
        try:
            with self._raw:
                self.file.close()
        finally:
            self._check()


class _ForgivingFile(io.FileIO):
    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        while rest and not self.failure:
            try:
                rest = rest[super().write(rest) :]
            except OSError as error:
                self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0


def attribute(node: h5py.HLObject, name: str, default: Any = None) -> Any:
    """An attribute as a plain Python value, however the writer stored it."""
    value = node.attrs.get(name, default)
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        value = value.item()
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else value


class Table:
    """The wanted columns of a table, checked to be numeric, complete and of one length.
    By default all are wanted."""

    def __init__(
        self,
        file: h5py.File,
        name: str,
        required: Iterable[str] | None = None,
        optional: Iterable[str] = (),
    ) -> None:
        if name not in file:
            raise InputError(f"the table '{name}' is missing", "See docs/formats.md.")
        node = file[name]
        present = column_names(node)
        needed = present if required is None else list(required)
        missing = [column for column in needed if column not in present]
        if missing:
            cure = f"It needs {', '.join(needed)}."
            raise InputError(f"the column '{missing[0]}' is missing", cure, place=name)
        self.names = list(dict.fromkeys([*needed, *(c for c in optional if c in present)]))
        self._compound = node if isinstance(node, h5py.Dataset) else None
        self._columns = {c: node if self._compound is not None else node[c] for c in self.names}
        for column, dataset in self._columns.items():
            _check_column(dataset, column, f"{name}/{column}")
        lengths = {column: len(dataset) for column, dataset in self._columns.items()}
        if len(set(lengths.values())) > 1:
            listed = ", ".join(f"{column} {length:,}" for column, length in lengths.items())
            raise InputError(f"the columns differ in length ({listed})", COPY_AGAIN, place=name)
        self.n_rows = max(lengths.values(), default=0)

    def read(self, start: int, stop: int) -> Columns:
        if self._compound is not None:
            rows = self._compound[start:stop]
            return {name: _native(rows[name]) for name in self.names}
        return {name: _native(dataset[start:stop]) for name, dataset in self._columns.items()}


def read_table(file: h5py.File, name: str, columns: Iterable[str] | None = None) -> Columns:
    """All rows of these columns, or by default of all."""
    table = Table(file, name, columns)
    return table.read(0, table.n_rows)


def column_names(node: h5py.Group | h5py.Dataset) -> list[str]:
    return list(node.dtype.names or ()) if isinstance(node, h5py.Dataset) else list(node)


def _native(values: Array) -> Array:
    return np.ascontiguousarray(values, values.dtype.newbyteorder("="))


def _check_column(dataset: h5py.Dataset, column: str, place: str) -> None:
    if not isinstance(dataset, h5py.Dataset) or dataset.ndim != 1:
        raise InputError("this is not a column", "Write a one-dimensional dataset.", place=place)
    dtype = dataset.dtype[column] if column in (dataset.dtype.names or ()) else dataset.dtype
    if dtype.kind not in "biuf":
        raise InputError(f"the column is of type {dtype}", "Write numbers.", place=place)
    if not _is_written(dataset):
        cause = f"the header claims {len(dataset):,} rows, but the file does not hold them"
        raise InputError(cause, COPY_AGAIN, place=place)
    filters = dataset.id.get_create_plist()
    codes = [filters.get_filter(index)[0] for index in range(filters.get_nfilters())]
    if not all(h5py.h5z.filter_avail(code) for code in codes):
        optional_package("hdf5plugin", "blosc")  # importing it registers its filters


def _is_written(dataset: h5py.Dataset) -> bool:
    """HDF5 gives zeros for rows that were announced and never stored."""
    if not len(dataset) or dataset.is_virtual:
        return True
    if dataset.chunks:
        return bool(dataset.id.get_num_chunks() * dataset.chunks[0] >= len(dataset))
    return bool(dataset.id.get_storage_size() > 0)
