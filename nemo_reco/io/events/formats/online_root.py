"""KM3NeT's online ROOT files: the tree KM3NET_EVENT, with the raw hits of triggered events."""

from contextlib import ExitStack
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from nemo_reco._support.arrays import Array, Columns, KeyLookup
from nemo_reco._support.errors import InputError
from nemo_reco.io.containers import root
from nemo_reco.io.containers.clock import TICK_NS, date_columns
from nemo_reco.io.events.formats.root_reader import (
    ONLY_SLICES,
    TRIGGER_THEM,
    RootReader,
    has_time_slices,
)
from nemo_reco.io.events.reader import event_of_row

_HIT_FIELDS = [("module_id", ">i4"), ("channel", "u1"), ("time", "<u4"), ("tot", "u1")]
_SNAPSHOT_HIT = np.dtype(_HIT_FIELDS)
_TRIGGERED_HIT = np.dtype([*_HIT_FIELDS, ("class_header", "V6"), ("mask", ">u8")])
_EVENT_COLUMNS = ("run_id", "frame_index", "trigger_counter")
_EVENT_HEADER = np.dtype(
    {
        "names": [*_EVENT_COLUMNS, "utc_s", "utc_ticks"],
        "formats": [">i4", ">i4", ">u8", ">u4", ">u4"],
        "offsets": [22, 26, 50, 36, 40],
        "itemsize": 76,
    }
)


class OnlineRootReader(RootReader):
    format_name = "KM3NeT online ROOT"

    @staticmethod
    def recognises(path: Path, head: bytes) -> bool:
        if not root.is_root(head):
            return False
        with ExitStack() as resources:
            file = root.open_root(path, resources)
            return "KM3NET_EVENT" in file or has_time_slices(file)

    def _open_events(self, file: Any) -> None:
        if "KM3NET_EVENT" not in file:
            raise InputError(ONLY_SLICES, f"{TRIGGER_THEM}.")
        n_events = root.n_entries(file, "KM3NET_EVENT")
        tree = file["KM3NET_EVENT"]
        self._snapshot = root.as_bytes(tree["snapshotHits"], is_list=True)
        self._triggered = root.as_bytes(tree["triggeredHits"], is_list=True)
        self._headers = root.as_bytes(tree["KM3NETDAQ::JDAQEventHeader"])
        edges = tree["snapshotHits"].entry_offsets
        sizes = [self._snapshot.lengths(*basket) for basket in pairwise(edges)]
        self.n_hits = np.concatenate([np.zeros(0, np.int64), *sizes]) // _SNAPSHOT_HIT.itemsize
        if n_events and self._headers.lengths(0, 1)[0] != _EVENT_HEADER.itemsize:
            cause = "the event header has a layout that this program does not know"
            raise InputError(cause, "Convert the file to the offline format.")

    def _table(self, start: int, stop: int) -> Columns:
        headers = self._headers.records(start, stop, _EVENT_HEADER)
        # The format has no event id, and the trigger counter is not unique.
        table = {"event_id": np.arange(start, stop)}
        table |= {name: headers[name].astype(np.int64) for name in _EVENT_COLUMNS}
        return table | date_columns(headers["utc_s"], TICK_NS * headers["utc_ticks"])

    def _entries(self, start: int, stop: int) -> Array:
        """In a simulation, the trigger counter is the entry of the truth."""
        return self._headers.records(start, stop, _EVENT_HEADER)["trigger_counter"].astype(np.int64)

    def read_hits(self, start: int, stop: int) -> Columns:
        snapshot = self._snapshot.records(start, stop, _SNAPSHOT_HIT)
        triggered = self._triggered.records(start, stop, _TRIGGERED_HIT)
        n_triggered = self._triggered.lengths(start, stop) // _TRIGGERED_HIT.itemsize
        hits = {name: snapshot[name].astype(np.int64) for name, _ in _HIT_FIELDS}
        # The snapshot repeats the triggered hits.
        lookup = KeyLookup(_identities(triggered, n_triggered))
        rows = lookup.rows(_identities(snapshot, self.n_hits[start:stop]))
        return hits | {"triggered": rows >= 0}


def _identities(hits: Array, counts: Array) -> Array:
    """A number for each hit that no other hit shares: a pair of exact doubles, as a complex."""
    pmt = hits["module_id"] * 256.0 + hits["channel"]
    return event_of_row(counts) * 2.0**32 + hits["time"] + 1j * pmt
