"""How much brighter than on average the track is about each module's emission point."""

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.kernels.jit import compiled, inline
from nemo_reco.kernels.lanes import (
    LANES,
    Lanes,
    block,
    floor,
    in_all_lanes,
    maximum,
    new_table,
    take,
)
from nemo_reco.kernels.numerics import clip, fill, quick_log
from nemo_reco.kernels.quantities import quantities
from nemo_reco.response.network import N_YIELDS, Feature

_BINS = 384  # along the track, about its reference point
_BIN_M = 8.0


@quantities
class _Yield:
    """What a module adds to the sums along the track."""

    EXCESS = 0  # ln of its charge over the expected one, times its weight
    WEIGHT = 1
    END_BIN = 2  # the first bin whose sums hold it


_EDGES = np.array([-2.0, -0.9, -0.45, -0.15, 0.15, 0.45, 0.9, 2.0])
"""Of the stretches, in units of the module's distance plus `_BLUR_M`."""
_BLUR_M = 20.0  # keeps the stretches of a very near module from shrinking to nothing
HALF_WEIGHT_M = 60.0  # a module so far from the track counts half
_PRIOR_WEIGHT = 0.3  # of no excess, in a stretch with few modules
_SINGLE_PE = 1.5  # up to this charge, a hit may well be noise
_SURE_PER_PE = 0.2  # each photoelectron beyond counts like so many expected ones against that
_CHARGE_OFFSET_PE = 0.3  # added to the charge, to keep its logarithm steady
_LIGHT_OFFSET_PE = 1.3  # the same for the expected light, plus one since the module is lit


def yield_tables(most_modules: int) -> tuple[Array, Array]:
    return new_table(_Yield.END_BIN + 1, most_modules), new_table(_Yield.END_BIN, _BINS + 1)


@compiled
def add_local_yields(
    emission_m: Array, count: int, features: Array, yields: Array, sums: Array
) -> None:
    """The features hold the distances, charges and expected light, not yet as logarithms."""
    _sum_along_track(emission_m, count, features, yields, sums)
    for first in range(0, count, LANES):
        rows = block(first)
        scale_m = features[Feature.LOG_DISTANCE, rows] + _BLUR_M
        weights = in_all_lanes(_PRIOR_WEIGHT)
        ahead = in_all_lanes(0.0)
        for stretch in range(N_YIELDS):
            start = _bin_of(emission_m[rows] + _EDGES[stretch] * scale_m)
            end = _bin_of(emission_m[rows] + _EDGES[stretch + 1] * scale_m) + 1.0
            excess = take(sums[_Yield.EXCESS], end) - take(sums[_Yield.EXCESS], start)
            weight = take(sums[_Yield.WEIGHT], end) - take(sums[_Yield.WEIGHT], start)
            features[Feature.LOCAL_YIELD + stretch, rows] = excess / (weight + _PRIOR_WEIGHT)
            side = (stretch > N_YIELDS // 2) - (stretch < N_YIELDS // 2)
            weights, ahead = weights + weight, ahead + side * weight
        features[Feature.LIT_AHEAD, rows] = ahead / weights


@inline
def _sum_along_track(
    emission_m: Array, count: int, features: Array, yields: Array, sums: Array
) -> None:
    """Up to each bin: the weighted ln of the charges over those expected, and the weights. Light
    that may be noise counts for little, and so do distant modules, which see much of the track."""
    for first in range(0, count, LANES):
        rows = block(first)
        light = features[Feature.LOG_LIGHT, rows]
        charge = features[Feature.LOG_CHARGE, rows]
        far = features[Feature.LOG_DISTANCE, rows] / HALF_WEIGHT_M
        sure = light + _SURE_PER_PE * maximum(charge - _SINGLE_PE, 0.0)
        weight = yields[_Yield.WEIGHT, rows] = sure / ((1.0 + sure) * (1.0 + far * far))
        yields[_Yield.EXCESS, rows] = weight * quick_log(
            clip(charge + _CHARGE_OFFSET_PE, _CHARGE_OFFSET_PE, 1e9) / (light + _LIGHT_OFFSET_PE)
        )
        yields[_Yield.END_BIN, rows] = _bin_of(emission_m[rows]) + 1.0
    for quantity in (_Yield.EXCESS, _Yield.WEIGHT):
        fill(sums[quantity], 0.0)
        for row in range(count):
            sums[quantity, int(yields[_Yield.END_BIN, row])] += yields[quantity, row]
    for row in range(_BINS):
        sums[_Yield.EXCESS, row + 1] += sums[_Yield.EXCESS, row]
        sums[_Yield.WEIGHT, row + 1] += sums[_Yield.WEIGHT, row]


@inline
def _bin_of(emission_m: Lanes) -> Lanes:
    return floor(clip(emission_m * (1 / _BIN_M) + _BINS / 2, 0.0, _BINS - 1.0))
