"""Where a line starts and stops: wherever its part of Λ, by point of emission, is largest."""

import math

import numpy as np

from nemo_reco._support.arrays import Array, Record
from nemo_reco.kernels.jit import compiled, inline
from nemo_reco.kernels.lanes import LANES, block, floor, minimum, sqrt, where
from nemo_reco.kernels.numerics import fill
from nemo_reco.reconstruction.evidence.prior import START_COST, stop_cost
from nemo_reco.reconstruction.evidence.survey import N_GAIN_BINS, Listed, Seen, SeenByPmt, Survey
from nemo_reco.response.tables import LINE

_BINS_PER_ROOT_M = 2.5  # the bins widen away from the vertex, or else from the middle of the light
_HALF_BINS = N_GAIN_BINS // 2
_VERTEX_START_MARGIN = 1.0  # in Λ: a line with a shower enters only if that is so much better


@compiled
def choose_ends(track: Record, survey: Survey) -> None:
    """The survey must hold the terms of the whole line."""
    has_vertex, gains = track.shower_gev > 0.0, survey.gains
    origin_m = track.vertex_m if has_vertex else track.middle_m
    fill(gains, 0.0)
    hits, pmts, sizes = survey.seen[LINE], survey.pmts[LINE], survey.sizes
    _add_gains(survey, origin_m, hits[Seen.EMISSION], survey.hits[Listed.GAIN], 1.0, sizes.hits)
    _add_gains(survey, origin_m, pmts[Seen.EMISSION], pmts[SeenByPmt.COST], -1.0, sizes.pmts[LINE])
    after, to_stop, stop_m = _best_stretch(gains, _HALF_BINS, 1)
    entering, to_start, start_m = _best_stretch(gains, _HALF_BINS - 1, -1)

    track.last_m = math.inf
    if to_stop - stop_cost(track) > after:
        track.last_m, after = origin_m + stop_m, to_stop - stop_cost(track)
    track.first_m = origin_m - start_m
    before = to_start - START_COST
    track.start_gain = to_start - entering
    if has_vertex and before < 0.0:
        track.first_m, before, track.start_gain = origin_m, 0.0, -entering
    if entering > before + (_VERTEX_START_MARGIN if has_vertex else 0.0):
        track.first_m, before = -math.inf, entering
    track.line_gain = before + after


@compiled
def _add_gains(
    survey: Survey, origin_m: float, emission_m: Array, values: Array, sign: float, count: int
) -> None:
    gains, bins = survey.gains, survey.gain_bins
    for first in range(0, count, LANES):
        ahead_m = emission_m[block(first)] - origin_m
        steps = floor(minimum(_BINS_PER_ROOT_M * sqrt(abs(ahead_m)), _HALF_BINS - 1))
        bins[block(0)] = _HALF_BINS + where(ahead_m < 0.0, -1.0 - steps, steps)
        for lane in range(LANES):
            gains[np.uint32(bins[lane])] += np.float32(sign) * values[first + lane]


@inline
def _best_stretch(gains: Array, first: int, step: int) -> tuple[float, float, float]:
    """Going one way from the origin: the whole sum, the largest partial sum, and its length."""
    whole, largest, n_bins = 0.0, 0.0, 0
    for count in range(1, _HALF_BINS + 1):
        whole += gains[first + step * (count - 1)]
        if whole > largest:
            largest, n_bins = whole, count
    return whole, largest, (n_bins / _BINS_PER_ROOT_M) ** 2
