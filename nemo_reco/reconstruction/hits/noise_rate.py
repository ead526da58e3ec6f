"""An event's background rate, measured in the quietest third of its duration."""

import math

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline
from nemo_reco._support.numerics import fill
from nemo_reco.reconstruction.hits.prepared import Hits

TIME_BINS, _TIME_BIN_NS = 1024, 50.0
_INTERVALS, _QUIET_INTERVALS = 12, 4
_STRAY_SHARE = 0.002
"""Of the hits, at each end of the event. They do not count towards its duration."""
_QUIET_BIAS_SIGMA = 0.7
"""Choosing the quietest intervals biases each one's count low by about this much."""
_PRIOR_HITS = 5.0
"""The weight of the usual rate, which decides for an event with few hits."""


@inline
def noise_rate_per_ns(hits: Hits, n_pmts: int, usual_per_ns: float, histogram: Array) -> float:
    """On one PMT. `histogram` is work space of length `TIME_BINS`."""
    count, span_ns = _quiet_count(hits, histogram)
    return (count + _PRIOR_HITS) / (span_ns * n_pmts + _PRIOR_HITS / usual_per_ns)


@compiled
def _quiet_count(hits: Hits, cumulative: Array) -> tuple[float, float]:
    """The hits in the quietest intervals, and the length of those in nanoseconds."""
    fill(cumulative, 0.0)
    for time in hits.time:
        time_bin = time / _TIME_BIN_NS + TIME_BINS // 2
        if 0.0 <= time_bin < TIME_BINS:
            cumulative[int(time_bin)] += 1.0
    for index in range(1, TIME_BINS):
        cumulative[index] += cumulative[index - 1]
    strays = 1.0 + _STRAY_SHARE * cumulative[-1]
    first, last = 0, TIME_BINS - 1
    while first < last and cumulative[first] <= strays:
        first += 1
    while first < last and cumulative[last] >= cumulative[-1] - strays:
        last -= 1
    if last - first < _INTERVALS:
        return 0.0, 0.0

    bins, total = (last - first) // _INTERVALS, 0.0
    for interval in range(_INTERVALS):
        start = first + interval * bins
        count, rank = cumulative[start + bins] - cumulative[start], 0
        for other in range(first, first + _INTERVALS * bins, bins):
            other_count = cumulative[other + bins] - cumulative[other]
            rank += int(other_count < count or (other_count == count and other < start))
        total += count if rank < _QUIET_INTERVALS else 0.0
    bias = _QUIET_BIAS_SIGMA * math.sqrt(total * _QUIET_INTERVALS)
    return total + bias, _QUIET_INTERVALS * bins * _TIME_BIN_NS
