"""Seeders of a shower, alone or with a muon.

Most events are plainly of a muon from outside, and are spared them.
"""

import math

from nemo_reco._support.arrays import Array, Record
from nemo_reco.kernels.jit import compiled, inline, spliced
from nemo_reco.kernels.lanes import LANES, block, in_all_lanes, row_numbers, sqrt, where
from nemo_reco.kernels.vectors import Vector, dot, moved, scaled, vector_at
from nemo_reco.reconstruction.hypothesis import (
    RIVAL_SHARE,
    SHOWER,
    TRACK,
    TRACK_WITH_SHOWER,
    best_of,
    enlist,
    track_of,
)
from nemo_reco.reconstruction.search.aiming import aim
from nemo_reco.reconstruction.search.anchors import CAUSAL_SLACK_NS, next_anchor, separation
from nemo_reco.reconstruction.search.grids import (
    DIRECTIONS,
    N_DIRECTIONS,
    best_trial,
    direction_table,
    grid_direction,
)
from nemo_reco.reconstruction.search.pulses import STRONG, Pulse, keep_best
from nemo_reco.reconstruction.search.rough import (
    assume_brightness,
    in_lanes,
    scan,
    sow_roughly,
    thin_seeds,
)
from nemo_reco.reconstruction.search.state import (
    FAINT_BRIGHTNESS,
    LOST_ERROR_RAD,
    SAME_SHOWER_RAD,
    Progress,
    Search,
    proposal,
)
from nemo_reco.reconstruction.sources import view
from nemo_reco.reconstruction.straight_track import Track, advanced, distance_along
from nemo_reco.response.tables import LINE, POINT
from nemo_reco.telescope.cherenkov import NS_PER_M

_VAGUE_ERROR_RAD = math.radians(0.2)  # a track may be a shower if its error is above this,
_VAGUE_PER_HIT_RAD = math.radians(1.5)  # and above this over the root of its hits
_DARK_COST = 5.0  # a track may start if the dark PMTs before its light cost more Λ than this,
_DARK_SHARE = 0.1  # plus this share of its Λ: a bright muon's light is uneven
_PLAIN_LIT_M = 400.0  # a track is plainly a muon's if its sure hits stretch so far,
_PLAIN_QUALITY = 110.0  # its Λ is above this,
_PLAIN_BRIGHTNESS = 5.0  # and it is no brighter than this, so that no shower lit them all
_TRIED_WITHIN = 8.0  # in Λ: a track that lacks less of the best is tried with a shower too

_N_ANCHORS = 2
_NEIGHBOUR_M = 220.0  # weak pulses count within this of an anchor; so far costs a unit of merit
_DISTANCES_M = (6.0, 14.0, 28.0, 48.0, 75.0, 110.0, 160.0)  # from an anchor, of the points tried
_BEARINGS = direction_table(48)  # at each of those; a multiple of `LANES`
_NS_PER_DISTANCE_M = 0.7  # such a point's times are off by so much for each metre of that distance,
_LATE_LIGHT_NS = 12.0  # and any point's by this; a pulse so late for a track may be a shower's
_STEPS_ALONG = 160  # at which a flash is sought on a track; a multiple of `LANES`
_BEFORE_M = 80.0  # they begin so far before its lit stretch,
_AFTER_M = 20.0  # and end so far after it
_NS_PER_STEP_M = 3.0  # the times of such a flash are off by so much for each metre of a step
_LATEST_NS = 1500.0  # of a pulse that may be that flash's; so late costs one unit of merit
_NEAR_TRACK_M = 110.0  # weak pulses count for it within this
_MOST_SCANNED_PULSES = 32  # those with most merit
_EARLY_NS = 8.0  # a pulse so much before a shower's light is a muon's, to about this σ
_FAR_M = 300.0  # so far from the shower costs it one unit of merit,
_FORWARD_MERIT = 2.0  # and it gains this times the cosine to the shower's axis
_N_MUONS = 3  # directions that are proposed for a muon from a shower
_SAME_COSINE = math.cos(math.radians(12))  # those are at least so far apart
_SEED_BRIGHTNESS = 3.0  # the least that a seed's line starts with
_SEED_GEV = 10.0  # what a new shower starts with


@compiled
def showers_near_anchors(search: Search, progress: Progress) -> bool:
    """Points from which one flash would explain many pulses: anywhere, or on the best track."""
    track = best_of(search.candidates[TRACK])
    work = search.work
    group_index = search.event.detector.optics.group_index
    is_due = (_is_vague(track) and not _is_plain(track)) or _may_start(search)
    if work.effort.wants_showers:
        is_due = not _has_rival_shower(search)
    if progress.turn or not is_due:
        return False
    assume_brightness(search.event, work.effort.brightness, work.effort)
    for turn in range(_N_ANCHORS):
        anchor = next_anchor(search.useful, work.supports, turn, False, group_index)
        if anchor >= 0:
            _sow_near(search, anchor)
    if track.last_lit_m >= track.first_lit_m and track.log_ratio > -math.inf:
        sow_roughly(search, _flash_on(search, track), 0.0, _SEED_GEV, _LATE_LIGHT_NS)
    thin_seeds(work)
    for seed in work.seeds:
        if seed.log_ratio > -math.inf:
            aim(search.event, seed, work.aiming)
    return True


@compiled
def showers_on_tracks(search: Search, progress: Progress) -> bool:
    """On one track in each turn: at its brightest flash, and a faint one where its light begins."""
    tracks, work = search.candidates[TRACK], search.work
    if progress.turn >= len(tracks) or not _may_start(search):
        return False
    track = tracks[progress.turn]
    if (
        track.log_ratio > best_of(tracks).log_ratio - _TRIED_WITHIN
        and track.last_lit_m >= track.first_lit_m
    ):
        brightness = max(track.brightness, _SEED_BRIGHTNESS)
        work.seeds[0] = proposal(work, _flash_on(search, track), brightness, _SEED_GEV)
        work.seeds[0].first_m = track.first_m - distance_along(
            track_of(track), track_of(work.seeds[0]).position
        )
        work.seeds[1] = proposal(
            work, advanced(track_of(track), track.first_lit_m), brightness, _SEED_GEV
        )
    return True


@compiled
def muons_from_showers(search: Search, progress: Progress) -> bool:
    """From the best shower: along its axis, along the best track, and towards the pulses that
    outran its light. Then the last again, from the best starting track's vertex."""
    shower = best_of(search.candidates[TRACK_WITH_SHOWER if progress.turn else SHOWER])
    track, work = best_of(search.candidates[TRACK]), search.work
    if progress.turn > 1 or shower.log_ratio == -math.inf or not _may_start(search):
        return False
    flash = advanced(track_of(shower), shower.flash_m)
    if progress.turn == 0 and track.log_ratio > -math.inf:
        _sow_muon(search, flash, track_of(track).direction, shower.shower_gev)
        work.seeds[0].brightness = max(track.brightness, _SEED_BRIGHTNESS)
    if _has_rival_shower(search) or _is_lost(track):
        if progress.turn == 0:
            _sow_muon(search, flash, flash.direction, shower.shower_gev)
        if _scan_muons(search, flash):
            for _ in range(_N_MUONS):
                direction = grid_direction(best_trial(work.direction_scores))
                _sow_muon(search, flash, direction, shower.shower_gev)
                for first in range(0, N_DIRECTIONS, LANES):
                    cosine = dot(vector_at(DIRECTIONS, 0, block(first)), direction)
                    work.direction_scores[block(first)] *= cosine < _SAME_COSINE
    return True


@compiled
def _may_start(search: Search) -> bool:
    track = best_of(search.candidates[TRACK])
    return _has_rival_shower(search) or _is_lost(track) or _is_dark_before(track)


@compiled
def _has_rival_shower(search: Search) -> bool:
    shower, track = best_of(search.candidates[SHOWER]), best_of(search.candidates[TRACK])
    return bool(shower.log_ratio > RIVAL_SHARE * track.log_ratio)


@inline
def _is_vague(track: Record) -> bool:
    error = track.angular_error
    return bool(error > _VAGUE_ERROR_RAD and error * math.sqrt(track.n_hits) > _VAGUE_PER_HIT_RAD)


@inline
def _is_plain(track: Record) -> bool:
    is_long = track.last_lit_m - track.first_lit_m > _PLAIN_LIT_M
    return bool(
        is_long and track.log_ratio > _PLAIN_QUALITY and track.brightness < _PLAIN_BRIGHTNESS
    )


@inline
def _is_dark_before(track: Record) -> bool:
    return bool(track.start_gain > _DARK_COST + _DARK_SHARE * track.log_ratio)


@inline
def _is_lost(track: Record) -> bool:
    return bool(
        track.log_ratio == -math.inf
        or (track.angular_error > LOST_ERROR_RAD and track.brightness < FAINT_BRIGHTNESS)
    )


@compiled
def _sow_near(search: Search, anchor: int) -> None:
    """The best of a grid of places about the anchor, whose time gives theirs."""
    pulses, work, optics = search.useful, search.work, search.event.detector.optics
    light_ns_per_m, scores = optics.group_index * NS_PER_M, work.place_scores
    for first in range(0, pulses.shape[1], LANES):
        squared_m, delay_ns = separation(pulses, block(first), anchor)
        distance_m, strength = sqrt(squared_m), pulses[Pulse.STRENGTH, block(first)]
        is_causal = abs(delay_ns) < light_ns_per_m * distance_m + CAUSAL_SLACK_NS
        is_wanted = is_causal & ((strength > STRONG) | (distance_m < _NEIGHBOUR_M))
        pulses[Pulse.MERIT, block(first)] = where(
            is_wanted, strength - distance_m / _NEIGHBOUR_M, -math.inf
        )
    near, n_bearings = _best_pulses(search, pulses), _BEARINGS.shape[1]
    place, time = scaled(vector_at(pulses, Pulse.X, anchor), 1.0), pulses[Pulse.TIME, anchor]
    for trial in range(0, len(_DISTANCES_M) * n_bearings, LANES):
        distance_m = _DISTANCES_M[trial // n_bearings]
        places = moved(place, distance_m, vector_at(_BEARINGS, 0, block(trial % n_bearings)))
        trials = Track(places, (0.0, 0.0, 1.0), time - light_ns_per_m * distance_m)
        blur_ns = in_all_lanes(_LATE_LIGHT_NS + _NS_PER_DISTANCE_M * distance_m)
        scores[block(trial)] = scan(search, POINT, in_lanes(trials), blur_ns, near)
    step, bearing = divmod(best_trial(scores[: len(_DISTANCES_M) * n_bearings]), n_bearings)
    distance_m = _DISTANCES_M[step]
    best = moved(place, distance_m, vector_at(_BEARINGS, 0, bearing))
    flash = Track(best, (0.0, 0.0, 1.0), time - light_ns_per_m * distance_m)
    sow_roughly(search, flash, 0.0, _SEED_GEV, _LATE_LIGHT_NS + _NS_PER_DISTANCE_M * distance_m)


@compiled
def _flash_on(search: Search, muon: Record) -> Track:
    """The point of a track's lit stretch that best explains the pulses that are late for it."""
    pulses = search.pulses
    optics = search.event.detector.optics
    track = track_of(muon)
    scores = search.work.place_scores
    for first in range(0, pulses.shape[1], LANES):
        rows = block(first)
        seen = view(LINE, track, vector_at(pulses, Pulse.X, rows), optics)
        strength = pulses[Pulse.STRENGTH, rows]
        late_ns = pulses[Pulse.TIME, rows] - seen.arrival_ns
        is_near = seen.distance_m < _NEAR_TRACK_M
        is_wanted = (
            (late_ns > _LATE_LIGHT_NS) & (late_ns < _LATEST_NS) & (is_near | (strength > STRONG))
        )
        pulses[Pulse.MERIT, rows] = where(
            is_wanted, strength - seen.distance_m / _NEIGHBOUR_M - late_ns / _LATEST_NS, -math.inf
        )
    late = _best_pulses(search, pulses)
    step_m = (muon.last_lit_m - muon.first_lit_m + _BEFORE_M + _AFTER_M) / _STEPS_ALONG
    start_m = muon.first_lit_m - _BEFORE_M
    blur_ns = in_all_lanes(_LATE_LIGHT_NS + _NS_PER_STEP_M * step_m)
    for first in range(0, _STEPS_ALONG, LANES):
        trials = advanced(track, start_m + step_m * row_numbers(block(first)))
        scores[block(first)] = scan(search, POINT, in_lanes(trials), blur_ns, late)
    return advanced(track, start_m + step_m * best_trial(scores[:_STEPS_ALONG]))


@compiled
def _scan_muons(search: Search, flash: Track) -> bool:
    """Score the grid's directions by the pulses before the flash's light, which only a muon from
    it can have made. Return whether there are two."""
    pulses, optics, work = search.pulses, search.event.detector.optics, search.work
    for first in range(0, pulses.shape[1], LANES):
        rows = block(first)
        seen = view(POINT, flash, vector_at(pulses, Pulse.X, rows), optics)
        time = pulses[Pulse.TIME, rows] + _EARLY_NS
        is_early = (time > flash.time + seen.distance_m * NS_PER_M) & (time < seen.arrival_ns)
        strength = pulses[Pulse.STRENGTH, rows]
        merit = strength + _FORWARD_MERIT * seen.emission - seen.distance_m / _FAR_M
        pulses[Pulse.MERIT, rows] = where(is_early, merit, -math.inf)
    early = _best_pulses(search, pulses)
    assume_brightness(search.event, _SEED_BRIGHTNESS, work.effort)
    for first in range(0, N_DIRECTIONS, LANES):
        trials = Track(flash.position, vector_at(DIRECTIONS, 0, block(first)), flash.time)
        blur_ns = in_all_lanes(_EARLY_NS)
        work.direction_scores[block(first)] = scan(search, LINE, in_lanes(trials), blur_ns, early)
    return bool(early.shape[1] > 1)


@compiled
def _sow_muon(search: Search, flash: Track, direction: Vector, shower_gev: float) -> None:
    track = Track(flash.position, direction, flash.time)
    seed = proposal(search.work, track, _SEED_BRIGHTNESS, shower_gev)
    enlist(search.work.seeds, seed, SAME_SHOWER_RAD)


@spliced
def _best_pulses(search: Search, pulses: Array) -> Array:
    return search.work.picked[:, : keep_best(pulses, _MOST_SCANNED_PULSES, search.work.picked)]
