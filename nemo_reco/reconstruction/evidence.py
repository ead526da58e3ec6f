"""How well a track explains an event: its brightness, and its likelihood against noise alone.

Each PMT in the road gives the factor (1 + odds·f(r)/noise)/(1 + odds), odds being those of its
seeing the muon and f the density of its first hit's residual; a dark PMT has only the denominator.
"""

import math
from typing import NamedTuple

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline
from nemo_reco._support.numerics import fill
from nemo_reco.reconstruction.road import (
    Context,
    class_and_contrast,
    find_hits,
    find_pmts,
    road_radius_m,
)
from nemo_reco.reconstruction.track import Track
from nemo_reco.response.classes import WINDOW_NS, first_class
from nemo_reco.response.tables import LEVEL_LIGHT, LEVELS, mixture_density, odds_of_a_hit

FAINTEST, BRIGHTEST = 1.0, 1e6
UNKNOWN_BRIGHTNESS = 3000.0
"""A first guess whose road reaches the PMTs even of a muon that passes far outside them."""
_BEFORE, _WITHIN, _AFTER, _LIT = range(4)
_END_COST = 4.0
"""−ln of the prior odds that the muon starts, or stops, among the PMTs."""
_BUNDLE_COST = 1.0
_STEEPEST_BUNDLE = 0.1
"""Bundles come from above: only a track with a smaller dir_z may be one."""
_SURE_ODDS = 10.0
_END_MARGIN_M = 20.0
_MOST_SURVEYS = 4


class Lighting(NamedTuple):
    """The light along a track, whose hits and PMTs are left listed in the `Road`."""

    brightness: float
    first_m: float
    """The stretch of track that surely gave light."""
    last_m: float
    n_hits: int
    n_pmts: int


class Evidence(NamedTuple):
    log_ratio: float
    brightness: float
    is_bundle: bool
    n_hits: int
    """Hits that are more likely the muon's than noise."""
    n_strings: int


@compiled
def weigh(event: Context, track: Track, brightness: float) -> Evidence:
    """The evidence for a track, as one muon or as a bundle; `brightness` is a first guess."""
    lighting = survey(event, track, brightness)
    dark = _dark_terms(event.road.level_counts, lighting.brightness)
    best = _evidence(event, lighting, dark, False)
    if track.direction[2] < _STEEPEST_BUNDLE:
        bundle = _evidence(event, lighting, dark, True)
        if bundle.log_ratio > best.log_ratio:
            return bundle
    return best


@compiled
def survey(event: Context, track: Track, brightness: float) -> Lighting:
    """Measure the brightness by the PMTs that are lit, fitting the road to the light."""
    for _ in range(_MOST_SURVEYS):
        radius_m = road_radius_m(event.response.light, brightness)
        n_hits = find_hits(event.hits, event.telescope, event.road, track, radius_m)
        n_pmts = find_pmts(event.telescope, event.road, track, radius_m)
        first_m, last_m = _lit_stretch(event, n_hits, brightness)
        lighting = Lighting(brightness, first_m, last_m, n_hits, n_pmts)
        _count_levels(event, lighting)
        counts, guess = event.road.level_counts, brightness
        brightness = likeliest_brightness(counts[_WITHIN], counts[_LIT], event.noise_per_ns, guess)
        brightness = max(brightness, FAINTEST)
        if 0.2 * guess < brightness < 2.5 * guess:
            break
    return Lighting(brightness, first_m, last_m, n_hits, n_pmts)


@compiled
def likeliest_brightness(pmts: Array, lit: Array, noise_per_ns: float, brightness: float) -> float:
    """Fisher scoring on the numbers of PMTs, and of lit ones, at each level of expected light."""
    quiet = math.exp(-noise_per_ns * WINDOW_NS)
    for _ in range(12):
        score, information = brightness_score(pmts, lit, quiet, brightness)
        step = min(max(score / (information + 0.5), -2.0), 2.0)
        brightness = min(max(brightness * math.exp(step), 0.01), BRIGHTEST)
        if abs(step) < 0.02:
            break
    return brightness


@compiled
def brightness_score(
    pmts: Array, lit: Array, quiet: float, brightness: float
) -> tuple[float, float]:
    """The log-likelihood's slope by ln(brightness), and its Fisher information."""
    score, information = 0.0, 0.0
    for level in range(LEVELS):
        expected = brightness * LEVEL_LIGHT[level]
        dark = quiet / (1.0 + odds_of_a_hit(expected))
        is_capped = odds_of_a_hit(expected) < expected * (1.0 + 0.249 * expected)
        slope = 0.0 if is_capped else expected / (1.0 + 0.5 * expected) / (1.0 - dark + 1e-12)
        score += slope * (lit[level] - pmts[level] * (1.0 - dark))
        information += slope * slope * pmts[level] * dark * (1.0 - dark)
    return score, information


@inline
def _lit_stretch(event: Context, n_hits: int, brightness: float) -> tuple[float, float]:
    road, response, classes = event.road, event.response, first_class(brightness, False)
    first_m, last_m = math.inf, -math.inf
    for index in range(n_hits):
        if not first_m <= road.emission_m[index] <= last_m:
            hit_class, contrast = class_and_contrast(event, index, classes, brightness)
            density = mixture_density(response.gaussians, hit_class, road.residual_ns[index])
            if contrast * density > _SURE_ODDS:
                first_m = min(first_m, road.emission_m[index])
                last_m = max(last_m, road.emission_m[index])
    if first_m > last_m:
        return -math.inf, math.inf
    return first_m - _END_MARGIN_M, last_m + _END_MARGIN_M


@inline
def _zone(lighting: Lighting, emission_m: float) -> int:
    return int(emission_m >= lighting.first_m) + int(emission_m > lighting.last_m)


@inline
def _count_levels(event: Context, lighting: Lighting) -> None:
    road, level, counts = event.road, event.response.level, event.road.level_counts
    for row in range(len(counts)):
        fill(counts[row], 0.0)
    for index in range(lighting.n_pmts):
        counts[_zone(lighting, road.pmt_emission_m[index]), level[road.pmt_cell[index]]] += 1.0
    for index in range(lighting.n_hits):
        counts[_LIT, level[road.cell[index]]] += _zone(lighting, road.emission_m[index]) == _WITHIN


@inline
def _dark_terms(counts: Array, brightness: float) -> tuple[float, float, float]:
    before, within, after = 0.0, 0.0, 0.0
    for level in range(LEVELS):
        if counts[_BEFORE, level] + counts[_WITHIN, level] + counts[_AFTER, level] > 0.0:
            cost = math.log(1.0 + odds_of_a_hit(brightness * LEVEL_LIGHT[level]))
            before -= counts[_BEFORE, level] * cost
            within -= counts[_WITHIN, level] * cost
            after -= counts[_AFTER, level] * cost
    return before, within, after


@compiled
def _evidence(
    event: Context, lighting: Lighting, dark: tuple[float, float, float], is_bundle: bool
) -> Evidence:
    road, classes = event.road, first_class(lighting.brightness, is_bundle)
    before, within, after = dark
    product, n_hits, strings_seen, n_strings = 1.0, 0, 0, 0
    for index in range(lighting.n_hits):
        hit_class, contrast = class_and_contrast(event, index, classes, lighting.brightness)
        odds = contrast * mixture_density(
            event.response.gaussians, hit_class, road.residual_ns[index]
        )
        zone = _zone(lighting, road.emission_m[index])
        if zone == _BEFORE:
            before += math.log(1.0 + odds)
        elif zone == _AFTER:
            after += math.log(1.0 + odds)
        else:
            product *= 1.0 + odds
            if product > 1e200:
                within, product = within + math.log(product), 1.0
            n_hits += odds > 1.0
            if odds > _SURE_ODDS:
                # Strings are told apart by a bit each, so the count saturates near 63.
                string = event.telescope.module_string[event.hits.module[road.hit[index]]]
                bit = 1 << (string % 63)
                n_strings, strings_seen = n_strings + (strings_seen & bit == 0), strings_seen | bit
    log_ratio = within + math.log(product) + max(before, -_END_COST) + max(after, -_END_COST)
    log_ratio -= _BUNDLE_COST * is_bundle
    return Evidence(log_ratio, lighting.brightness, is_bundle, n_hits, n_strings)
