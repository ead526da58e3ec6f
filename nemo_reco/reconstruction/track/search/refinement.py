"""From starts to candidates: a rough fit to pulses, a polish on hits, and the likelihood ratio."""

import math
from typing import NamedTuple

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, spliced
from nemo_reco._support.numerics import f32
from nemo_reco._support.symmetric5 import ZERO_VECTOR
from nemo_reco._support.vectors import dot
from nemo_reco.cherenkov import tilt_of
from nemo_reco.reconstruction.hits.pulses import Pulses
from nemo_reco.reconstruction.track.brightness import survey
from nemo_reco.reconstruction.track.context import EventContext
from nemo_reco.reconstruction.track.hit_selection import ChosenHits, RankingBuffers, choose_hits
from nemo_reco.reconstruction.track.likelihood_ratio import assess_track
from nemo_reco.reconstruction.track.m_estimator import anneal, padded, rough_angular_error
from nemo_reco.reconstruction.track.road import RoadBuffers
from nemo_reco.reconstruction.track.search.rough_fit import RoughFitBuffers, rough_fit
from nemo_reco.reconstruction.track.search.rough_light import rough_light_model
from nemo_reco.reconstruction.track.search.shortlist import (
    best_of,
    clear,
    enlist,
    shortlist,
    track_of,
    twin_row,
)
from nemo_reco.reconstruction.track.straight_track import Track, track_of_state

NO_ROUGH_FIT = 0.0
"""An annealing σ that sends the starts straight to the polish."""

_POLISHES = 4
_POLISH_SHARE, _POLISH_MARGIN = 0.95, 10.0
"""A rough fit is polished if its log-ratio is above this share of the best, less the margin."""
_POLISH_HITS, _POLISH_SIGMA_NS, _POLISH_STEPS, _POLISH_ROUNDS = 128, 2.5, 7, 3
_SAME_ROUGH_ANGLE, _SAME_ANGLE, _SAME_POLISHED_ANGLE = 0.02, 0.006, 0.3 * 0.006
"""Radians within which tracks are one: rough fits; candidates; a polish that found nothing new."""
_FAR_TILT, _FAR_BRIGHTNESS_FACTOR = 0.03, 4.0
"""The hits' classes hold only this near the start, and to the brightness that was assumed."""
_ROUGH_HOPELESS_SHARE, _HOPELESS_SHARE = 0.6, 0.9
"""Of the best log-ratio; below them a rough fit, and a polish, get no further round."""


class RefinementBuffers(NamedTuple):
    rough_tracks: Array
    rough_fit: RoughFitBuffers
    ranking: RankingBuffers
    chosen: ChosenHits

    @classmethod
    def sized_for(cls, road: RoadBuffers) -> "RefinementBuffers":
        return cls(
            shortlist(_POLISHES),
            RoughFitBuffers.empty(len(road.hits)),
            RankingBuffers.sized_for(road),
            ChosenHits.empty(_POLISH_HITS, f32),
        )


@compiled
def refine(
    event: EventContext,
    pulses: Pulses,
    starts: Array,
    brightness: float,
    annealing_sigma_ns: float,
    narrowing: float,
    buffers: RefinementBuffers,
    candidates: Array,
) -> None:
    """Fit the starts roughly, polish the best new ones, and enlist those among the candidates."""
    rough, light = buffers.rough_tracks, rough_light_model(event, brightness)
    water, incumbent, bar = event.telescope, best_of(candidates), 0.0
    if incumbent.log_ratio > -math.inf and annealing_sigma_ns > NO_ROUGH_FIT:
        _, own = rough_fit(pulses, track_of(incumbent), 0.0, light, water, buffers.rough_fit, 0.0)
        bar = _POLISH_SHARE * own
    clear(rough)
    for start in starts:
        track, log_ratio, same_angle = track_of(start), 0.0, 0.0
        has_direction = dot(track.direction, track.direction) > 0.5
        if has_direction:
            if annealing_sigma_ns > NO_ROUGH_FIT:
                same_angle, hopeless = (
                    _SAME_ROUGH_ANGLE,
                    _ROUGH_HOPELESS_SHARE * bar - _POLISH_MARGIN,
                )
                track, log_ratio = rough_fit(
                    pulses, track, annealing_sigma_ns, light, water, buffers.rough_fit, hopeless
                )
                bar = max(bar, _POLISH_SHARE * log_ratio)
            enlist(rough, track, log_ratio, same_angle)
    for _ in range(_POLISHES):
        best = best_of(rough)
        if not best.log_ratio > bar - _POLISH_MARGIN:
            break
        best.log_ratio, track = -math.inf, track_of(best)
        if twin_row(candidates, track, _SAME_ANGLE) < 0:
            _polish(event, track, brightness, narrowing, buffers, candidates)


@spliced
def _polish(
    event: EventContext,
    track: Track,
    brightness: float,
    narrowing: float,
    buffers: RefinementBuffers,
    candidates: Array,
) -> None:
    """Refit on hits instead of pulses, each with the peak and width of its class, and assess."""
    chosen, hits, kappa = buffers.chosen, buffers.chosen.measurements, event.telescope.kappa
    for polish_round in range(_POLISH_ROUNDS):
        frame, count = choose_hits(
            event, track, brightness, False, narrowing, buffers.ranking, chosen, 0, _POLISH_HITS
        )
        for row in range(count):
            hits.time[row] -= event.response.peak_ns[chosen.hit_class[row]]
        count = padded(hits, count)
        state = anneal(hits, count, ZERO_VECTOR, kappa, _POLISH_SIGMA_NS, _POLISH_STEPS)
        track = track_of_state(frame, state)
        if polish_round == 0 and twin_row(candidates, track, _SAME_POLISHED_ANGLE) >= 0:
            break
        quality = assess_track(event, track, survey(event, track, brightness, narrowing))
        row = enlist(candidates, track, quality.log_ratio, _SAME_ANGLE)
        if row < 0:
            break
        entry = candidates[row]
        entry.brightness, entry.is_bundle = quality.brightness, quality.is_bundle
        entry.n_hits, entry.n_strings = quality.n_hits, quality.n_strings
        entry.before = quality.before
        entry.first_m, entry.last_m = quality.first_m, quality.last_m
        entry.angular_error = rough_angular_error(hits, count, state, kappa)
        factor, brightness = quality.brightness / brightness, quality.brightness
        is_as_bright = 1.0 / _FAR_BRIGHTNESS_FACTOR < factor < _FAR_BRIGHTNESS_FACTOR
        is_settled = is_as_bright and not tilt_of(state) > _FAR_TILT
        if is_settled or quality.log_ratio < _HOPELESS_SHARE * best_of(candidates).log_ratio:
            break
