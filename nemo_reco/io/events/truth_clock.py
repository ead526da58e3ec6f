"""KM3NeT's hits count from the start of their 100 ms frame, and its truth from the event.

``mc_time`` is the event's time in the run, so the truth needs that less the frame's start. Files
tell the start in different ways, some of them wrongly, and the hits show which is right.
"""

from dataclasses import replace

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco.tables.events import TRUE_TIMES, Events

_FRAME_NS = 1e8
_FARTHEST_NS = 1e6
"""From a muon's stated time to its hits. It may be stated at the surface, 100 km away."""


class TruthClock:
    """The way that serves most of a sample of a file's events."""

    def __init__(self, sample: Events, stamps: Columns) -> None:
        self._way: str | None = None
        self.notes: list[str] = []
        if not sample.truth:
            return
        gap_ns = _gap_ns(sample)
        shifts = _shifts_ns(stamps, gap_ns)
        has_frames = "frame index" in shifts and np.all(stamps["frame_index"] > 0)
        ways = ("frame index", "none") if has_frames else ("timestamp", "nearest frame", "none")
        for way in (way for way in ways if way in shifts):
            misses = abs(gap_ns - shifts[way])[np.isfinite(gap_ns)]
            if np.sum(misses < _FARTHEST_NS) >= len(misses) / 2:
                self._way = way
                return
        self.notes = ["the truth's time is NaN: nothing in the file puts it on the hits' clock"]

    def applied(self, events: Events, stamps: Columns) -> Events:
        """An event whose truth is from another frame loses it, and is marked."""
        if not events.truth:
            return events
        if self._way is None:
            return replace(events, truth=_delayed(events.truth, np.full(len(events), np.nan)))
        gap_ns = _gap_ns(events)
        shift_ns = _shifts_ns(stamps, gap_ns)[self._way]
        is_foreign = abs(gap_ns - shift_ns) > _FARTHEST_NS
        truth = {
            name: np.where(is_foreign, np.nan if column.dtype.kind == "f" else False, column)
            for name, column in _delayed(events.truth, shift_ns).items()
        }
        return replace(events, truth=truth, table=events.table | {"truth_is_foreign": is_foreign})


def _delayed(truth: Columns, shift_ns: Array) -> Columns:
    return truth | {name: truth[name] + shift_ns for name in TRUE_TIMES if name in truth}


def _shifts_ns(stamps: Columns, gap_ns: Array) -> Columns:
    """What to add to the truth's times, by each way that the stamps allow."""
    shifts = {}
    if (mc_time := stamps.get("mc_time")) is not None:
        if "frame_index" in stamps:
            shifts["frame index"] = mc_time - (stamps["frame_index"] - 1.0) * _FRAME_NS
        if {"timestamp", "nanoseconds"} <= set(stamps):
            shifts["timestamp"] = mc_time - 1e9 * stamps["timestamp"] - stamps["nanoseconds"]
        shifts["nearest frame"] = mc_time - np.round((mc_time - gap_ns) / _FRAME_NS) * _FRAME_NS
    return shifts | {"none": np.zeros(len(gap_ns))}


def _gap_ns(events: Events) -> Array:
    """From the truth's time to the middle hit of the list; NaN without either."""
    middle = np.append(events.time, np.nan)[events.offsets[:-1] + events.n_hits // 2]
    of_muon = events.truth["time"]
    time = np.where(np.isnan(of_muon), events.truth.get("vertex_time", np.nan), of_muon)
    return np.where(events.n_hits > 0, middle - time, np.nan)
