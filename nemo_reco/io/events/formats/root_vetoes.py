"""The high-rate veto in the summary slices of KM3NeT's ROOT files.

The electronics stop sending a PMT's hits for the rest of a 100 ms frame once it has had too many.
A summary slice flags those PMTs, for one frame.
"""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco.events import concatenate_columns
from nemo_reco.io.containers import root
from nemo_reco.io.events.reader import RawEvents
from nemo_reco.io.ids import KeyLookup

_TREE = "KM3NET_SUMMARYSLICE"
_HEADER = np.dtype(
    {
        "names": ["run_id", "frame_index"],
        "formats": [">i4"] * 2,
        "offsets": [22, 26],
        "itemsize": 44,
    }
)
_MODULE = np.dtype(
    {"names": ["module_id", "veto"], "formats": [">i4", ">u4"], "offsets": [0, 8], "itemsize": 55}
)
_CHANNELS = np.arange(31, dtype=np.uint32)
_LIST_HEADER_BYTES = 10


class Vetoes:
    def __init__(self, file: Any) -> None:
        self.notes: list[str] = []
        self._frames: KeyLookup | None = None
        if _TREE not in file or not file[_TREE].num_entries:
            return
        from uproot import AsDtype, AsJagged

        branches = root.branches_of(file[_TREE])
        header = branches.get("KM3NETDAQ::JDAQSummarysliceHeader")
        modules = branches.get("vector<KM3NETDAQ::JDAQSummaryFrame>")
        self.notes = ["the high-rate veto is not read: the summary slices' layout is not known"]
        if header is None or modules is None:
            return
        headers = root.Branch(header, AsJagged(AsDtype("u1")))
        self._modules = root.Branch(modules, AsJagged(AsDtype("u1"), _LIST_HEADER_BYTES))
        is_known = headers.lengths(0, 1)[0] == _HEADER.itemsize
        if is_known and self._modules.lengths(0, 1)[0] % _MODULE.itemsize == 0:
            baskets = pairwise(header.entry_offsets)
            keys = [_frame_keys(headers.records(*rows, _HEADER)) for rows in baskets]
            self._frames = KeyLookup(np.concatenate(keys))
            self.notes = ["PMTs under the high-rate veto count as neither lit nor dark"]

    def added_to(self, raw: RawEvents) -> RawEvents:
        """An event whose frame has no slice gets no vetoes."""
        if self._frames is None or not {"run_id", "frame_index"} <= set(raw.table):
            return raw
        entries = self._frames.rows(_frame_keys(raw.table)).tolist()
        found = {entry: self._vetoed(entry) for entry in sorted({-1, *entries})}
        counts = np.array([len(found[entry]["channel"]) for entry in entries], np.int32)
        vetoes = concatenate_columns([found[entry] for entry in (-1, *entries)])
        return replace(raw, table=raw.table | {"n_vetoed": counts}, vetoes=vetoes)

    def _vetoed(self, entry: int) -> Columns:
        modules = np.zeros(0, _MODULE)
        if entry >= 0:
            modules = self._modules.records(entry, entry + 1, _MODULE)
        row, channel = np.nonzero(modules["veto"][:, None] >> _CHANNELS & 1)
        return {"module_id": modules["module_id"][row].astype(np.int64), "channel": channel}


def _frame_keys(table: Columns | Array) -> Array:
    return np.asarray(table["run_id"].astype(np.int64) * 2**32 + table["frame_index"])
