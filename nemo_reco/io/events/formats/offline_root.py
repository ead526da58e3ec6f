"""KM3NeT's offline ROOT files: the tree E, with raw or calibrated hits, fits and truth."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nemo_reco._support.arrays import Columns
from nemo_reco._support.errors import InputError
from nemo_reco._support.limits import check_hit_counts
from nemo_reco.io.containers import root
from nemo_reco.io.containers.clock import date_columns
from nemo_reco.io.events.formats.root_reader import PLACE_BRANCHES, TRACK_BRANCHES, RootReader
from nemo_reco.io.events.hit_times import has_places, unplaced_as_nan
from nemo_reco.io.events.jpp_fits import best_by_stages
from nemo_reco.io.events.reader import RawEvents, event_of_row, sample_range

_HIT_BRANCHES = {
    "module_id": "dom_id",
    "channel": "channel_id",
    "time": "t",
    "tdc": "tdc",
    "tot": "tot",
    "triggered": "trig",
}
_EVENT_BRANCHES = {"event_id": "id", "run_id": "run_id", "frame_index": "frame_index"}
_DATE_BRANCHES = {
    f"{name}_{unit}": f"{member}.{field}"
    for name, member in [("frame", "t"), ("simulated", "mc_event_time")]
    for unit, field in [("s", "fSec"), ("ns", "fNanoSec")]
}
_FIT_BRANCHES = TRACK_BRANCHES | {"quality": "lik", "rec_type": "rec_type"}
_PLACE_IN_FITINF = {"beta0": 0, "n_hits_used": 3}


class OfflineRootReader(RootReader):
    format_name = "KM3NeT offline ROOT"

    @staticmethod
    def recognises(path: Path, head: bytes) -> bool:
        if not root.is_root(head):
            return False
        with ExitStack() as resources:
            file = root.open_root(path, resources)
            if "E" not in file or "hits.t" not in root.branches_of(file["E"]):
                return False
            # Online files have a tree E too, which is empty or holds only the truth.
            if not root.n_entries(file, "KM3NET_EVENT"):
                return True
            return bool(root.n_entries(file, "E") and root.list_lengths(file["E"], "hits").any())

    def _open_events(self, file: Any) -> None:
        tree = file["E"]
        n_events = root.n_entries(file, "E")
        self.n_hits = root.list_lengths(tree, "hits")
        check_hit_counts(self.n_hits)
        if n_events and not self.n_hits.any():
            raise InputError(
                f"none of the {n_events:,} events has hits",
                "Give a file from after the trigger simulation, or one that has kept its hits.",
            )
        self._events = root.Branches(tree, "", _EVENT_BRANCHES)
        self._dates = root.Branches(tree, "", _DATE_BRANCHES)
        self._hits = root.Branches(tree, "hits.", _HIT_BRANCHES | PLACE_BRANCHES)
        row = sample_range(self.n_hits)[0]
        if n_events:
            is_placed = has_places(self._hits.read(row, row + 1))
            for name in ["tdc"] if is_placed else PLACE_BRANCHES:
                self._hits.branches.pop(name, None)
        self._n_fits = root.list_lengths(tree, "trks")
        self._fits = root.Branches(tree, "trks.", _FIT_BRANCHES)
        self._lists = root.Branches(tree, "trks.", {"stages": "rec_stages", "fitinf": "fitinf"})
        self._has_fits = bool(self._n_fits.any()) and len(self._lists.branches) == 2

    def read(self, start: int, stop: int) -> RawEvents:
        raw = super().read(start, stop)
        if not self._has_fits:
            return raw
        tracks, showers = self._best_fits(start, stop)
        return replace(raw, other_tracks=tracks, other_showers=showers)

    def read_hits(self, start: int, stop: int) -> Columns:
        return unplaced_as_nan(self._hits.read(start, stop))

    def _table(self, start: int, stop: int) -> Columns:
        stored = self._events.read(start, stop)
        return {"event_id": np.arange(start, stop)} | stored | self._dates_of(start, stop)

    def _dates_of(self, start: int, stop: int) -> Columns:
        """Of the frame. Some simulations give only that of the event, up to 0.1 s later."""
        zeros = dict.fromkeys(_DATE_BRANCHES, np.zeros(stop - start))
        stored = zeros | self._dates.read(start, stop)
        frame, simulated = (
            date_columns(stored[f"{name}_s"], stored[f"{name}_ns"])
            for name in ("frame", "simulated")
        )
        return {name: np.where(frame["utc_s"], frame[name], simulated[name]) for name in frame}

    def _best_fits(self, start: int, stop: int) -> tuple[dict[str, Columns], dict[str, Columns]]:
        fits = self._fits.read(start, stop)
        stage_lists, fitinf = self._lists.branches.values()
        track_of_stage = event_of_row(stage_lists.lengths(start, stop, depth=2))
        stages = stage_lists.values(start, stop)
        for name, place in _PLACE_IN_FITINF.items():
            fits[name] = fitinf.elements(start, stop, place, depth=2)
        rec_type = fits.pop("rec_type")
        return best_by_stages(self._n_fits[start:stop], fits, rec_type, track_of_stage, stages)
