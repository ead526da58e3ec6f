"""KM3NeT's offline ROOT files: the tree E, with raw or calibrated hits, fits and truth."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco._support.errors import InputError
from nemo_reco._support.limits import check_hit_counts
from nemo_reco.io.containers import root
from nemo_reco.io.containers.clock import date_columns
from nemo_reco.io.events.formats.root_truth import (
    PLACE_BRANCHES,
    TRACK_BRANCHES,
    Truth,
    header_of,
    merged_headers_of,
    origins_in_header,
)
from nemo_reco.io.events.formats.root_vetoes import Vetoes
from nemo_reco.io.events.generator_weights import Weights
from nemo_reco.io.events.hit_times import has_places, unplaced_as_nan
from nemo_reco.io.events.jpp_fits import best_fits, best_showers, chains_of
from nemo_reco.io.events.reader import RawEvents, Reader, event_of_row, sample_range
from nemo_reco.telescope.geometry import Detector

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


class OfflineRootReader(Reader):
    format_name = "KM3NeT offline ROOT"
    sensor = "km3net"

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

    def __init__(self, path: Path, resources: ExitStack, table: str | None) -> None:
        super().__init__(path, resources, table)
        self._file = root.open_root(path, resources)
        tree = self._file["E"]
        n_events = root.n_entries(self._file, "E")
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
        self._truth = Truth(tree)
        self._n_fits = root.list_lengths(tree, "trks")
        self._fits = root.Branches(tree, "trks.", _FIT_BRANCHES)
        self._lists = root.Branches(tree, "trks.", {"stages": "rec_stages", "fitinf": "fitinf"})
        self._has_fits = bool(self._n_fits.any()) and len(self._lists.branches) == 2
        self._vetoes = Vetoes(self._file)
        self._weights = Weights(
            header_of(self._file), n_events, self._truth_of, merged_headers_of(self._file)
        )
        self.origin = self._weights.origin
        self.notes += self._vetoes.notes + self._weights.notes

    def expect_modules(self, module_ids: Array) -> None:
        self._vetoes.module_ids = module_ids

    def read(self, start: int, stop: int) -> RawEvents:
        rows = np.arange(start, stop)
        table = {"event_id": rows} | self._events.read(start, stop) | self._dates_of(start, stop)
        has_truth = self._truth.exists
        truth, stamps = self._truth.read(rows, table.get("frame_index")) if has_truth else ({}, {})
        others, showers = self._best_fits(start, stop) if self._has_fits else ({}, {})
        hits = self.read_hits(start, stop)
        raw = RawEvents(
            self.n_hits[start:stop], hits, table, truth, {}, others, stamps, {}, showers
        )
        return self._weights.applied(self._vetoes.added_to(raw), start)

    def read_hits(self, start: int, stop: int) -> Columns:
        return unplaced_as_nan(self._hits.read(start, stop))

    def truth_origins(self, detector: Detector) -> list[Array]:
        return origins_in_header(self._file)

    def _dates_of(self, start: int, stop: int) -> Columns:
        """Of the frame. Some simulations give only that of the event, up to 0.1 s later."""
        stored = dict.fromkeys(_DATE_BRANCHES, np.zeros(stop - start)) | self._dates.read(
            start, stop
        )
        frame, simulated = (
            date_columns(stored[f"{name}_s"], stored[f"{name}_ns"])
            for name in ("frame", "simulated")
        )
        return {name: np.where(frame["utc_s"], frame[name], simulated[name]) for name in frame}

    def _truth_of(self, start: int, stop: int) -> Columns:
        return self._truth.read(np.arange(start, stop), None)[0] if self._truth.exists else {}

    def _best_fits(self, start: int, stop: int) -> tuple[dict[str, Columns], dict[str, Columns]]:
        fits = self._fits.read(start, stop)
        stage_lists, fitinf = self._lists.branches.values()
        track_of_stage = event_of_row(stage_lists.lengths(start, stop, depth=2))
        stages = stage_lists.values(start, stop)
        chains = chains_of(fits.pop("rec_type"), track_of_stage, stages)
        for name, place in _PLACE_IN_FITINF.items():
            fits[name] = fitinf.elements(start, stop, place, depth=2)
        counts = self._n_fits[start:stop]
        return {"jpp": best_fits(counts, fits, chains)}, {"jpp": best_showers(counts, fits, chains)}
