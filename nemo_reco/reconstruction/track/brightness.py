"""Where along a track it gave light, and how much, from the PMTs that are lit and dark."""

import math
from typing import NamedTuple

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline
from nemo_reco._support.numerics import fill
from nemo_reco.reconstruction.track.context import EventContext, odds_against_noise
from nemo_reco.reconstruction.track.road import (
    MOST_SEGMENTS,
    WHOLE,
    count_hits,
    count_pmts,
    find_hits,
    road_radius_m,
    segments_of,
)
from nemo_reco.reconstruction.track.straight_track import Track
from nemo_reco.response.classes import first_class
from nemo_reco.response.hit_probability import (
    MOST_ODDS,
    light_score,
    no_noise_probability,
    odds_of_light,
)
from nemo_reco.response.tables import LEVEL_LIGHT, LEVELS

FAINTEST, BRIGHTEST = 1.0, 1e6
UNKNOWN_BRIGHTNESS = 3000.0
"""A first guess whose road reaches the PMTs even of a muon that passes far outside them."""
SURE_ODDS = 10.0
"""Of a hit's being the muon's and not noise."""
END_MARGIN_M = 20.0
_USUAL_SEGMENT_M = 70.0
_MOST_SURVEYS = 4
_ROAD_HOLDS_FROM, _ROAD_HOLDS_TO = 0.02, 8.0
"""A road made for one brightness serves for these multiples of it."""
NARROWED_FROM, MOST_NARROWING = 30.0, 30.0
"""A search gives a muon brighter than the first the road of one that is up to the second times
fainter. That still holds plenty of hits."""
_MOST_STEPS, _LARGEST_LOG_STEP, _CONVERGED_LOG_STEP = 12, 2.0, 0.02
_DAMPING = 0.5
"""Added to the information, so that a handful of PMTs cannot throw a step far."""
_LOWEST_TRIAL = 0.01


class LitStretch(NamedTuple):
    """The part of a track that surely gave light; all of it if no hit is sure."""

    brightness: float
    first_m: float
    last_m: float
    n_hits: int
    """Those left listed in the `RoadBuffers`."""
    radius_m: float
    n_segments: int
    """In the road's counts. The row `WHOLE` has their sum."""


@compiled
def survey(event: EventContext, track: Track, brightness: float, narrowing: float) -> LitStretch:
    """Measure the brightness, from a first guess, until it agrees with the width of the road.
    That is the road of a muon `narrowing` times fainter."""
    road, level = event.road, event.response.level
    pmts, lit = road.pmt_counts, road.lit_counts
    for _ in range(_MOST_SURVEYS):
        radius_m, guess = road_radius_m(event.response.light, brightness / narrowing), brightness
        n_hits = find_hits(event.hits, event.telescope, road, track, radius_m)
        first_m, last_m = _ends_of_light(event, n_hits, brightness)
        count = int(min(max((last_m - first_m) / _USUAL_SEGMENT_M + 0.5, 1.0), MOST_SEGMENTS))
        segments = segments_of(first_m, last_m, count)
        count_hits(road.hits[:n_hits], segments, level, lit)
        count_pmts(event.telescope, event.is_blind, road, track, radius_m, segments, level, pmts)
        _sum_segments(lit, count)
        _sum_segments(pmts, count)
        brightness = likeliest_brightness(pmts[WHOLE], lit[WHOLE], event.noise_per_ns, guess)
        brightness = max(brightness, FAINTEST)
        if _ROAD_HOLDS_FROM * guess < brightness < _ROAD_HOLDS_TO * guess:
            break
    return LitStretch(brightness, first_m, last_m, n_hits, radius_m, count)


@compiled
def _sum_segments(counts: Array, n_segments: int) -> None:
    fill(counts[WHOLE], 0)
    for segment in range(1, n_segments + 1):
        for level in range(LEVELS):
            counts[WHOLE, level] += counts[segment, level]


@compiled
def likeliest_brightness(pmts: Array, lit: Array, noise_per_ns: float, brightness: float) -> float:
    """Fisher scoring on the numbers of PMTs, and of lit ones, at each level of expected light."""
    no_noise = no_noise_probability(noise_per_ns)
    for _ in range(_MOST_STEPS):
        score, information = brightness_score(pmts, lit, no_noise, brightness)
        step = min(max(score / (information + _DAMPING), -_LARGEST_LOG_STEP), _LARGEST_LOG_STEP)
        brightness = min(max(brightness * math.exp(step), _LOWEST_TRIAL), BRIGHTEST)
        if abs(step) < _CONVERGED_LOG_STEP:
            break
    return brightness


@compiled
def brightness_score(
    pmts: Array, lit: Array, no_noise: float, brightness: float
) -> tuple[float, float]:
    """The log-likelihood's derivative by ln(brightness), and its Fisher information."""
    score, information = 0.0, 0.0
    for level in range(LEVELS):
        expected = brightness * LEVEL_LIGHT[level]
        own_score, own_information = light_score(expected, pmts[level], lit[level], no_noise)
        # Capped odds do not depend on the brightness.
        is_capped = odds_of_light(expected) > MOST_ODDS
        score += 0.0 if is_capped else own_score
        information += 0.0 if is_capped else own_information
    return score, information


@inline
def _ends_of_light(event: EventContext, n_hits: int, brightness: float) -> tuple[float, float]:
    """A little beyond the first and the last emission point of a sure hit."""
    classes, first_m, last_m = first_class(brightness, False), math.inf, -math.inf
    for index in range(n_hits):
        hit = event.road.hits[index]
        is_beyond = (hit.emission_m < first_m) | (hit.emission_m > last_m)
        if is_beyond and odds_against_noise(event, hit, classes, brightness) > SURE_ODDS:
            first_m, last_m = min(first_m, hit.emission_m), max(last_m, hit.emission_m)
    if first_m > last_m:
        return -math.inf, math.inf
    return first_m - END_MARGIN_M, last_m + END_MARGIN_M
