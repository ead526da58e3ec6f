"""Put a file's hits on a detector: find their PMTs, calibrate them and leave out the unusable."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco._support.errors import InputError
from nemo_reco.detector.geometry import Detector
from nemo_reco.detector.time_over_threshold import charge_from_tot, slewing_ns
from nemo_reco.events import DIRECTION, POSITION, Events, offsets_of, vector_columns, vectors
from nemo_reco.io.detectors.channel_map import ChannelMap, channel_address
from nemo_reco.io.events import seen_pmts
from nemo_reco.io.events.reader import RawEvents, Reader, Times
from nemo_reco.io.faults import warn
from nemo_reco.io.ids import KeyLookup, as_ids

_USED_UP = {"time", "charge", "tot", "pmt_id", "module_id", "channel", "string_id"}
_USED_UP |= {*POSITION, *DIRECTION}


@dataclass(frozen=True, eq=False)
class Placement:
    detector: Detector
    rows_of: Callable[[Columns], Array]
    """Gives the detector's row for each hit, or -1."""
    times: Times = Times.CALIBRATED
    t0_ns: Array | None = None
    pmts_drift: bool = False

    def events(self, raw: RawEvents, metadata: dict[str, Any]) -> Events:
        hits = raw.hits
        rows = self.rows_of(hits).astype(np.int32, copy=False)
        # A row of -1 reads the entry appended to each of the detector's columns.
        time, charge = self._time(hits, rows), _charge(hits)
        is_bad = ~(np.isfinite(time) & np.isfinite(charge) & (charge >= 0))
        for name in POSITION:
            if name in hits:
                is_bad |= ~np.isfinite(hits[name])
        is_usable = np.append(self.detector.enabled, False)[rows] & ~is_bad
        left_out = {
            "n_bad_hits": is_bad,
            "n_disabled_hits": ~is_usable & ~is_bad & (rows >= 0),
            "n_unknown_hits": ~is_bad & (rows < 0),
        }
        table = raw.table | {
            name: as_ids(raw.table[name], name)
            for name in ("event_id", "run_id")
            if name in raw.table
        }
        offsets, n_hits = offsets_of(raw.n_hits), raw.n_hits
        for name, mask in left_out.items():
            counts = np.diff(np.searchsorted(np.flatnonzero(mask), offsets))
            table[name] = (counts + table.get(name, 0)).astype(np.int32)
            n_hits = n_hits - counts
        keep = slice(None) if is_usable.all() else is_usable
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
            metadata=metadata,
        )

    def _time(self, hits: Columns, rows: Array) -> Array:
        time = hits["time"].astype(np.float64, copy=False)
        if self.t0_ns is not None:
            time = time + np.append(self.t0_ns, 0.0)[rows]
        if self.times is not Times.CALIBRATED and "tot" in hits:
            time = time - slewing_ns(hits["tot"])
        return time

    def _other_columns(self, hits: Columns, keep: Array | slice, rows: Array) -> Columns:
        columns = {name: column[keep] for name, column in hits.items() if name not in _USED_UP}
        if "triggered" in columns:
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


def choose_placement(reader: Reader, given: ChannelMap | None, path: Path) -> Placement:
    columns = reader.read_hits(0, 0)
    if reader.detector is not None:
        return _on_own_detector(reader.detector, given, path)
    if "pos_x" in columns:
        return _on_seen_pmts(reader, given, path)
    if "pmt_id" in columns:
        if given is None:
            cure = "Give the detector file with --geometry."
            raise InputError("the hits name their PMTs by id and have no positions", cure)
        return _by_id(given.detector)
    return _by_channel(given, reader.times)


def _by_id(detector: Detector) -> Placement:
    return Placement(detector, lambda hits: detector.rows(hits["pmt_id"]))


def _by_channel(given: ChannelMap | None, times: Times) -> Placement:
    cure = "Give the .detx or .datx file of this run with --geometry."
    if given is None:
        raise InputError("the hits are raw: they need a detector's positions and times", cure)
    if given.channel is None or (times is Times.RAW and given.t0_ns is None):
        raise InputError("the hits are raw, and the detector has no channels or time offsets", cure)
    return Placement(
        given.detector,
        lambda hits: given.rows_of_addresses(channel_address(hits["module_id"], hits["channel"])),
        times,
        given.t0_ns if times is Times.RAW else None,
    )


def _on_own_detector(own: Detector, given: ChannelMap | None, path: Path) -> Placement:
    if given is not None and own.is_complete and np.all(given.detector.rows(own.pmt_id) >= 0):
        return _by_id(given.detector)
    detector, rows = _completed(own, given, path)
    return Placement(detector, lambda hits: rows[own.rows(hits["pmt_id"])])


def _on_seen_pmts(reader: Reader, given: ChannelMap | None, path: Path) -> Placement:
    seen = seen_pmts.survey(reader)
    lookup = KeyLookup(seen.keys)
    detector, rows = _completed(seen.detector, given, path)
    return Placement(
        detector,
        lambda hits: rows[lookup.rows(seen.key_of(hits))],
        reader.times,
        pmts_drift=seen.drift_m > 0,
    )


def _completed(own: Detector, given: ChannelMap | None, path: Path) -> tuple[Detector, Array]:
    """The detector to use, and its row for each of `own`, with a last entry of -1."""
    completed = seen_pmts.complete(own, given) if given else None
    if given and len(own) and not completed:
        warn(path, "the detector given does not match the positions in this file; it is not used.")
    detector, rows = completed or (own, np.arange(len(own)))
    return detector, np.append(rows, -1)
