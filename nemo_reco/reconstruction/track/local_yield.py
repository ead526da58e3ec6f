"""How much brighter than on average the track is about each pulse's emission point."""

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline
from nemo_reco._support.numerics import crude_log_ratio, f32, int32, unsigned
from nemo_reco.response.network import BLOCK, N_YIELDS, Feature, at

_BINS, _BIN_M = 384, 8.0
_EXCESS, _WEIGHT = range(2)
_EDGES = np.array([-2.0, -0.9, -0.45, -0.15, 0.15, 0.45, 0.9, 2.0], np.float32)
"""Of the stretches, in units of the pulse's distance plus `_BLUR_M`."""
_BLUR_M, _NEAR_M, _PRIOR_WEIGHT = 20.0, 60.0, 0.3


def yield_sums() -> Array:
    return np.empty((_BINS + 1, 2), np.float32)


@compiled
def add_local_yields(leads: Array, blocks: Array, sums: Array) -> None:
    """The blocks hold the pulses' distances, charges and expected light, not yet as logarithms."""
    _sum_along_track(leads, blocks, sums)
    for index in range(len(leads)):
        block, pulse = blocks[unsigned(index) // BLOCK], unsigned(index) % BLOCK
        scale_m = block[at(Feature.LOG_DISTANCE, pulse)] + f32(_BLUR_M)
        emission_m, total, ahead = leads[index].emission_m, f32(_PRIOR_WEIGHT), f32(0)
        start = _bin_of(emission_m + _EDGES[0] * scale_m)
        for stretch in range(N_YIELDS):
            end = _bin_of(emission_m + _EDGES[stretch + 1] * scale_m)
            excess = sums[end + unsigned(1), _EXCESS] - sums[start, _EXCESS]
            weight = sums[end + unsigned(1), _WEIGHT] - sums[start, _WEIGHT]
            block[at(Feature.LOCAL_YIELD + stretch, pulse)] = excess / (weight + f32(_PRIOR_WEIGHT))
            side = f32((stretch > N_YIELDS // 2) - (stretch < N_YIELDS // 2))
            start, total, ahead = end, total + weight, ahead + side * weight
        block[at(Feature.LIT_AHEAD, pulse)] = ahead / total


@inline
def _sum_along_track(leads: Array, blocks: Array, sums: Array) -> None:
    """Up to each bin: the weighted ln of the charges over those expected, and the weights. Pulses
    that may be noise count for little, and so do distant ones, which see much of the track."""
    for row in range(len(sums)):
        sums[row, _EXCESS] = sums[row, _WEIGHT] = 0.0
    for index in range(len(leads)):
        block, pulse = blocks[unsigned(index) // BLOCK], unsigned(index) % BLOCK
        light, charge = block[at(Feature.LOG_LIGHT, pulse)], block[at(Feature.LOG_CHARGE, pulse)]
        sure, far = (
            light + 0.2 * max(charge - 1.5, 0.0),
            block[at(Feature.LOG_DISTANCE, pulse)] / _NEAR_M,
        )
        weight, after = (
            sure / ((1.0 + sure) * (1.0 + far * far)),
            _bin_of(leads[index].emission_m) + unsigned(1),
        )
        sums[after, _EXCESS] += weight * crude_log_ratio(max(charge, 0.0) + 0.3, light + 1.3)
        sums[after, _WEIGHT] += weight
    excess, total = f32(0), f32(0)
    for row in range(len(sums)):
        excess, total = excess + sums[row, _EXCESS], total + sums[row, _WEIGHT]
        sums[row, _EXCESS], sums[row, _WEIGHT] = excess, total


@inline
def _bin_of(emission_m: float) -> int:
    place = min(max(emission_m * f32(1 / _BIN_M) + f32(_BINS / 2), f32(0)), f32(_BINS - 1))
    return unsigned(int32(place))
