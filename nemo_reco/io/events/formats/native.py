"""The reader of our own event files."""

import json
from contextlib import ExitStack
from pathlib import Path

import h5py
import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.errors import InputError
from nemo_reco._support.limits import MAX_TRACKS_PER_EVENT, check_event_count, check_hit_counts
from nemo_reco.events import DIRECTION, POSITION, offsets_of
from nemo_reco.io.containers.hdf5 import Table, attribute, open_hdf5
from nemo_reco.io.event_file import check_format, is_event_file, stored_detector
from nemo_reco.io.events.reader import RawEvents, Reader
from nemo_reco.io.faults import COPY_AGAIN
from nemo_reco.io.ids import as_ids


class EventFileReader(Reader):
    format_name = "nemo-reco events"

    @staticmethod
    def recognises(path: Path, head: bytes) -> bool:
        return is_event_file(path, head)

    def __init__(self, path: Path, resources: ExitStack) -> None:
        super().__init__(path, resources)
        file = resources.enter_context(open_hdf5(path))
        check_format(file)
        self.detector = stored_detector(file)
        self.metadata = json.loads(attribute(file, "metadata", "{}"))
        self._events = _table(file, "events", ("event_id", "n_hits"), ("run_id", "weight"))
        n_events = self._events.n_rows
        check_event_count(n_events)
        self.n_hits = _counts(file, "events", "n_hits")
        check_hit_counts(self.n_hits)
        self._offsets = offsets_of(self.n_hits)
        self._hits = _table(file, "hits", ("pmt_id", "time"), ("charge", "triggered", "signal"))
        _check_rows("hits", self._hits, self._offsets[-1], "the sum of events/n_hits")

        self._per_event = {
            f"tracks/{name}": _table(file, f"tracks/{name}", (), ())
            for name in file.get("tracks", ())
        }
        if "truth" in file:
            required = (*POSITION, *DIRECTION, "time")
            self._per_event["truth"] = _table(file, "truth", required, ("energy", "n_muons"))
        for name, table in self._per_event.items():
            _check_rows(name, table, n_events, "the number of events")

        self._losses = _table(file, "losses", (), ()) if "losses" in file else None
        if self._losses and self._losses.names:
            n_losses = _counts(file, "truth", "n_losses")
            if np.any((n_losses < 0) | (n_losses > MAX_TRACKS_PER_EVENT)):
                raise InputError("a count is out of range", COPY_AGAIN, place="truth/n_losses")
            self._loss_offsets = offsets_of(n_losses)
            _check_rows("losses", self._losses, n_losses.sum(), "the sum of truth/n_losses")

    def read(self, start: int, stop: int) -> RawEvents:
        table = self._events.read(start, stop)
        del table["n_hits"]
        hits = self._hits.read(self._offsets[start], self._offsets[stop])
        hits["pmt_id"] = as_ids(hits["pmt_id"], "hits/pmt_id", may_be_missing=True)
        tracks = {name: rows.read(start, stop) for name, rows in self._per_event.items()}
        truth, losses = tracks.pop("truth", {}), {}
        if self._losses and self._losses.names:
            losses = self._losses.read(self._loss_offsets[start], self._loss_offsets[stop])
        others = {name.removeprefix("tracks/"): columns for name, columns in tracks.items()}
        return RawEvents(self.n_hits[start:stop], hits, table, truth, losses, others)


def _table(
    file: h5py.File, name: str, required: tuple[str, ...], optional: tuple[str, ...]
) -> Table:
    """Beyond the documented columns, only those that `EventWriter` listed are read."""
    listed = attribute(file[name], "nemo_reco_columns", "") if name in file else ""
    return Table(file, name, required, (*listed.split(), *optional))


def _counts(file: h5py.File, table_name: str, column: str) -> Array:
    table = Table(file, table_name, [column])
    return as_ids(table.read(0, table.n_rows)[column], f"{table_name}/{column}")


def _check_rows(name: str, table: Table, expected: int, meaning: str) -> None:
    if table.names and table.n_rows != expected:
        cause = f"the table has {table.n_rows:,} rows, but {meaning} is {expected:,}"
        raise InputError(cause, "Write the file again, with the two in step.", place=name)
