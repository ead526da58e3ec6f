"""The continuous response at work: of a line alone, each module gives one measurement, its first
hit, and the network gives that hit a mixture of its own from all that the module saw."""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Record
from nemo_reco.kernels.jit import compiled, inline
from nemo_reco.kernels.lanes import (
    LANES,
    Lanes,
    block,
    floor,
    in_all_lanes,
    maximum,
    new_table,
    row_numbers,
    take,
    total,
)
from nemo_reco.kernels.numerics import clip, copy_rows, fill, quick_log
from nemo_reco.kernels.quantities import quantities
from nemo_reco.reconstruction.context import Event
from nemo_reco.reconstruction.evidence.survey import Listed, Seen, SeenByHit, Survey
from nemo_reco.reconstruction.hits.prepared import Hit
from nemo_reco.response.classes import DISTANCE_CELLS, INCIDENCE_CELLS
from nemo_reco.response.network import (
    N_FEATURES,
    N_GAUSSIANS,
    N_YIELDS,
    PADDED_OUTPUTS,
    Feature,
    Output,
    evaluate,
    hidden_units,
)
from nemo_reco.response.tables import LINE, Pdf

_HALVING_DELAY_NS = 5.0  # at which the feature of a second or third hit has fallen to one half
_NEVER_NS = 1e4  # the delay of one that did not come
_LEAST_CHARGE_PE = 0.05  # by which the mean incidence is divided
_MOST_FEATURE_PE = 1000.0  # charges and expected light are clipped to this, and to the next
_LEAST_FEATURE_PE = 0.001
_ON_TIME_NS = 2.0  # strong light is early or late by what its residual has beyond this,
_MOST_OFF_NS = 30.0  # but by no more than this
_STRONG_PE = 1.6
"""A module's light is strong from this charge in 12 ns on, and fully so from one more."""

# The local yield: how much brighter than on average the track is about an emission point.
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
_HALF_WEIGHT_M = 60.0  # a module so far from the track counts half
_PRIOR_WEIGHT = 0.3  # of no excess, in a stretch with few modules
_SINGLE_PE = 1.5  # up to this charge, a hit may well be noise
_SURE_PER_PE = 0.2  # each photoelectron beyond counts like so many expected ones against that
_CHARGE_OFFSET_PE = 0.3  # added to the charge, to keep its logarithm steady
_LIGHT_OFFSET_PE = 1.3  # the same for the expected light, plus one since the module is lit


class NetworkSpace(NamedTuple):
    features: Array
    modules_by_distance: Array
    yields: Array
    """Of each module."""
    summed_yields: Array
    """Of the modules up to each bin along the track."""
    hidden: Array
    outputs: Array
    mixtures: Array
    """As the table of classes, with a class for each module."""

    @classmethod
    def sized_for(cls, most_modules: int) -> "NetworkSpace":
        return cls(
            new_table(N_FEATURES, most_modules),
            np.zeros(DISTANCE_CELLS, np.float32),
            new_table(_Yield.END_BIN + 1, most_modules),
            new_table(_Yield.END_BIN, _BINS + 1),
            hidden_units(),
            new_table(PADDED_OUTPUTS, most_modules),
            np.zeros((most_modules + LANES) * Pdf.N_QUANTITIES, np.float32),
        )


@compiled
def describe_modules(track: Record, leeway_ns: float, survey: Survey, space: NetworkSpace) -> None:
    """Leave only the first hits of the nearest modules listed, and their features in `space`.
    Residuals within `leeway_ns` are put down to the detector's calibration."""
    listed, seen, features = survey.hits, survey.seen[LINE], space.features
    most, count, first = features.shape[1] - LANES, 0, 0
    end_cell = _end_of_nearest(survey, most, space.modules_by_distance)
    while first < survey.sizes.hits and count < most:
        is_near, listed[Listed.CHOSEN, count] = seen[Seen.CELL, first] < end_cell, first
        first = _add_up_module(survey, first, features, count)
        count += is_near
    listed[Listed.CHOSEN, block(count)] = listed[Listed.CHOSEN, 0]
    copy_rows(listed[: Listed.MARK], listed[Listed.CHOSEN], count, listed)
    copy_rows(seen[: SeenByHit.CLASS], listed[Listed.CHOSEN], count, seen)
    survey.sizes.hits = count
    for first in range(0, count, LANES):
        rows = block(first)
        features[Feature.LOG_DISTANCE, rows] = seen[SeenByHit.DISTANCE_M, rows]
        features[Feature.INCIDENCE, rows] = seen[SeenByHit.INCIDENCE, rows]
        features[Feature.LOG_LIGHT, rows] = track.brightness * seen[Seen.LIGHT, rows]
    _measure_spread(track, leeway_ns, survey, features)
    _add_local_yields(seen[Seen.EMISSION], count, space)
    _scale_features(track, count, features)


@compiled
def give_mixtures(event: Event, survey: Survey, space: NetworkSpace) -> None:
    """To the modules that have just been described."""
    outputs, seen, count = space.outputs, survey.seen[LINE], survey.sizes.hits
    evaluate(event.response.network, space.features, count, space.hidden, outputs)
    for first in range(0, count, LANES):
        rows, signal = block(first), in_all_lanes(0.0)
        for k in range(N_GAUSSIANS):
            signal += outputs[Output.SIGNAL + k, rows]
        for k in range(N_GAUSSIANS):  # from an `Output` to a `Pdf`: shares, and variances
            outputs[Pdf.WEIGHT + k, rows] = outputs[Output.SIGNAL + k, rows] / signal
            outputs[Output.SIGMA_NS + k, rows] *= outputs[Output.SIGMA_NS + k, rows]
        seen[SeenByHit.SIGNAL_NS, rows] = signal / take(
            event.noise_by_kind, survey.hits[Hit.KIND, rows]
        )
        seen[SeenByHit.CLASS, rows] = row_numbers(rows)
    for row in range(count):
        for quantity in range(Output.N_QUANTITIES):
            space.mixtures[row * Pdf.N_QUANTITIES + quantity] = outputs[quantity, row]


@inline
def _end_of_nearest(survey: Survey, most: int, by_distance: Array) -> int:
    """The cell before which about `most` modules are lit."""
    listed, end, count = survey.hits, 0, 0.0
    fill(by_distance, 0.0)
    for hit in range(survey.sizes.hits):
        is_new = hit == 0 or listed[Hit.MODULE, hit] != listed[Hit.MODULE, hit - 1]
        by_distance[int(survey.seen[LINE, Seen.CELL, hit]) // INCIDENCE_CELLS] += is_new
    while end < DISTANCE_CELLS and (count + by_distance[end] <= most or count == 0):
        count, end = count + by_distance[end], end + 1
    return end * INCIDENCE_CELLS


@inline
def _add_up_module(survey: Survey, first: int, features: Array, row: int) -> int:
    """Write the features of its charges and times, unscaled. Return where its hits end."""
    hits, incidence, end = survey.hits, survey.seen[LINE, SeenByHit.INCIDENCE], first + 1
    first_pe = 1.0 * hits[Hit.OWN_CHARGE, first]
    in_4 = first_pe
    in_12 = first_pe
    in_36 = first_pe
    whole = 1.0 * hits[Hit.CHARGE, first]
    moment = first_pe * incidence[first]
    second_ns = third_ns = _NEVER_NS
    while end < survey.sizes.hits and hits[Hit.MODULE, end] == hits[Hit.MODULE, first]:
        delay, charge = hits[Hit.TIME, end] - hits[Hit.TIME, first], hits[Hit.OWN_CHARGE, end]
        in_4, in_12 = in_4 + charge * _ramp(delay, 4.0), in_12 + charge * _ramp(delay, 12.0)
        in_36, whole = in_36 + charge * _ramp(delay, 36.0), whole + hits[Hit.CHARGE, end]
        moment += charge * _ramp(delay, 36.0) * incidence[end]
        second_ns, third_ns = min(second_ns, delay), min(third_ns, max(second_ns, delay))
        end += 1
    features[Feature.MEAN_INCIDENCE, row] = moment / max(in_36, _LEAST_CHARGE_PE)
    values = first_pe, in_4, in_12, in_36, whole, float(end - first), second_ns, third_ns
    for index in range(len(values)):
        features[Feature.LOG_FIRST_CHARGE + index, row] = values[index]
    return end


@inline
def _ramp(delay_ns: float, span_ns: float) -> float:
    return max(1.0 - delay_ns / span_ns, 0.0)


@inline
def _measure_spread(track: Record, leeway_ns: float, survey: Survey, features: Array) -> None:
    """Far from the track late light is usual, so there it counts for less."""
    seen, count, on_time_ns = survey.seen[LINE], survey.sizes.hits, _ON_TIME_NS + leeway_ns
    weights = near_weights = early = late = in_all_lanes(0.0)
    for first in range(0, count, LANES):
        rows = block(first)
        strength = clip(features[Feature.LOG_CHARGE_IN_12_NS, rows] - _STRONG_PE, 0.0, 1.0)
        weight = strength * (row_numbers(rows) < count)
        far = seen[SeenByHit.DISTANCE_M, rows] / _HALF_WEIGHT_M
        near, residual_ns = weight / (1.0 + far * far), seen[SeenByHit.RESIDUAL_NS, rows]
        early += weight * clip(-residual_ns - on_time_ns, 0.0, _MOST_OFF_NS)
        late += near * clip(residual_ns - on_time_ns, 0.0, _MOST_OFF_NS)
        weights, near_weights = weights + weight, near_weights + near
    track.early_ns = total(early) / (1.0 + total(weights))
    track.late_ns = total(late) / (1.0 + total(near_weights))


@inline
def _scale_features(track: Record, count: int, features: Array) -> None:
    """Bring all to about ±1. These scales define the features, and are part of the model format."""
    for first in range(0, count, LANES):
        rows = block(first)
        distance_m = features[Feature.LOG_DISTANCE, rows]
        features[Feature.LOG_DISTANCE, rows] = quick_log(distance_m + 4.0) - 4.0
        for feature in range(Feature.LOG_LIGHT, Feature.LOG_LIT_PMTS + 1):
            within = clip(features[feature, rows], _LEAST_FEATURE_PE, _MOST_FEATURE_PE)
            features[feature, rows] = 0.5 * quick_log(within)
        for feature in (Feature.SECOND_HIT, Feature.THIRD_HIT):
            features[feature, rows] = _HALVING_DELAY_NS / (
                _HALVING_DELAY_NS + features[feature, rows]
            )
        features[Feature.LOG_BRIGHTNESS, rows] = math.log(min(track.brightness, 1e5)) / 3 - 1
        features[Feature.FROM_ABOVE, rows] = clip(0.5 - 5.0 * track.dir_z, 0.0, 1.0)
        features[Feature.EARLY_LIGHT, rows] = math.sqrt(track.early_ns) - 1.0
        features[Feature.LATE_LIGHT, rows] = 0.5 * math.sqrt(track.late_ns) - 1.0


@compiled
def _add_local_yields(emission_m: Array, count: int, space: NetworkSpace) -> None:
    """The features hold the distances, charges and expected light, not yet as logarithms."""
    _sum_along_track(emission_m, count, space)
    features, sums = space.features, space.summed_yields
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
def _sum_along_track(emission_m: Array, count: int, space: NetworkSpace) -> None:
    """Up to each bin: the weighted ln of the charges over those expected, and the weights. Light
    that may be noise counts for little, and so do distant modules, which see much of the track."""
    features, yields, sums = space.features, space.yields, space.summed_yields
    for first in range(0, count, LANES):
        rows = block(first)
        light = features[Feature.LOG_LIGHT, rows]
        charge = features[Feature.LOG_CHARGE, rows]
        far = features[Feature.LOG_DISTANCE, rows] / _HALF_WEIGHT_M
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
