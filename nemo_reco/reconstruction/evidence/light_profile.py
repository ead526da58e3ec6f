"""The light yield of each segment of a line, from the PMTs that it lit and those it left dark."""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Record
from nemo_reco.kernels.jit import compiled, inline
from nemo_reco.kernels.lanes import LANES, block, floor, in_all_lanes, total, where
from nemo_reco.kernels.numerics import clip, fill, quick_log
from nemo_reco.reconstruction.evidence.log_ratio import DAMPING, END_MARGIN_M, MOST_BRIGHTNESS
from nemo_reco.reconstruction.evidence.survey import Seen, SeenByPmt, Survey
from nemo_reco.response.hit_probability import light_score, no_noise_probability, visibility
from nemo_reco.response.tables import LINE

MOST_SEGMENTS = 14
_USUAL_SEGMENT_M = 70.0  # they are longer only if there would be too many
_LEVELS = 96  # PMTs are counted in so many steps of the light that they expect at unit brightness
_LOWEST_LOG_LIGHT = -20.0  # ln(photoelectrons) of the first
_LOG_LIGHT_STEP = 0.25
LEVEL_LIGHT = np.exp(_LOWEST_LOG_LIGHT + _LOG_LIGHT_STEP * np.arange(_LEVELS), dtype=np.float32)
_LEAST_BRIGHTNESS = 0.5  # of a segment
_MOST_STEPS = 12  # of Fisher scoring
_LARGEST_LOG_STEP = 2.0  # in ln(brightness)
_CONVERGED_LOG_STEP = 0.02  # a smaller one is the last
_ALL, _LIT = range(2)  # the PMTs of `level_counts`


class LightProfile(NamedTuple):
    """Shape (tracks, `MOST_SEGMENTS`), in order of travel. Unused segments have no information."""

    distance_m: Array
    """Of the segment's middle, from the track's reference point."""
    log_brightness: Array
    information: Array
    """The inverse variance of `log_brightness`."""

    @classmethod
    def blank(cls, count: int) -> "LightProfile":
        return cls(*np.zeros((3, count, MOST_SEGMENTS)))

    def take(self, rows: Array) -> "LightProfile":
        return LightProfile(*(column[rows] for column in self))


def level_counts() -> Array:
    """Work space: all PMTs and the lit ones, by segment and level. The last segment is waste."""
    return np.zeros((2, (MOST_SEGMENTS + 1) * _LEVELS), np.float32)


@compiled
def measure_profile(
    track: Record,
    noise_per_ns: float,
    survey: Survey,
    counts: Array,
    profile: LightProfile,
    row: int,
) -> None:
    """Over the lit stretch of a hypothesis that has just been assessed."""
    first_m = track.first_lit_m - END_MARGIN_M
    span_m = track.last_lit_m - track.first_lit_m + 2 * END_MARGIN_M
    if not span_m > 0.0:
        return
    count = int(min(max(span_m / _USUAL_SEGMENT_M + 0.5, 1.0), MOST_SEGMENTS))
    _count(survey.pmts[LINE], survey.sizes.pmts[LINE], first_m, span_m, count, False, counts[_ALL])
    _count(survey.seen[LINE], survey.sizes.hits, first_m, span_m, count, True, counts[_LIT])
    for segment in range(MOST_SEGMENTS):
        profile.distance_m[row, segment] = (
            first_m + (min(segment, count - 1) + 0.5) * span_m / count
        )
        if segment < count:
            of_segment = counts[:, segment * _LEVELS :]
            brightness, information = likeliest_brightness(
                of_segment, noise_per_ns, track.brightness
            )
            profile.log_brightness[row, segment] = math.log(brightness)
            profile.information[row, segment] = information


@compiled
def _count(
    table: Array,
    size: int,
    first_m: float,
    span_m: float,
    n_segments: int,
    are_hits: bool,
    counts: Array,
) -> None:
    fill(counts, 0.0)
    for first in range(0, size, LANES):
        light = table[Seen.LIGHT, block(first)]
        segment = floor((table[Seen.EMISSION, block(first)] - first_m) * (n_segments / span_m))
        level = clip(
            (quick_log(light + 1e-20) - _LOWEST_LOG_LIGHT) / _LOG_LIGHT_STEP + 0.5,
            0.0,
            _LEVELS - 1.0,
        )
        segment = where(
            (segment >= 0.0) & (segment < n_segments) & (light > 0.0), segment, MOST_SEGMENTS
        )
        table[Seen.PROFILE_BIN, block(first)] = segment * _LEVELS + floor(level)
    for row in range(size):
        counts[int(table[Seen.PROFILE_BIN, row])] += (
            1.0 if are_hits else table[SeenByPmt.COUNT, row]
        )


@inline
def likeliest_brightness(
    counts: Array, noise_per_ns: float, brightness: float
) -> tuple[float, float]:
    """And the information on its logarithm. It is Fisher scoring on the counts at each level."""
    no_noise, information = no_noise_probability(noise_per_ns), 0.0
    for _ in range(_MOST_STEPS):
        scores = informations = in_all_lanes(0.0)
        for first in range(0, _LEVELS, LANES):
            seen = visibility(LINE, brightness * LEVEL_LIGHT[block(first)])
            score, fisher = light_score(
                seen, counts[_ALL, block(first)], counts[_LIT, block(first)], no_noise
            )
            scores, informations = scores + score, informations + fisher
        information = total(informations)
        step = clip(total(scores) / (information + DAMPING), -_LARGEST_LOG_STEP, _LARGEST_LOG_STEP)
        before = brightness
        brightness = clip(brightness * math.exp(step), _LEAST_BRIGHTNESS, MOST_BRIGHTNESS)
        if abs(brightness - before) < _CONVERGED_LOG_STEP * before:
            break
    return brightness, information
