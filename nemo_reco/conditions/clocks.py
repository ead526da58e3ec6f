"""Clocks that are far off, or that slip.

Against tracks that other strings have fixed, the brightest hits of such a string or module all come
late, or all early, by however much. But a track on few strings bends to suit a clock that is only
some tens of nanoseconds off. Then its hits seem on time, and the fault shows as a steady pull.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Columns, take, vectors
from nemo_reco.conditions.changes import level_starts, likeliest_path, runs_of
from nemo_reco.kernels.numerics import GAUSSIAN_HEIGHT
from nemo_reco.reconstruction.context import Batch
from nemo_reco.reconstruction.hits.prepared import Hit
from nemo_reco.reconstruction.sources import view
from nemo_reco.reconstruction.straight_track import Track
from nemo_reco.response.classes import Kind
from nemo_reco.response.tables import LINE

_REACH_M = 90.0  # from the track, of the hits that time a string
_MODULE_REACH_M = 50.0  # and of those that time a module
_NEAR_M = 15.0  # hits rank by √charge over their distance plus this
_AFTERGLOW_NS = 500.0  # a hit so soon after another on its PMT is not used
_HITS_PER_STRING = 3  # the best so many give a string's delay
_ON_TIME_NS = 25.0  # a string with a smaller delay helps to fix the track

_LEAST_DELAYS = 5  # that can show a slip
FAR_NS = 20.0  # a clock that is always nearer than this is left to the pulls
_NEAR_TRIALS_NS = np.linspace(-FAR_NS, FAR_NS, 17)
_MOST_FAR_TRIALS = 8  # for one clock: the places at which its delays pile up most
_SLIP_LOG_ODDS = 11.0  # that each slip costs, beyond the logarithm of the number of clocks
_PEAK_SHARE = 0.35  # of all delays: the shortest range that holds them is about two σ
_SHARPEST_NS = 1.5
_SINGLE_PRECISION = 1e-7  # of a delay, as a share of it
_LEAST_PULL_NS = 2.5  # of a slip that is found by its pull
_LEAST_STRINGS = 3  # that tell what is usual,
_LEAST_INFORMATION = 0.02  # each with so much, in 1/ns²
_FAR_DEVIATIONS = 6.0  # a string stands out by so many times the strings' median deviation,
_FAR_SIGMAS = 5.0  # and so many times its own error
_STEP_SIZES_NS = np.geomspace(3, 30, 4)
_STEP_LOG_ODDS = 13.0
# The distribution of the delays: a peak, a shoulder, late light, and noise.
_SHARES = 0.5, 0.25, 0.15, 0.1
_SHOULDER_SIGMAS = 3.0
_LATE_NS = 30.0
_NOISE_NS = 150.0


class Slip(NamedTuple):
    """The clock of a string or a module is late from the moment `start` up to `stop`."""

    unit: int
    start: int
    stop: int
    late_ns: float
    error_ns: float = math.nan
    """Of the whole clock, with its own offset."""

    def holds(self, moment: Array | int) -> Array:
        return np.asarray((self.start <= moment) & (moment < self.stop))


def delays_of(
    batch: Batch, tracks: Array, least_others: int = 2, most_strings: int | None = None
) -> tuple[Columns, Columns]:
    """The residual of the brightest hits, for each string and for each module that a track passes.
    Both tables name a ``module``. At least `least_others` strings must fix the track. Of more than
    `most_strings`, only the brightest and nearest count."""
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
    module, event = hits[Hit.MODULE].astype(int), tracks["event"][track]
    string, n_modules = batch.detector.module_string[module], len(batch.detector.module_string)
    merit = np.sqrt(hits[Hit.CHARGE]) / (seen.distance_m + _NEAR_M)
    table = {"event": event, "module": module, "delay_ns": hits[Hit.TIME] - seen.arrival_ns}

    def typical(unit: Array, reach_m: float, n_best: int) -> Array:
        near = np.flatnonzero(seen.distance_m < reach_m)
        group = (event * n_modules + unit)[near]
        return near[_medians_of_best(group, merit[near], table["delay_ns"][near], n_best)]

    of_strings = typical(string, _REACH_M, _HITS_PER_STRING)
    if most_strings:
        order = of_strings[np.lexsort([-merit[of_strings], event[of_strings]])]
        rank = np.arange(len(order)) - np.searchsorted(event[order], event[order])
        of_strings = order[rank < most_strings]
    of_modules = typical(module, _MODULE_REACH_M, 1)
    of_modules = of_modules[~tracks["is_bundle"][track[of_modules]]]  # each sees its nearest muon
    is_on_time = abs(table["delay_ns"][of_strings]) < _ON_TIME_NS
    n_on_time = np.bincount(event[of_strings], is_on_time, len(prepared.n_hits))
    of_strings = of_strings[n_on_time[event[of_strings]] - is_on_time >= least_others]
    of_modules = of_modules[n_on_time[event[of_modules]] >= least_others]
    return take(table, of_strings), take(table, of_modules)


def _medians_of_best(group: Array, merit: Array, values: Array, n_best: int) -> Array:
    """For each group, the row of the lower median of the values of its best few."""
    order = np.lexsort([-merit, group])
    order = order[np.arange(len(order)) - np.searchsorted(group[order], group[order]) < n_best]
    order = order[np.lexsort([values[order], group[order]])]
    _, first, counts = np.unique(group[order], return_index=True, return_counts=True)
    return np.asarray(order[first + (counts - 1) // 2])


def slips_of(delays: Columns, moments: range) -> list[tuple[float, list[Slip]]]:
    """For each ``unit`` that has any: its slips, after the log-odds that they gain. A ``delay_ns``
    is what is left after the ``applied_ns``."""
    if len(delays["unit"]) < _LEAST_DELAYS:
        return []
    ordered, count = np.sort(delays["delay_ns"]), int(_PEAK_SHARE * len(delays["unit"]))
    first = int((ordered[count:] - ordered[:-count]).argmin())
    peak_ns, sigma_ns = ordered[first + count // 2], (ordered[first + count] - ordered[first]) / 2
    late_ns = delays["delay_ns"] - peak_ns + delays["applied_ns"].astype(float)
    order = np.lexsort([delays["moment"], delays["unit"]])
    cost = _SLIP_LOG_ODDS + math.log(len(np.unique(delays["unit"])))
    is_off = abs(late_ns) > FAR_NS / 2
    found = [
        _slips_of_one(
            int(delays["unit"][rows[0]]),
            delays["moment"][rows],
            late_ns[rows],
            max(sigma_ns, _SHARPEST_NS),
            cost,
            moments,
        )
        for rows in (order[start:stop] for start, stop in runs_of(delays["unit"][order]))
        if is_off[rows].sum() >= _LEAST_DELAYS
    ]
    return [(gain, slips) for gain, slips in found if slips]


def _slips_of_one(
    unit: int, moment: Array, late_ns: Array, sigma_ns: float, cost: float, moments: range
) -> tuple[float, list[Slip]]:
    sigma = sigma_ns + _SINGLE_PRECISION * abs(late_ns)
    trials_ns = np.append(_NEAR_TRIALS_NS, _far_peaks(late_ns, sigma))
    logs = _log_density(late_ns[:, None] - trials_ns, sigma[:, None])
    path = likeliest_path(logs, cost, cost / 2 * (abs(trials_ns) > FAR_NS))
    runs, levels_ns = runs_of(path), []
    for start, stop in runs:
        misses_ns = late_ns[start:stop] - trials_ns[path[start]]
        near_ns = misses_ns[abs(misses_ns) <= 2 * sigma[start:stop].max()]
        levels_ns.append(float(trials_ns[path[start]] + np.median(near_ns if len(near_ns) else 0)))
    usual_ns = min(levels_ns, key=abs)
    usual_ns = usual_ns if abs(usual_ns) < FAR_NS else 0.0
    slips = _slips(
        unit,
        moment,
        [start for start, _ in runs],
        np.array(levels_ns) - usual_ns,
        FAR_NS / 2,
        moments,
    )
    steady, best = logs[:, : len(_NEAR_TRIALS_NS)].sum(axis=0), logs[range(len(path)), path].sum()
    is_clear = best - steady[_NEAR_TRIALS_NS == 0].item() > cost
    return float(best - steady.max()), slips * int(is_clear)


def pulled_slips(
    links: Columns, information: Array, weighted: Array, moments: range
) -> list[tuple[float, list[Slip]]]:
    """As `slips_of`, from the `pulls_on_clocks`."""
    totals = np.array([np.bincount(links["string"], terms) for terms in (information, weighted)])
    is_met = totals[0] > _LEAST_INFORMATION
    if is_met.sum() < _LEAST_STRINGS:
        return []
    offsets_ns = totals[1, is_met] / totals[0, is_met]
    centre_ns = np.median(offsets_ns)
    far_ns = max(
        _LEAST_PULL_NS,
        _FAR_DEVIATIONS * np.quantile(abs(offsets_ns - centre_ns), 0.5, method="lower"),
    )
    order, found = np.lexsort([links["moment"], links["string"]]), []
    for rows in (order[start:stop] for start, stop in runs_of(links["string"][order])):
        starts = level_starts(
            information[rows, None], weighted[rows, None], _STEP_SIZES_NS, _STEP_LOG_ODDS
        )
        sums = [np.add.reduceat(terms[rows], starts) for terms in (information, weighted)]
        known, levels_ns = sums[0], sums[1] / (sums[0] + 1e-9) - centre_ns
        usual = abs(levels_ns).argmin()
        if abs(levels_ns[usual]) < far_ns or levels_ns[usual] ** 2 * known[usual] < _FAR_SIGMAS**2:
            levels_ns -= levels_ns[usual]
        string = int(links["string"][rows[0]])
        if slips := _slips(
            string, links["moment"][rows], starts, levels_ns, _LEAST_PULL_NS, moments
        ):
            found.append((float(known @ levels_ns**2 / 2), slips))
    return found


def _slips(
    unit: int, moment: Array, starts: list[int], levels_ns: Array, least_ns: float, moments: range
) -> list[Slip]:
    """A level begins midway between the last track before it and its first."""
    between = [int(moment[start - 1] + moment[start] + 1) // 2 for start in starts[1:]]
    spans = pairwise([moments.start, *between, moments.stop])
    return [
        Slip(unit, *span, ns)
        for span, ns in zip(spans, levels_ns.tolist(), strict=True)
        if abs(ns) > least_ns
    ]


def _far_peaks(late_ns: Array, sigma: Array) -> list[float]:
    order = np.argsort(late_ns)
    late_ns, sigma, peaks = late_ns[order], sigma[order], list[float]()
    around = np.searchsorted(late_ns, late_ns + sigma) - np.searchsorted(late_ns, late_ns - sigma)
    around[abs(late_ns) <= FAR_NS] = 0
    while len(peaks) < _MOST_FAR_TRIALS and around.max() > 2:
        best = around.argmax()
        peaks.append(float(late_ns[best]))
        around[abs(late_ns - late_ns[best]) < 2 * sigma] = 0
    return peaks


def _log_density(delay_ns: Array, sigma: Array) -> Array:
    def gaussian(width_ns: Array) -> Array:
        return np.asarray(GAUSSIAN_HEIGHT / width_ns * np.exp(-0.5 * (delay_ns / width_ns) ** 2))

    peak, shoulder, late, noise = _SHARES
    tail = (delay_ns > 0) * np.exp(-abs(delay_ns) / _LATE_NS) / _LATE_NS
    prompt = peak * gaussian(sigma) + shoulder * gaussian(_SHOULDER_SIGMAS * sigma)
    return np.asarray(np.log(prompt + late * tail + noise / np.maximum(_NOISE_NS, 50 * sigma)))
