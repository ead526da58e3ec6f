"""Hits parsed once and kept in a temporary file, for formats that cannot be read by event row."""

import tempfile
from contextlib import ExitStack

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco.io.events.reader import BLOCK_HITS
from nemo_reco.tables.events import offsets_of


class Spool:
    """A table on disk. Its file has no name, so not even a killed run leaves it behind."""

    def __init__(self, resources: ExitStack, like: Columns) -> None:
        self._resources = resources
        self._file = resources.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        self._dtype = np.dtype([(name, column.dtype) for name, column in like.items()])
        self.n_rows = 0

    def append(self, columns: Columns) -> None:
        rows = np.rec.fromarrays([columns[name] for name in self._names], dtype=self._dtype)
        self._file.seek(self.n_rows * self._dtype.itemsize)
        try:
            self._file.write(rows.tobytes())
            self._file.flush()
        except OSError as error:
            error.filename = f"{tempfile.gettempdir()} (TMPDIR moves this temporary folder)"
            raise
        self.n_rows += len(rows)

    def read(self, start: int, stop: int) -> Columns:
        """Block by block, so that a large range is not in memory twice."""
        stop = min(stop, self.n_rows)
        columns = {name: np.empty(stop - start, self._dtype[name]) for name in self._names}
        for first in range(0, stop - start, BLOCK_HITS):
            rows = self._rows(start + first, min(start + first + BLOCK_HITS, stop))
            for name, column in columns.items():
                column[first : first + len(rows)] = rows[name]
        return columns

    def grouped(self, column: str, counts: Array) -> "Spool":
        """A copy sorted by `column`, which holds the value i in ``counts[i]`` rows."""
        result = Spool(self._resources, self.read(0, 0))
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
