"""HDF5 files written by km3pipe, format versions 4 and 5."""

from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

import h5py
import numpy as np

from nemo_reco._support.arrays import Array, Columns, KeyLookup
from nemo_reco._support.errors import InputError
from nemo_reco._support.limits import MAX_TRACKS_PER_EVENT, check_event_count
from nemo_reco.io.containers.clock import date_columns
from nemo_reco.io.containers.hdf5 import Table, attribute, column_names, is_hdf5, read_table
from nemo_reco.io.events.generator_weights import Weights
from nemo_reco.io.events.hit_times import has_places, unplaced_as_nan
from nemo_reco.io.events.jpp_fits import JPP_TYPE, best_by_stages, best_fits, best_showers
from nemo_reco.io.events.reader import (
    BLOCK_HITS,
    TRACK_FIELDS,
    RawEvents,
    Reader,
    event_of_row,
    first_of_each,
    sample_range,
)
from nemo_reco.io.events.true_particles import (
    ParticleLists,
    notes_on_currents,
    stated_origins,
    uses_geant3,
)
from nemo_reco.io.faults import COPY_AGAIN
from nemo_reco.tables.events import DIRECTION, POSITION, concatenate_columns, offsets_of
from nemo_reco.telescope.geometry import Detector

_NEWEST_VERSION = 5
_PLACE = (*POSITION, *DIRECTION)
_HIT_COLUMNS = ("dom_id", "channel_id", "time", "tot")
_OUR_NAMES = {"dom_id": "module_id", "channel_id": "channel", "du": "string_id", "pdgid": "type"}
_STAMPS = {name: name for name in ("mc_time", "frame_index", "timestamp", "nanoseconds")}
_STAMPS |= {"mc_t": "mc_time", "utc_seconds": "timestamp", "utc_nanoseconds": "nanoseconds"}
_STAMPS |= {"t_sec": "timestamp", "t_ns": "nanoseconds"}
_GENERATOR_NAMES = {
    "weight_w2": "w2",
    "weight_w4": "normalisation",
    "W2LIST_GSEAGEN_PS": "phase_space",
    "W2LIST_GSEAGEN_BY": "inelasticity",
    "W2LIST_GSEAGEN_CC": "current",
}
_NEUTRINO_NAMES = {"by": "inelasticity", "bjorkeny": "inelasticity", "cc": "current"}
"""Old files have these in the neutrino's row of mc_tracks."""
_FIT_NAMES = {
    "time": ("t", "time"),
    "energy": ("E", "energy"),
    "quality": ("likelihood", "lik"),
    "beta0": ("JGANDALF_BETA0_RAD", "beta0"),
    "n_hits_used": ("JGANDALF_NUMBER_OF_HITS", "n_hits"),
}
# Early versions of km3pipe raised the truth by the height of ARCA's centre, whatever the detector.
_ARCA_CENTRE_HEIGHT_M = 405.93


class Km3pipeReader(Reader):
    format_name = "km3pipe HDF5"
    sensor = "km3net"

    @staticmethod
    def recognises(path: Path, head: bytes) -> bool:
        if not is_hdf5(head):
            return False
        with h5py.File(path) as file:
            return "event_info" in file or "km3pipe" in file.attrs

    def __init__(self, path: Path, resources: ExitStack, table: str | None) -> None:
        super().__init__(path, resources, table)
        self._file = file = resources.enter_context(h5py.File(path))
        self._version = _checked_version(file)
        if "hits" not in file:
            raise InputError("this km3pipe file holds no hits", "Convert it again with its hits.")
        optional = ("group_id", "event_id", "run_id", *_STAMPS, *_GENERATOR_NAMES)
        listing = "event_info" if "event_info" in file else "group_info"
        self._info = Table(file, listing, (), optional)
        check_event_count(self._info.n_rows)
        self._key = "group_id" if "group_id" in self._info.names else "event_id"
        self._event_keys = read_table(file, listing, [self._key])[self._key]
        self._open_hits()
        self._open_truth()
        self._open_fits()
        self._weights = Weights(self._header(), self._info.n_rows, self._truth)
        self.origin = self._weights.origin
        self.notes += self._weights.notes

    def read(self, start: int, stop: int) -> RawEvents:
        info = self._info.read(start, stop)
        table = {"event_id": info.get("event_id", info[self._key])}
        table |= {name: info[name] for name in ("run_id", "frame_index") if name in info}
        stamps = {ours: info[name] for name, ours in _STAMPS.items() if name in info}
        if {"timestamp", "nanoseconds"} <= set(stamps):
            table |= date_columns(stamps["timestamp"], stamps["nanoseconds"])
        tracks, showers = self._best_fits(start, stop)
        raw = RawEvents(
            self.n_hits[start:stop],
            self.read_hits(start, stop),
            table,
            truth=self._truth(start, stop),
            other_tracks=tracks,
            other_showers=showers,
            stamps=stamps,
        )
        return self._weights.applied(raw, start)

    def read_hits(self, start: int, stop: int) -> Columns:
        return unplaced_as_nan(self._hits.read(start, stop))

    def truth_origins(self, detector: Detector) -> list[Array]:
        if self._version < 5 and len(detector):
            rise_m = detector.position[:, 2].mean()
            heights_m = (0.0, rise_m - _ARCA_CENTRE_HEIGHT_M, rise_m)
            return [np.array([0.0, 0.0, height]) for height in heights_m]
        return stated_origins(self._header().get("coord_origin", ""))

    def _header(self) -> dict[str, str]:
        header = self._file.get("raw_header")
        if header is None or not {"parameter", "field_values"} <= set(column_names(header)):
            return {}
        rows = header[:1000][["parameter", "field_values"]].tolist()
        return {tag.decode(errors="replace"): text.decode(errors="replace") for tag, text in rows}

    def _by_event(self, name: str, required: Iterable[str], optional: Iterable[str]) -> "_ByEvent":
        table = Table(self._file, name, required, optional)
        return _ByEvent(self._file, name, table, self._key, self._event_keys)

    def _open_hits(self) -> None:
        first = Table(self._file, "hits", _HIT_COLUMNS, POSITION).read(0, 1000)
        optional = (*_PLACE, "du") if has_places(first) else ("tdc",)
        self._hits = self._by_event("hits", _HIT_COLUMNS, ("triggered", "t0", *optional))
        self.n_hits = self._hits.counts

    def _open_truth(self) -> None:
        self._particles = None
        if "mc_tracks" not in self._file:
            return
        names = column_names(self._file["mc_tracks"])
        required = (*TRACK_FIELDS, "pdgid" if "pdgid" in names else "type")
        if lacking := ", ".join(sorted(set(required) - set(names))):
            self.notes.append(f"there is no truth, because mc_tracks lacks {lacking}")
            return
        particles = self._by_event("mc_tracks", required, ["status", *_NEUTRINO_NAMES])
        is_geant3 = uses_geant3(particles.rows(0, 10_000))
        first = sample_range(particles.counts)
        lists = ParticleLists(particles.counts[slice(*first)], particles.read(*first), is_geant3)
        self._particles, self._lists = particles, lists

    def _truth(self, start: int, stop: int) -> Columns:
        if self._particles is None:
            return {}
        particles = self._particles.read(start, stop)
        counts = self._particles.counts[start:stop]
        stated = {
            ours: first_of_each(counts, particles[name])
            for name, ours in _NEUTRINO_NAMES.items()
            if name in particles
        }
        info = self._info.read(start, stop)
        stated |= {ours: info[name] for name, ours in _GENERATOR_NAMES.items() if name in info}
        truth = self._lists.truth(counts, particles, stated)
        if self._lists.has_neutrinos:
            self.notes += [k for k in notes_on_currents(truth, stated) if k not in self.notes]
        return truth

    def _open_fits(self) -> None:
        self._fits = self._stages = self._showers = None
        optional = [name for names in _FIT_NAMES.values() for name in names]
        if "reco/tracks" in self._file and "reco/rec_stages" in self._file:
            self._fits = self._by_event("reco/tracks", (*_PLACE, "rec_type", "idx"), optional)
            self._stages = self._by_event("reco/rec_stages", ("idx", "rec_stage"), ())
        for name in ("reco/best_jmuon", "reco/gandalf"):
            if self._fits is None and name in self._file:
                self._fits = self._by_event(name, _PLACE, [*optional, "rec_type"])

        for name in ("reco/best_aashower", "reco/best_jshower"):
            if self._stages is None and self._showers is None and name in self._file:
                self._showers = self._by_event(name, _PLACE, optional)
        if self._fits is None and "reco/tracks" in self._file:
            self.notes.append("reco/tracks is not read: without stages, its best is not known")

    def _best_fits(self, start: int, stop: int) -> tuple[dict[str, Columns], dict[str, Columns]]:
        """The tracks, and the showers."""
        showers = {}
        if self._showers is not None:
            counts, fits, _ = _fits_in(self._showers, start, stop)
            showers = best_showers(counts, fits, np.full(counts.sum(), True))
        if self._fits is None:
            return {}, showers
        counts, fits, stored = _fits_in(self._fits, start, stop)
        if self._stages is None:
            # km3io's best may be an old shower fit.
            is_muon = stored.get("rec_type", np.full(counts.sum(), JPP_TYPE)) == JPP_TYPE
            return best_fits(counts, fits, is_muon), showers
        stages = self._stages.read(start, stop)
        # A track's idx restarts in each event.
        track_keys = event_of_row(counts) * 2**32 + stored["idx"].astype(np.int64)
        stage_events = event_of_row(self._stages.counts[start:stop])
        rows = KeyLookup(track_keys).rows(stage_events * 2**32 + stages["idx"].astype(np.int64))
        rows, stage = rows[rows >= 0], stages["rec_stage"][rows >= 0]
        return best_by_stages(counts, fits, stored["rec_type"], rows, stage)


class _ByEvent:
    """A table with a run of rows for each event."""

    def __init__(
        self, file: h5py.File, name: str, table: Table, key: str, event_keys: Array
    ) -> None:
        self._table = table
        node = file[name]
        has_index = isinstance(node, h5py.Group) and "_indices" in node
        if has_index and len(node["_indices"]) == len(event_keys):
            index = read_table(file, f"{name}/_indices", ("index", "n_items"))
            self._starts = index["index"].astype(np.int64)
            self.counts = index["n_items"].astype(np.int64)
        else:
            self._starts, self.counts = _runs(Table(file, name, [key]), event_keys, name)
        is_outside = (self._starts < 0) | (self._starts + self.counts > table.n_rows)
        if name != "hits":
            is_outside |= self.counts > MAX_TRACKS_PER_EVENT
        if is_outside.any():
            row = np.flatnonzero(is_outside)[0]
            cause = f"event row {row} claims {self.counts[row]:,} rows of the {table.n_rows:,}"
            raise InputError(f"{cause}, past the end or the limit", COPY_AGAIN, place=name)

    def rows(self, first: int, end: int) -> Columns:
        stored = self._table.read(first, end)
        return {_OUR_NAMES.get(name, name): column for name, column in stored.items()}

    def read(self, start: int, stop: int) -> Columns:
        counts = self.counts[start:stop]
        starts, counts = self._starts[start:stop][counts > 0], counts[counts > 0]
        if not len(starts):
            return self.rows(0, 0)
        if np.array_equal(starts - starts[0], offsets_of(counts)[:-1]):
            return self.rows(starts[0], starts[-1] + counts[-1])
        pieces = zip(starts, starts + counts, strict=True)
        return concatenate_columns([self.rows(first, end) for first, end in pieces])


def _fits_in(table: _ByEvent, start: int, stop: int) -> tuple[Array, Columns, Columns]:
    """Each event's number of fits, and their columns under our names and under the file's."""
    stored, counts = table.read(start, stop), table.counts[start:stop]
    fits, unknown = {name: stored[name] for name in _PLACE}, np.full(counts.sum(), np.nan)
    for name, aliases in _FIT_NAMES.items():
        fits[name] = next((stored[alias] for alias in aliases if alias in stored), unknown)
    return counts, fits, stored


def _runs(keys: Table, event_keys: Array, name: str) -> tuple[Array, Array]:
    """The first row and the number of rows of each event, from a column of event keys."""
    run_starts, run_keys, last = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)], None
    for first in range(0, keys.n_rows, BLOCK_HITS):
        block = keys.read(first, first + BLOCK_HITS)[keys.names[0]].astype(np.int64)
        changes = np.flatnonzero(np.append(last is None or block[0] != last, np.diff(block) != 0))
        run_starts.append(first + changes)
        run_keys.append(block[changes])
        last = block[-1]
    starts, found = np.concatenate(run_starts), np.concatenate(run_keys)
    counts = np.diff(starts, append=keys.n_rows)
    if np.array_equal(found, event_keys):
        return starts, counts
    if len(np.unique(found)) < len(found) or len(np.unique(event_keys)) < len(event_keys):
        cause = f"the rows cannot be given to events, as values of {keys.names[0]} recur"
        raise InputError(cause, "Give the files one by one instead of joining them.", place=name)
    runs = KeyLookup(found).rows(event_keys.astype(np.int64))
    return np.append(starts, 0)[runs], np.append(counts, 0)[runs]


def _checked_version(file: h5py.File) -> int:
    stated = str(attribute(file, "format_version", _NEWEST_VERSION))
    major = int(stated.partition(".")[0])
    if major > _NEWEST_VERSION:
        cause = f"km3pipe's format version {stated} is newer than {_NEWEST_VERSION}.x"
        raise InputError(cause, "Upgrade nemo-reco, or give the ROOT file.")
    return major
