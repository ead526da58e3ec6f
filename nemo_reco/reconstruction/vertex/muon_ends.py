"""Where an interaction's muon starts and stops, from its part of Λ by point of emission."""

import math

import numpy as np

from nemo_reco._support.arrays import Array, Record
from nemo_reco._support.jit import compiled, inline
from nemo_reco._support.numerics import f32, int32, unsigned
from nemo_reco.reconstruction.track.likelihood_ratio import END_COST

_BINS_PER_ROOT_M, _HALF_BINS = 2.5, 128
"""The bins widen away from the vertex."""
_EARLIER_START_COST = 6.0
"""−ln of the prior odds that the muon starts among the PMTs before the shower."""
_STOPPING_BRIGHTNESS = 3.0
"""A brighter muon has ever more energy than it could lose in the detector."""


def gain_bins() -> Array:
    return np.empty(2 * _HALF_BINS)


@inline
def bin_of(emission_m: float) -> int:
    steps = min(f32(_BINS_PER_ROOT_M) * math.sqrt(abs(emission_m)), f32(_HALF_BINS - 1))
    place = int32(f32(_HALF_BINS) + math.copysign(steps, emission_m))
    return unsigned(place & (2 * _HALF_BINS - 1))


@compiled
def choose_ends(gain: Array, one: Record) -> None:
    """The muon leaves the detector, or stops. It starts at the vertex, earlier, or outside."""
    after, to_end, end = _best_stretch(gain, _HALF_BINS, 1)
    entering, to_start, start = _best_stretch(gain, _HALF_BINS - 1, -1)
    one.first_m, one.last_m, before = 0.0, math.inf, 0.0
    end_cost = END_COST * max(one.brightness / _STOPPING_BRIGHTNESS, 1.0)
    if to_end - end_cost > after:
        one.last_m, after = end, to_end - end_cost
    if to_start > _EARLIER_START_COST:
        one.first_m, before = -start, to_start - _EARLIER_START_COST
    if entering > before + 1.0:
        one.first_m, before = -math.inf, entering
    one.muon_gain, one.start_gain = before + after, before - entering


@inline
def _best_stretch(gain: Array, first: int, step: int) -> tuple[float, float, float]:
    """Going one way from the vertex: the whole sum, the largest partial sum, and its length."""
    total, largest, n_bins = 0.0, 0.0, 0
    for count in range(1, _HALF_BINS + 1):
        total += gain[first + step * (count - 1)]
        if total > largest:
            largest, n_bins = total, count
    return total, largest, (n_bins / _BINS_PER_ROOT_M) ** 2
