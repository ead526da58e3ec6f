"""An event's background rate, measured in the quietest third of its duration."""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.kernels.jit import compiled, inline
from nemo_reco.kernels.numerics import fill
from nemo_reco.reconstruction.hits.prepared import FOLLOW_UP_NS, Hit
from nemo_reco.response.classes import Kind

TIME_BINS = 1024  # of the histogram of an event's times, about its offset
_TIME_BIN_NS = 50.0
_INTERVALS = 12  # into which the event is cut
_QUIET_INTERVALS = 4  # those with the fewest hits give the rate
_STRAY_SHARE = 0.002
"""Of the hits, at each end of the event. They do not count towards its duration."""
_QUIET_BIAS_SIGMA = 0.7
"""Choosing the quietest intervals biases each one's count low by about this much."""
_PRIOR_HITS = 5.0
"""The weight of the usual rate, which decides for an event with few hits."""
_MOST_BUSY_SHARE = 0.9  # of the time, that the correction for follow-ups takes a PMT to be busy
_PILE_UP_NS = FOLLOW_UP_NS + 25.0
"""With the length of a pulse."""
_PILED_UP = {Kind.DOUBLE: 1, Kind.SEVERAL: 2, Kind.MANY: 7}
"""The fewest further photoelectrons that often make a hit of each kind."""


class Background(NamedTuple):
    per_ns: float
    """On one PMT."""
    start_ns: float
    end_ns: float
    """Of the event, without stray hits. They are equal if it is too short to tell a rate."""


@inline
def measure_background(
    hits: Array, n_pmts: int, usual_per_ns: float, histogram: Array
) -> Background:
    """`histogram` is work space of length `TIME_BINS`."""
    first, last = _duration(hits, histogram)
    count, span_ns = _quiet_count(histogram, first, last)
    per_ns = (count + _PRIOR_HITS) / (span_ns * n_pmts + _PRIOR_HITS / usual_per_ns)
    per_ns /= 1.0 - min(per_ns * FOLLOW_UP_NS, _MOST_BUSY_SHARE)  # follow-ups were not counted
    start_ns = (first - TIME_BINS // 2) * _TIME_BIN_NS
    duration_ns = (last - first) * _TIME_BIN_NS if span_ns > 0 else 0.0
    return Background(per_ns, start_ns, start_ns + duration_ns)


def rates_by_kind(per_ns: Array, usual_per_ns: float, usual_share: Array) -> Array:
    """Far above the usual rate, noise piles up into large charges, which then mean little."""
    excess = np.zeros((len(per_ns), len(usual_share)))
    for kind, count in _PILED_UP.items():
        excess[:, kind] = _at_least(count, per_ns) - _at_least(count, np.array(usual_per_ns))
    return np.asarray(per_ns[:, None] * (1 + np.maximum(excess, 0) / usual_share))


def _at_least(count: int, per_ns: Array) -> Array:
    mean = per_ns * _PILE_UP_NS
    return np.asarray(1 - np.exp(-mean) * sum(mean**k / math.factorial(k) for k in range(count)))


@compiled
def _duration(hits: Array, cumulative: Array) -> tuple[int, int]:
    """Fill the cumulative histogram of the times, and return the event's first and last bin."""
    fill(cumulative, 0)
    for hit in range(hits.shape[1]):
        time_bin = hits[Hit.TIME, hit] / _TIME_BIN_NS + TIME_BINS // 2
        if 0.0 <= time_bin < TIME_BINS:
            cumulative[int(time_bin)] += 1
    total = 0
    for index in range(TIME_BINS):
        total += cumulative[index]
        cumulative[index] = total
    strays = 1.0 + _STRAY_SHARE * cumulative[-1]
    first, last = 0, TIME_BINS - 1
    while first < last and cumulative[first] <= strays:
        first += 1
    while first < last and cumulative[last] >= cumulative[-1] - strays:
        last -= 1
    return first, last


@compiled
def _quiet_count(cumulative: Array, first: int, last: int) -> tuple[float, float]:
    """The hits in the quietest intervals, and the length of those in nanoseconds."""
    if last - first < _INTERVALS:
        return 0.0, 0.0

    bins, total = (last - first) // _INTERVALS, 0.0
    for interval in range(_INTERVALS):
        start = first + interval * bins
        count, rank = cumulative[start + bins] - cumulative[start], 0
        for rival in range(first, first + _INTERVALS * bins, bins):
            rival_count = cumulative[rival + bins] - cumulative[rival]
            rank += int(rival_count < count or (rival_count == count and rival < start))
        total += count if rank < _QUIET_INTERVALS else 0.0
    bias = _QUIET_BIAS_SIGMA * math.sqrt(total * _QUIET_INTERVALS)
    return total + bias, _QUIET_INTERVALS * bins * _TIME_BIN_NS
