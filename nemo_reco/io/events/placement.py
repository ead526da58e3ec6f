"""Put a file's hits on a detector: find their PMTs, calibrate them and leave out the unusable."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from nemo_reco._support.arrays import Array, Columns, KeyLookup, vector_columns, vectors
from nemo_reco._support.errors import InputError
from nemo_reco.io.detectors.channel_map import ChannelMap, channel_address, sensor_address
from nemo_reco.io.events import matching, seen_pmts
from nemo_reco.io.events.hit_times import Times, likely_states
from nemo_reco.io.events.reader import RawEvents, Reader, sample_range
from nemo_reco.io.faults import warn
from nemo_reco.io.ids import MISSING_ID, as_ids
from nemo_reco.tables.events import DIRECTION, POSITION, Events, offsets_of
from nemo_reco.telescope.geometry import Detector, knows_dark_pmts, module_size
from nemo_reco.telescope.time_over_threshold import charge_from_tot, slewing_ns

_USED_UP = {"time", "charge", "tot", "pmt_id", "module_id", "channel", "string_id"}
_USED_UP |= {"tdc", "t0"}
_USED_UP |= {*POSITION, *DIRECTION}


@dataclass(frozen=True, eq=False)
class Placement:
    detector: Detector
    rows_of: Callable[[Columns], Array]
    """Gives the detector's row for each hit, or -1."""
    times: Times = Times.CALIBRATED
    t0_ns: Array | None = None
    pmts_drift: bool = False
    notes: tuple[str, ...] = ()
    shared_places: matching.SharedPlaces | None = None

    def events(self, raw: RawEvents, metadata: dict[str, Any]) -> Events:
        hits = raw.hits
        rows = self.rows_of(hits).astype(np.int32, copy=False)
        # A row of -1 reads the entry appended to each of the detector's columns.
        time, charge = self._time(hits, rows), _charge(hits)
        if self.shared_places:
            rows = self.shared_places.dealt(rows, time, raw.n_hits)
        is_good = np.isfinite(time) & np.isfinite(charge) & (charge >= 0)
        for name in POSITION:
            if name in hits:
                is_good &= np.isfinite(hits[name])
        enabled = np.append(self.detector.enabled, False)
        is_usable = (rows >= 0 if self.detector.enabled.all() else enabled.take(rows)) & is_good
        unusable = np.flatnonzero(~is_usable)
        left_out = {
            "n_bad_hits": ~is_good[unusable],
            "n_disabled_hits": is_good[unusable] & (rows[unusable] >= 0),
            "n_unknown_hits": is_good[unusable] & (rows[unusable] < 0),
        }
        table = raw.table | {
            name: as_ids(raw.table[name], name)
            for name in ("event_id", "run_id")
            if name in raw.table
        }
        offsets, n_hits = offsets_of(raw.n_hits), raw.n_hits
        for name, mask in left_out.items():
            counts = np.diff(np.searchsorted(unusable[mask], offsets))
            table[name] = (counts + table.get(name, 0)).astype(np.int32)
            n_hits = n_hits - counts
        keep = is_usable if len(unusable) else slice(None)
        return Events(
            detector=self.detector,
            offsets=offsets_of(n_hits),
            pmt=rows[keep],
            time=time[keep],
            charge=charge[keep],
            table=table,
            hit_columns=self._other_columns(hits, keep, rows[keep]),
            truth=raw.truth,
            losses=raw.losses,
            other_tracks=raw.other_tracks,
            other_showers=raw.other_showers,
            metadata=metadata,
            vetoes=self._vetoes(raw),
        )

    def _vetoes(self, raw: RawEvents) -> Columns:
        """By PMT id; `MISSING_ID` for one that the detector lacks."""
        if "channel" not in raw.vetoes:
            return raw.vetoes
        return {"pmt_id": np.append(self.detector.pmt_id, MISSING_ID)[self.rows_of(raw.vetoes)]}

    def _time(self, hits: Columns, rows: Array) -> Array:
        time = hits["tdc" if self.times is Times.RAW_IN_TDC else "time"].astype(float, copy=False)
        if self.t0_ns is not None:
            time = time + np.append(self.t0_ns, 0.0)[rows]
        if self.times is not Times.CALIBRATED and "tot" in hits:
            time = time - slewing_ns(hits["tot"])
        return time

    def _other_columns(self, hits: Columns, keep: Array | slice, rows: Array) -> Columns:
        columns = {name: column[keep] for name, column in hits.items() if name not in _USED_UP}
        if "triggered" in columns and columns["triggered"].dtype != bool:
            flags = columns["triggered"]
            columns["triggered"] = (flags != 0) & np.isfinite(flags)
        if self.pmts_drift:
            shift = vectors(hits, "pos")[keep] - self.detector.position[rows]
            columns |= vector_columns("shift", shift)
        return columns


def _charge(hits: Columns) -> Array:
    with np.errstate(over="ignore"):
        if "charge" in hits:
            return hits["charge"].astype(np.float32, copy=False)
        if "tot" in hits:
            return charge_from_tot(hits["tot"]).astype(np.float32, copy=False)
    return np.ones(len(hits["time"]), np.float32)


class NeedsDetectorError(InputError):
    """The file is sound, but its hits have no positions."""


def placements(reader: Reader, given: ChannelMap | None, path: Path) -> list[Placement]:
    """The likeliest first. They differ in whether the times get the detector's t0."""
    sample = reader.filled_hits(*sample_range(reader.n_hits))
    if reader.detector is not None:
        return [_on_stored_detector(reader.detector, given, path)]
    states = likely_states(sample)
    if "pos_x" in sample:
        seen = seen_pmts.survey(reader)
        found = _completed(seen.detector, seen.rows_of, given, path)
        return [replace(found, times=states[0], pmts_drift=seen.drift_m > 0)]
    cure = "Give the .detx or .datx file of this run with --geometry."
    if "pmt_id" in sample:
        if given is None:
            cure = "Give the detector file with --geometry."
            raise NeedsDetectorError("the hits name their PMTs by id and have no positions", cure)
        found = _by_id(given.detector, sample)
    else:
        state = "raw" if states[0].lacks_t0 else "without positions"
        if given is None:
            raise NeedsDetectorError(f"the hits are {state}: they need a detector", cure)
        if given.channel is None or (states[0].lacks_t0 and given.t0_ns is None):
            cause = f"the hits are {state}, and the detector has no channels or time offsets"
            raise InputError(cause, cure)
        found = _by_channel(given)
    has_t0 = given.t0_ns is not None and np.any(given.t0_ns)
    return [
        replace(found, times=state, t0_ns=given.t0_ns if state.lacks_t0 else None)
        for state in states[: 2 if has_t0 else 1]
    ]


def _by_id(detector: Detector, sample: Columns | None = None) -> Placement:
    is_unknown = detector.rows(sample["pmt_id"]) < 0 if sample else np.zeros(0)
    if sample and "string_id" in sample and is_unknown.sum() > len(is_unknown) / 2:
        # Hits name a string and a sensor, where the detector's sensors have ids of their own.
        lookup = KeyLookup(sensor_address(detector.string_id, detector.pmt_id))
        return Placement(detector, lambda hits: lookup.rows(hits["pmt_id"]))
    for step in (1, -1) if sample and is_unknown.any() else ():
        if sample and np.all(detector.rows(sample["pmt_id"] + step) >= 0):
            cause = f"the hits' PMT ids fit the detector's only if {step:+d} is added to them"
            raise InputError(cause, "Count both from 0, or both from 1.")
    return Placement(detector, lambda hits: detector.rows(hits["pmt_id"]))


def _by_channel(given: ChannelMap) -> Placement:
    return Placement(
        given.detector,
        lambda hits: given.rows_of_addresses(channel_address(hits["module_id"], hits["channel"])),
    )


def _on_stored_detector(stored: Detector, given: ChannelMap | None, path: Path) -> Placement:
    if given is not None and stored.is_complete and np.all(given.detector.rows(stored.pmt_id) >= 0):
        return _by_id(given.detector)
    return _completed(stored, lambda hits: stored.rows(hits["pmt_id"]), given, path)


def _completed(
    of_file: Detector, rows_of: Callable[[Columns], Array], given: ChannelMap | None, path: Path
) -> Placement:
    """On the given detector if that is the file's, in which `rows_of` finds the hits."""

    def onto(detector: Detector, rows: Array) -> Placement:
        rows = np.append(rows, -1)
        return Placement(detector, lambda hits: rows[rows_of(hits)])

    if given and (completed := matching.complete(of_file, given)):
        return onto(*completed)
    moved = given and matching.swayed(of_file, given)
    if moved and (completed := matching.complete(of_file, moved)):
        warn(
            path, "the detector given does not match the hits' places; its PMTs are matched by id."
        )
        return onto(*completed)
    if given and (shared := matching.share_places(of_file, given.detector)):
        detector, rows, places = shared
        note = (
            "PMTs share their positions, so a hit's PMT is not known: they are taken to have no "
            "orientation. Add pmt_id or dir_x/y/z for better tracks"
        )
        return replace(onto(detector, rows), shared_places=places, notes=(note,))
    if given and len(of_file):
        looks = given.detector.module and given.detector.module.pmt_directions_deg
        if looks and knows_dark_pmts(of_file) and len(looks) != (size := module_size(of_file)):
            cause = f"the hits are on modules of {size} PMTs, but the telescope's have {len(looks)}"
            raise InputError(cause, "Give the telescope file of these hits, or none.")
        is_described = given.detector.module or given.detector.water
        use = "only its module and water are used" if is_described else "it is not used"
        warn(path, f"the detector given does not match the positions in this file; {use}.")
    return Placement(of_file, rows_of)
