"""Strings whose clocks are far off: against tracks that other strings have fixed, their brightest
hits all come late, or all early, by however much."""

import numpy as np
from scipy.special import bdtrc

from nemo_reco._support.arrays import Array, vectors
from nemo_reco.reconstruction.context import Batch
from nemo_reco.reconstruction.hits.prepared import Hit
from nemo_reco.reconstruction.sources import view
from nemo_reco.reconstruction.straight_track import Track
from nemo_reco.response.classes import Kind
from nemo_reco.response.tables import LINE

DELAYS = np.dtype([("string", "i8"), ("delay_ns", "f8")])
_REACH_M = 90.0  # from the track, of the hits that are used
_NEAR_M = 15.0  # hits rank by √charge over their distance plus this
_AFTERGLOW_NS = 500.0  # a hit so soon after another on its PMT is not used
_HITS_PER_STRING = 3  # the best so many give a string's delay
_ON_TIME_NS = 25.0  # a string with a smaller delay helps to fix the track
_LEAST_OTHER_STRINGS = 2  # that must do so
_FALSE_ALARMS = 0.001  # the chance that any string of a sound detector is reported
_FAR_NS = 20.0  # a smaller median delay is not reported
_PEAK_NS = 8.0  # delays within this of the median belong to its peak


def delays_of(batch: Batch, tracks: Array) -> Array:
    """For each string that a track passes, the median residual of its few brightest hits."""
    prepared = batch.prepared
    kind, gap_ns = prepared.hits[[Hit.KIND, Hit.GAP_NS], : prepared.offsets[-1]]
    rows = np.flatnonzero(
        (kind != Kind.ALONE) & (kind != Kind.FOLLOWING) & (gap_ns > _AFTERGLOW_NS)
    )
    track_of_event = np.full(len(prepared.n_hits), -1)
    track_of_event[tracks["event"]] = np.arange(len(tracks))
    track = track_of_event[np.searchsorted(prepared.offsets, rows, "right") - 1]
    hits, track = prepared.hits[:, rows[track >= 0]], track[track >= 0]
    place, direction = (tuple(vectors(tracks, name)[track].T) for name in ("pos", "dir"))
    line = Track(place, direction, tracks["time"][track])
    seen = view(LINE, line, tuple(hits[: Hit.TIME]), batch.detector.optics)
    string = batch.detector.module_string[hits[Hit.MODULE].astype(int)]
    n_strings = batch.detector.module_string.max(initial=0) + 1
    merit = np.sqrt(hits[Hit.CHARGE]) / (seen.distance_m + _NEAR_M)
    near = np.flatnonzero(seen.distance_m < _REACH_M)
    pairs, delay_ns = _medians_of_best(
        (track * n_strings + string)[near], merit[near], (hits[Hit.TIME] - seen.arrival_ns)[near]
    )
    is_on_time = abs(delay_ns) < _ON_TIME_NS
    n_others = np.bincount(pairs // n_strings, is_on_time)[pairs // n_strings] - is_on_time
    delays = np.empty(len(pairs), DELAYS)
    delays["string"], delays["delay_ns"] = pairs % n_strings, delay_ns
    return delays[n_others >= _LEAST_OTHER_STRINGS]


def _medians_of_best(group: Array, merit: Array, values: Array) -> tuple[Array, Array]:
    """Each group, and the lower median of the values of its best few."""
    order = np.lexsort([-merit, group])
    order = order[
        np.arange(len(order)) - np.searchsorted(group[order], group[order]) < _HITS_PER_STRING
    ]
    order = order[np.lexsort([values[order], group[order]])]
    groups, first, counts = np.unique(group[order], return_index=True, return_counts=True)
    return groups, values[order[first + (counts - 1) // 2]]


def far_strings(delays: Array) -> dict[int, float]:
    """Those whose delays have a peak far from zero, which chance cannot explain."""
    strings, offsets_ns = np.unique(delays["string"]), {}
    for string in strings.tolist():
        delays_ns = delays["delay_ns"][delays["string"] == string]
        delay_ns = float(np.median(delays_ns))
        if (
            abs(delay_ns) > _FAR_NS
            and len(strings) * _chance(delays_ns, delays["delay_ns"]) < _FALSE_ALARMS
        ):
            offsets_ns[string] = round(delay_ns, 1)
    return offsets_ns


def _chance(string_ns: Array, all_ns: Array) -> float:
    """That so many delays would lie about their median, if they were like the other strings'."""
    n_string, n_all = (
        np.sum(abs(delays_ns - np.median(string_ns)) <= _PEAK_NS)
        for delays_ns in (string_ns, all_ns)
    )
    usual_share = (n_all - n_string + 1) / (len(all_ns) - len(string_ns) + 1)
    return float(
        bdtrc(n_string - 2, len(string_ns) - 1, usual_share)
    )  # the median itself does not count
