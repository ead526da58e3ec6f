"""The simulated particles that KM3NeT's offline and online ROOT files both hold."""

from typing import Any

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco.io.containers.root import Branch, Branches, list_lengths
from nemo_reco.io.events.true_muon import leading_muons, on_daq_clock, stated_origins

PLACE_BRANCHES = {
    f"{vector}_{axis}": f"{vector}.{axis}" for vector in ("pos", "dir") for axis in "xyz"
}
TRACK_BRANCHES = PLACE_BRANCHES | {"time": "t", "energy": "E"}


def origins_in_header(file: Any) -> list[Array]:
    header = file["Head"].all_members.get("map<string,string>", {}) if "Head" in file else {}
    return stated_origins(str(dict(header).get("coord_origin", "")))


class Truth:
    """The simulated muons of the tree E."""

    def __init__(self, tree: Any) -> None:
        self._counts = list_lengths(tree, "Evt/mc_trks")
        members = TRACK_BRANCHES | {"type": "type", "status": "status"}
        self._particles = Branches(tree["Evt/mc_trks"], "mc_trks.", members)
        self._mc_time = Branch(tree["Evt/mc_t"])
        self.exists = bool(self._counts.any())

    def read(self, entries: Array, frame_index: Array) -> Columns:
        """The truth of the given entries, on the clock of their frames; NaN for one not there."""
        is_there = (entries >= 0) & (entries < len(self._counts))
        wanted = entries[is_there]
        start, stop = (int(wanted.min()), int(wanted.max()) + 1) if len(wanted) else (0, 0)
        # One more event, without particles, stands for the entries that are not there.
        counts = np.append(self._counts[start:stop], 0)
        mc_time = np.append(self._mc_time.values(start, stop), np.nan)
        muons = leading_muons(counts, self._particles.read(start, stop))
        rows = np.where(is_there, entries - start, -1)
        truth = {name: column[rows] for name, column in muons.items()}
        return on_daq_clock(truth, mc_time[rows], frame_index)
