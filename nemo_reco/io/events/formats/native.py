"""The reader of our own event files."""

import json
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import h5py
import numpy as np

from nemo_reco._support.arrays import Array, Columns, take
from nemo_reco._support.errors import InputError
from nemo_reco._support.limits import MAX_TRACKS_PER_EVENT, check_event_count, check_hit_counts
from nemo_reco.io.containers.clock import EventClocks, split_clock
from nemo_reco.io.containers.hdf5 import Table, attribute, column_names, read_table
from nemo_reco.io.event_file import check_format, is_event_file, stored_detector
from nemo_reco.io.events.reader import RawEvents, Reader, event_of_row
from nemo_reco.io.faults import COPY_AGAIN
from nemo_reco.io.ids import as_ids
from nemo_reco.tables.events import DIRECTION, NEUTRINO_COLUMNS, POSITION, TRUE_TIMES, offsets_of
from nemo_reco.tables.origin import Origin


class EventFileReader(Reader):
    format_name = "nemo-reco events"
    recognises = staticmethod(is_event_file)

    def __init__(self, path: Path, resources: ExitStack, table: str | None) -> None:
        super().__init__(path, resources, table)
        file = resources.enter_context(h5py.File(path))
        check_format(file)
        self.detector = stored_detector(file)
        self.origin = Origin.of(json.loads(attribute(file, "metadata", "{}")))
        self.has_own_record = "metadata" in file.attrs
        optional = ("run_id", "weight", "n_thrown", "livetime_s", "job_index", "utc_s", "utc_ns")
        self._events = _table(file, "events", ("event_id", "n_hits"), optional)
        n_events = self._events.n_rows
        check_event_count(n_events)
        self.n_hits = _counts(file, "events", "n_hits")
        check_hit_counts(self.n_hits)
        self._hits = _table(file, "hits", ("pmt_id", "time"), ("charge", "triggered", "signal"))
        _check_rows("hits", self._hits, self.offsets[-1], "the sum of events/n_hits")

        self._clocks = EventClocks()
        if self._hits.read(0, 0)["time"].dtype in (np.int64, np.uint64):
            for rows in self.blocks():
                self.read_hits(*rows)
        self._starts = self._clocks.columns(n_events)
        self._truth = None
        if "truth" in file:
            others = ("energy", "n_muons", *NEUTRINO_COLUMNS)
            self._truth = _table(file, "truth", (*POSITION, *DIRECTION, "time"), others)
            _check_rows("truth", self._truth, n_events, "the number of events")
        self._tracks, self._showers = (_fits(file, k, n_events) for k in ("tracks", "showers"))
        self._losses = _Ragged(file, "losses", "truth", "n_losses")
        self._vetoes = _Ragged(file, "vetoes", "events", "n_vetoed")
        if "detector_truth" in file:
            stored = Table(file, "detector_truth")
            _check_rows("detector_truth", stored, len(self.detector), "the number of PMTs")
            self.detector_truth = stored.read(0, stored.n_rows)
        self.notes += [*self.origin.notes, *self._clocks.notes]
        tables = {"events": self._events, "hits": self._hits}
        if unread := [
            f"{name}/{column}"
            for name, known in tables.items()
            for column in column_names(file[name])
            if column not in known.names
        ]:
            self.notes.append(f"columns not read: {', '.join(unread)}")

    def read(self, start: int, stop: int) -> RawEvents:
        table = self._events.read(start, stop)
        del table["n_hits"]
        hits = self.read_hits(start, stop)
        truth = self._truth.read(start, stop) if self._truth else {}
        if self._starts:
            table |= take(self._starts, slice(start, stop))
            for name in set(TRUE_TIMES) & set(truth):
                on_clock = split_clock(truth[name])
                truth[name] = on_clock["time"] + 1e9 * (on_clock["clock_s"] - table["utc_s"])
        return RawEvents(
            self.n_hits[start:stop],
            hits,
            table,
            truth,
            losses=self._losses.read(start, stop),
            vetoes=self._vetoes.read(start, stop),
            other_tracks={name: fits.read(start, stop) for name, fits in self._tracks.items()},
            other_showers={name: fits.read(start, stop) for name, fits in self._showers.items()},
        )

    def read_hits(self, start: int, stop: int) -> Columns:
        hits = self._hits.read(self.offsets[start], self.offsets[stop])
        if hits["pmt_id"].dtype != np.int32:
            hits["pmt_id"] = as_ids(hits["pmt_id"], "hits/pmt_id", may_be_missing=True)
        if hits["time"].dtype in (np.int64, np.uint64):
            event = start + event_of_row(self.n_hits[start:stop])
            hits["time"] = self._clocks.times(split_clock(hits["time"]), event)
        return hits


class _Ragged:
    """An optional table with several rows for each event, which a column of another counts."""

    def __init__(self, file: h5py.File, name: str, counter: str, column: str) -> None:
        self._table = _table(file, name) if name in file else None
        if self._table and self._table.names:
            counts, place = _counts(file, counter, column), f"{counter}/{column}"
            if np.any((counts < 0) | (counts > MAX_TRACKS_PER_EVENT)):
                raise InputError("a count is out of range", COPY_AGAIN, place=place)
            self._offsets = offsets_of(counts)
            _check_rows(name, self._table, counts.sum(), f"the sum of {place}")

    def read(self, start: int, stop: int) -> Columns:
        if not (self._table and self._table.names):
            return {}
        return self._table.read(self._offsets[start], self._offsets[stop])


def _table(
    file: h5py.File, name: str, required: Sequence[str] = (), optional: Sequence[str] = ()
) -> Table:
    """Beyond the documented columns, only those that `EventWriter` listed are read."""
    listed = attribute(file[name], "nemo_reco_columns", "") if name in file else ""
    return Table(file, name, required, (*listed.split(), *optional))


def _fits(file: h5py.File, group: str, n_events: int) -> dict[str, Table]:
    tables = {name: _table(file, f"{group}/{name}") for name in file.get(group, ())}
    for name, table in tables.items():
        _check_rows(f"{group}/{name}", table, n_events, "the number of events")
    return tables


def _counts(file: h5py.File, table_name: str, column: str) -> Array:
    return as_ids(read_table(file, table_name, [column])[column], f"{table_name}/{column}")


def _check_rows(name: str, table: Table, expected: int, meaning: str) -> None:
    if table.names and table.n_rows != expected:
        cause = f"the table has {table.n_rows:,} rows, but {meaning} is {expected:,}"
        raise InputError(cause, "Write the file again, with the two in step.", place=name)
