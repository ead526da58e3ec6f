"""The simulated particles that KM3NeT's offline and online ROOT files both hold."""

from typing import Any

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco.io.containers.root import Branches, list_lengths
from nemo_reco.io.events.reader import sample_range
from nemo_reco.io.events.true_muon import leading_muons, stated_origins, uses_geant3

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
        self._counts = list_lengths(tree, "mc_trks")
        members = TRACK_BRANCHES | {"type": "type", "status": "status"}
        self._particles = Branches(tree, "mc_trks.", members)
        self._stamps = Branches(tree, "", {"mc_time": "mc_t"})
        self.exists = bool(self._counts.any())
        first = sample_range(self._counts)
        self._is_geant3 = self.exists and uses_geant3(self._particles.read(*first))

    def read(self, entries: Array, frame_index: Array | None) -> tuple[Columns, Columns]:
        """The truth of the given entries, NaN for one that is not there, and its stamps."""
        is_there = (entries >= 0) & (entries < len(self._counts))
        wanted = entries[is_there]
        start, stop = (int(wanted.min()), int(wanted.max()) + 1) if len(wanted) else (0, 0)
        # One more event, without particles, stands for the entries that are not there.
        counts = np.append(self._counts[start:stop], 0)
        muons = leading_muons(counts, self._particles.read(start, stop), geant3=self._is_geant3)
        rows = np.where(is_there, entries - start, -1)
        stored = self._stamps.read(start, stop)
        stamps = {name: np.append(column, np.nan)[rows] for name, column in stored.items()}
        stamps |= {} if frame_index is None else {"frame_index": frame_index}
        return {name: column[rows] for name, column in muons.items()}, stamps
