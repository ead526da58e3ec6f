"""KM3NeT's offline ROOT files: the tree E, with raw or calibrated hits, fits and truth."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco._support.errors import InputError
from nemo_reco._support.limits import check_hit_counts
from nemo_reco.detector.geometry import Detector
from nemo_reco.events import offsets_of, vectors
from nemo_reco.io.containers import root
from nemo_reco.io.events.formats.root_truth import (
    PLACE_BRANCHES,
    TRACK_BRANCHES,
    Truth,
    origins_in_header,
)
from nemo_reco.io.events.jpp_fits import best_fits, is_jpp_muon
from nemo_reco.io.events.reader import RawEvents, Reader, Times, event_of_row, is_whole

_HIT_BRANCHES = {
    "module_id": "dom_id",
    "channel": "channel_id",
    "time": "t",
    "tot": "tot",
    "triggered": "trig",
}
_EVENT_BRANCHES = {"event_id": "id", "run_id": "run_id", "frame_index": "frame_index"}
_FIT_BRANCHES = TRACK_BRANCHES | {"quality": "lik", "rec_type": "rec_type"}
_PLACE_IN_FITINF = {"beta0": 0, "n_hits_used": 3}


class OfflineRootReader(Reader):
    format_name = "KM3NeT offline ROOT"
    sensor = "km3net"

    @staticmethod
    def recognises(path: Path, head: bytes) -> bool:
        if not root.is_root(head):
            return False
        with ExitStack() as resources:
            file = root.open_root(path, resources)
            if "E" not in file or "Evt" not in file["E"]:
                return False
            # Online files have a tree E too, which is empty or holds only the truth.
            if not root.n_entries(file, "KM3NET_EVENT"):
                return True
            return bool(
                root.n_entries(file, "E") and root.list_lengths(file["E"], "Evt/hits").any()
            )

    def __init__(self, path: Path, resources: ExitStack) -> None:
        super().__init__(path, resources)
        self._file = root.open_root(path, resources)
        tree = self._file["E"]
        n_events = root.n_entries(self._file, "E")
        self.n_hits = root.list_lengths(tree, "Evt/hits")
        check_hit_counts(self.n_hits)
        if n_events and not self.n_hits.any():
            raise InputError(
                f"none of the {n_events:,} events has hits",
                "Give a file from after the trigger simulation, or one that has kept its hits.",
            )
        self._events = root.Branches(tree["Evt"], "", _EVENT_BRANCHES)
        self._hits = root.Branches(tree["Evt/hits"], "hits.", _HIT_BRANCHES | PLACE_BRANCHES)
        if n_events:
            self._find_state_of_hits(root.Branch(tree["Evt/hits/hits.tdc"]))
        self._truth = Truth(tree)
        self._n_fits = root.list_lengths(tree, "Evt/trks")
        self._has_fits = bool(self._n_fits.any())
        self._fits = root.Branches(tree["Evt/trks"], "trks.", _FIT_BRANCHES)
        self._stages = root.Branch(tree["Evt/trks/trks.rec_stages"])
        self._fitinf = root.Branch(tree["Evt/trks/trks.fitinf"])

    def read(self, start: int, stop: int) -> RawEvents:
        table, truth = self._events.read(start, stop), {}
        if self._truth.exists:
            truth = self._truth.read(np.arange(start, stop), table["frame_index"])
        others = {"jpp": self._best_fits(start, stop)} if self._has_fits else {}
        hits = self.read_hits(start, stop)
        return RawEvents(self.n_hits[start:stop], hits, table, truth, other_tracks=others)

    def read_hits(self, start: int, stop: int) -> Columns:
        hits = self._hits.read(start, stop)
        if "pos_x" in hits:
            # ChannelMap leaves a hit on a PMT that it does not know at the origin.
            is_placed = np.any([hits[name] != 0 for name in PLACE_BRANCHES], axis=0)
            hits["pos_x"] = np.where(is_placed, hits["pos_x"], np.nan)
        return hits

    def truth_origins(self, detector: Detector) -> list[Array]:
        return origins_in_header(self._file)

    def _find_state_of_hits(self, tdc: root.Branch) -> None:
        row = int(np.argmax(self.n_hits > 0))
        hits = self._hits.read(row, row + 1)
        if vectors(hits, "pos").any():
            self.times = Times.UNSLEWED if is_whole(hits["time"]) else Times.CALIBRATED
            return
        self.times = Times.RAW
        for name in PLACE_BRANCHES:
            del self._hits.branches[name]
        if tdc.values(row, row + 1).any():
            # Where it is filled, tdc is the raw time whatever has been done to t.
            self._hits.branches["time"] = tdc

    def _best_fits(self, start: int, stop: int) -> Columns:
        fits = self._fits.read(start, stop)
        track_of_stage = event_of_row(self._stages.lengths(start, stop, depth=2))
        stages = self._stages.values(start, stop)
        is_muon, n_stages = is_jpp_muon(fits.pop("rec_type"), track_of_stage, stages)
        lengths = self._fitinf.lengths(start, stop, depth=2)
        values = np.append(self._fitinf.values(start, stop), np.nan)
        for name, place in _PLACE_IN_FITINF.items():
            fits[name] = values[np.where(lengths > place, offsets_of(lengths)[:-1] + place, -1)]
        return best_fits(self._n_fits[start:stop], fits, is_muon, n_stages)
