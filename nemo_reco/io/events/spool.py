"""Hits parsed once and kept in a temporary file, for formats that cannot be read by event row."""

import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from nemo_reco._support.arrays import Array, Columns, take
from nemo_reco.io.events.reader import BLOCK_HITS, RawEvents, Reader
from nemo_reco.tables.events import offsets_of


class Spool:
    """A table on disk. Its file has no name, so not even a killed run leaves it behind."""

    def __init__(self, resources: ExitStack) -> None:
        self._file = resources.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        self._dtype = np.dtype([])
        self.n_rows = 0

    def append(self, columns: Columns) -> None:
        """The first rows, even if there are none, fix the columns and their types."""
        if not self._names:
            self._dtype = np.dtype([(name, column.dtype) for name, column in columns.items()])
        rows = np.rec.fromarrays([columns[name] for name in self._names], dtype=self._dtype)
        self._file.seek(self.n_rows * self._dtype.itemsize)
        try:
            self._file.write(rows.tobytes())
            self._file.flush()
        except OSError as error:
            error.filename = f"{tempfile.gettempdir()} (TMPDIR moves this temporary folder)"
            raise
        self.n_rows += len(rows)

    def read(self, start: int, stop: int, without: str = "") -> Columns:
        """Block by block, so that a large range is not in memory twice."""
        stop = min(stop, self.n_rows)
        names = [name for name in self._names if name != without]
        columns = {name: np.empty(stop - start, self._dtype[name]) for name in names}
        for first in range(0, stop - start, BLOCK_HITS):
            rows = self._rows(start + first, min(start + first + BLOCK_HITS, stop))
            for name, column in columns.items():
                column[first : first + len(rows)] = rows[name]
        return columns

    def grouped(self, column: str, counts: Array, resources: ExitStack) -> "Spool":
        """A copy sorted by `column`, which holds the value i in ``counts[i]`` rows."""
        result = Spool(resources)
        result._dtype = self._dtype
        result.n_rows, next_row = self.n_rows, offsets_of(counts)[:-1]
        # Large blocks keep the writes few when every block touches every event.
        for start in range(0, self.n_rows, 5 * BLOCK_HITS):
            rows = self._rows(start, start + 5 * BLOCK_HITS)
            rows = rows[np.argsort(rows[column], kind="stable")]
            groups, firsts = np.unique(rows[column], return_index=True)
            for group, piece in zip(groups, np.split(rows, firsts[1:]), strict=True):
                result._file.seek(next_row[group] * self._dtype.itemsize)
                result._file.write(piece.tobytes())
                next_row[group] += len(piece)
        self._file.close()
        return result

    @property
    def _names(self) -> tuple[str, ...]:
        return self._dtype.names or ()

    def _rows(self, start: int, stop: int) -> Array:
        self._file.seek(start * self._dtype.itemsize)
        return np.frombuffer(self._file.read((stop - start) * self._dtype.itemsize), self._dtype)


class SpooledReader(Reader):
    """A subclass fills `_spool` when it is opened, and sets the columns of the events."""

    def __init__(self, path: Path, resources: ExitStack, table: str | None) -> None:
        super().__init__(path, resources, table)
        self._spool = Spool(resources)
        self._table: Columns = {}
        self._truth: Columns = {}

    def read(self, start: int, stop: int) -> RawEvents:
        hits = self._spool.read(self.offsets[start], self.offsets[stop], without="event")
        table, truth = take(self._table, slice(start, stop)), take(self._truth, slice(start, stop))
        return RawEvents(self.n_hits[start:stop], hits, table, truth)
