"""The PMTs that were blind in a 100 ms frame, from the summary slices of KM3NeT's ROOT files.

The electronics stop sending a PMT's hits for the rest of the frame once it has had too many, or its
FIFO is full. A module may also lose packets, or send nothing.
"""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from nemo_reco._support.arrays import Array, Columns, KeyLookup
from nemo_reco.io.containers import root
from nemo_reco.io.detectors.channel_map import channel_address, split_address
from nemo_reco.io.events.reader import RawEvents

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
    [
        ("module_id", ">i4"),
        ("last_packet", ">u2"),
        ("n_packets", ">u2"),
        ("veto", ">u4"),
        ("full_fifo", ">u4"),
        ("spare", "V8"),
        ("rate", "u1", 31),
    ]
)
_CHANNELS = np.arange(31, dtype=np.uint32)


class Vetoes:
    def __init__(self, file: Any) -> None:
        self.notes: list[str] = []
        self.module_ids = np.zeros(0, np.int64)
        """The detector's, once that is known."""
        self._frames: KeyLookup | None = None
        if _TREE not in file or not file[_TREE].num_entries:
            return
        branches = root.branches_of(file[_TREE])
        header = branches.get("KM3NETDAQ::JDAQSummarysliceHeader")
        modules = branches.get("vector<KM3NETDAQ::JDAQSummaryFrame>")
        self.notes = ["the high-rate veto is not read: the summary slices' layout is not known"]
        if header is None or modules is None:
            return
        headers, self._modules = root.as_bytes(header), root.as_bytes(modules, is_list=True)
        is_known = headers.lengths(0, 1)[0] == _HEADER.itemsize
        if is_known and self._modules.lengths(0, 1)[0] % _MODULE.itemsize == 0:
            baskets = pairwise(header.entry_offsets)
            keys = [_frame_keys(headers.records(*rows, _HEADER)) for rows in baskets]
            self._frames = KeyLookup(np.concatenate(keys))
            self.notes = ["PMTs that are under the high-rate veto or sent nothing count as blind"]

    def added_to(self, raw: RawEvents) -> RawEvents:
        """An event whose frame has no slice gets no vetoes."""
        if self._frames is None or not {"run_id", "frame_index"} <= set(raw.table):
            return raw
        entries = self._frames.rows(_frame_keys(raw.table)).tolist()
        found = {entry: self._blind(entry) for entry in sorted({-1, *entries})}
        lit_by_event = np.split(
            channel_address(raw.hits["module_id"], raw.hits["channel"]), np.cumsum(raw.n_hits)
        )
        addresses = [
            # A slice that calls silent what has a hit is not whole, or not this event's.
            vetoed if np.isin(lit, silent).any() else np.union1d(vetoed, silent)
            for (vetoed, silent), lit in zip(
                map(found.__getitem__, entries), lit_by_event, strict=False
            )
        ]
        counts = np.array(list(map(len, addresses)), np.int32)
        module_id, channel = split_address(np.concatenate([found[-1][0], *addresses]))
        vetoes = {"module_id": module_id, "channel": channel}
        return replace(raw, table=raw.table | {"n_vetoed": counts}, vetoes=vetoes)

    def _blind(self, entry: int) -> tuple[Array, Array]:
        """The addresses of the PMTs that sent only a part of their hits, and of those with none."""
        modules = np.zeros(0, _MODULE)
        if entry >= 0:
            modules = self._modules.records(entry, entry + 1, _MODULE)
        is_cut = (modules["veto"] | modules["full_fifo"])[:, None] >> _CHANNELS & 1 == 1
        has_gaps = modules["n_packets"] <= modules["last_packet"] & 0x7FFF
        is_cut |= (has_gaps & (modules["n_packets"] > 0))[:, None]
        is_ours = np.isin(self.module_ids, modules["module_id"])
        absent = self.module_ids[~is_ours & is_ours.any()]
        present, lacking = (
            channel_address(ids[:, None], _CHANNELS) for ids in (modules["module_id"], absent)
        )
        return present[is_cut], np.append(present[modules["rate"] == 0], lacking)


def _frame_keys(table: Columns | Array) -> Array:
    return np.asarray(table["run_id"].astype(np.int64) * 2**32 + table["frame_index"])
