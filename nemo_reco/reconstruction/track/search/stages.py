"""The stages of one event's search. Each lists starts, which `refine` turns into candidates."""

import math
from dataclasses import asdict
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Record
from nemo_reco._support.jit import compiled, spliced
from nemo_reco._support.numerics import fill, rank_largest
from nemo_reco.reconstruction.hits.pulses import TIME, Pulses, position_of
from nemo_reco.reconstruction.hits.telescope import Telescope
from nemo_reco.reconstruction.settings import Search
from nemo_reco.reconstruction.track.context import EventContext
from nemo_reco.reconstruction.track.road import RoadBuffers
from nemo_reco.reconstruction.track.search.anchors import UNRATED, next_anchor
from nemo_reco.reconstruction.track.search.linear_prefit import linear_prefit
from nemo_reco.reconstruction.track.search.mirrors import (
    N_IMAGES,
    N_RECESSIONS,
    image,
    landmarks,
    prompt_share,
    receded,
)
from nemo_reco.reconstruction.track.search.refinement import NO_ROUGH_FIT, RefinementBuffers, refine
from nemo_reco.reconstruction.track.search.rough_light import RoughLightModel, rough_light_model
from nemo_reco.reconstruction.track.search.scan import (
    N_DIRECTIONS,
    N_POSITIONS,
    Anchor,
    PartnerBuffers,
    best_position,
    find_partners,
    grid_direction,
    vote_on_directions,
)
from nemo_reco.reconstruction.track.search.shortlist import (
    best_of,
    clear,
    enlist,
    shortlist,
    track_of,
)
from nemo_reco.reconstruction.track.straight_track import track_of_state

_LINEAR_BRIGHTNESS = 20.0
"""A fainter muon has too few strong pulses for the linear prefit."""
_LEAST_PROMPT_SHARE = 0.75
"""One large shower can make a wrong linear prefit look precise, but not put most pulses on time."""
_LINEAR_SIGMA_NS, _SCAN_SIGMA_NS, _RECEDED_SIGMA_NS = 120.0, 25.0, 50.0
"""How far off the starts of each stage may be: the annealing σ of their rough fit."""
_REAL_GAIN = 3.0
"""In the log-likelihood ratio. Less is the same track, fitted a little better."""
_UNAMBIGUOUS_STRINGS, _LOST_ERROR = 4, 0.02
"""A track on so many strings has no mirror images, unless its error in radians is above this."""
_STRONG_ANCHORS = 2
"""After these, a doubtful event also gets single photoelectrons as anchors, and far voters."""
_NEAR_VOTERS_M = 350.0
_OPTIMISTIC_POWER = 1.5
"""A wrong track underestimates the light, so every other anchor assumes this power of it."""
_RECEDING_BRIGHTNESS, _RECEDED_BRIGHTNESS_FACTOR, _MOST_RECESSIONS = 5.0, 20.0, 3
"""Only so bright a track is moved outwards, where it has to be this much brighter still."""
_SHAKEN_ERROR, _VAGUE_ERROR, _DISTRUSTED_ERROR = 1.5, 3.0, 4.0
"""In units of `sure_error`. Above the first a track is shaken, and above the second it gets the
full patience. A linear prefit that leaves most pulses late is given the third."""
_NOISE_LIKE_QUALITY = 0.5
"""In units of `sure_quality`. Below it every anchor is tried."""
_SHAKE_ERRORS, _SHAKE_SIZES, _LARGEST_SHAKE, _GOLDEN_ANGLE = 8.0, 3, 0.3, 2.4
"""Shakes tilt by 8, 16 and 24 times the error in turn; the golden angle spreads their bearings."""


class Effort(NamedTuple):
    """The `Search` settings for kernels."""

    anchors: int
    directions: int
    fits: int
    patience: int
    shakes: int
    sure_quality: float
    sure_error: float

    @classmethod
    def of(cls, settings: Search) -> "Effort":
        values = asdict(settings)
        return cls(sure_error=math.radians(values.pop("sure_error_deg")), **values)


class StageBuffers(NamedTuple):
    starts: Array
    supports: Array
    partners: PartnerBuffers
    votes: Array
    best_directions: Array
    position_log_ratios: Array
    refinement: RefinementBuffers

    @classmethod
    def sized_for(cls, road: RoadBuffers, effort: Effort) -> "StageBuffers":
        return cls(
            starts=shortlist(max(effort.fits, N_IMAGES)),
            supports=np.empty(len(road.hits), np.float32),
            partners=PartnerBuffers.empty(len(road.hits)),
            votes=np.empty(N_DIRECTIONS, np.float32),
            best_directions=np.empty(effort.directions, np.int64),
            position_log_ratios=np.empty(N_POSITIONS, np.float32),
            refinement=RefinementBuffers.sized_for(road),
        )


class EventSearch(NamedTuple):
    """What the stages work on. They all add to `candidates`."""

    event: EventContext
    pulses: Pulses
    effort: Effort
    buffers: StageBuffers
    candidates: Array
    narrowing: float
    """Of the roads; see `survey`."""


@spliced
def try_linear_prefit(search: EventSearch, brightness: float) -> None:
    """For a bright event this is often enough."""
    event, pulses, effort, buffers, candidates, _ = search
    if brightness > _LINEAR_BRIGHTNESS:
        clear(buffers.starts)
        enlist(buffers.starts, linear_prefit(pulses, event.telescope.kappa), 0.0, 0.0)
        _refine_starts(search, pulses, brightness, _LINEAR_SIGMA_NS)
        best = best_of(candidates)
        if prompt_share(pulses, track_of(best), event.telescope.kappa) < _LEAST_PROMPT_SHARE:
            best.angular_error = max(best.angular_error, _DISTRUSTED_ERROR * effort.sure_error)


@spliced
def try_anchors(search: EventSearch, brightness: float) -> None:
    """Scan around one anchor after another, until several in a row bring nothing."""
    event, pulses, effort, buffers, candidates, _ = search
    supports, best_log_ratio, fruitless = buffers.supports[: pulses.size], -math.inf, 0
    fill(supports, UNRATED)
    for turn in range(effort.anchors):
        if fruitless >= patience(best_of(candidates), effort):
            break
        is_faint = turn >= _STRONG_ANCHORS and best_log_ratio < effort.sure_quality
        anchor = next_anchor(pulses, supports, is_faint, event.telescope.group_index)
        if anchor < 0:
            break
        light = rough_light_model(event, brightness)
        partners = scan_around(pulses, anchor, light, is_faint, event.telescope, effort, buffers)
        _refine_starts(search, partners, brightness, _SCAN_SIGMA_NS)
        best = best_of(candidates)
        is_new = best.log_ratio > best_log_ratio + _REAL_GAIN
        has_images = best.n_strings < _UNAMBIGUOUS_STRINGS or best.angular_error > _LOST_ERROR
        if is_new and has_images and patience(best, effort) > 0:
            try_mirror_images(search, partners)
        best, fruitless = best_of(candidates), 0 if is_new else fruitless + 1
        best_log_ratio = best.log_ratio
        brightness = max(best.brightness, 1.0) ** (1.0 if turn % 2 else _OPTIMISTIC_POWER)


@spliced
def try_mirror_images(search: EventSearch, pulses: Pulses) -> None:
    """Of the best candidate."""
    best, starts = best_of(search.candidates), search.buffers.starts
    track = track_of(best)
    marks = landmarks(pulses, track, search.event.telescope)
    clear(starts)
    for index in range(N_IMAGES):
        enlist(starts, image(track, marks, index), 0.0, 0.0)
    _refine_starts(search, pulses, best.brightness, _SCAN_SIGMA_NS)


@spliced
def try_farther_out(search: EventSearch) -> None:
    """Move a bright track that points poorly away from its light, in case it passed outside."""
    event, pulses, effort, buffers, candidates, _ = search
    for _ in range(_MOST_RECESSIONS):
        best = best_of(candidates)
        track, best_log_ratio = track_of(best), best.log_ratio
        if not (best.angular_error > effort.sure_error and best.brightness > _RECEDING_BRIGHTNESS):
            break
        marks = landmarks(pulses, track, event.telescope)
        clear(buffers.starts)
        for index in range(N_RECESSIONS):
            enlist(buffers.starts, receded(track, marks, index, event.telescope), 0.0, 0.0)
        brightness = _RECEDED_BRIGHTNESS_FACTOR * best.brightness
        _refine_starts(search, pulses, brightness, _RECEDED_SIGMA_NS)
        if not best_of(candidates).log_ratio > best_log_ratio + _REAL_GAIN:
            break


@spliced
def try_shakes(search: EventSearch) -> None:
    """Restart a track that points poorly with tilts: its likelihood often has better peaks near."""
    starts = search.buffers.starts
    for shake in range(search.effort.shakes):
        best = best_of(search.candidates)
        if best.angular_error > _SHAKEN_ERROR * search.effort.sure_error:
            size = _SHAKE_ERRORS * (1 + shake % _SHAKE_SIZES)
            angle, bearing = min(size * best.angular_error, _LARGEST_SHAKE), _GOLDEN_ANGLE * shake
            tilted = (0.0, 0.0, 0.0, angle * math.cos(bearing), angle * math.sin(bearing))
            clear(starts)
            enlist(starts, track_of_state(track_of(best), tilted), 0.0, 0.0)
            _refine_starts(search, search.pulses, best.brightness, NO_ROUGH_FIT)


@compiled
def patience(best: Record, effort: Effort) -> int:
    """How many anchors in a row must bring nothing better than `best` before the scans end."""
    if best.log_ratio < _NOISE_LIKE_QUALITY * effort.sure_quality:
        return effort.anchors
    if best.log_ratio < effort.sure_quality:
        return effort.patience + 1
    if best.angular_error > _VAGUE_ERROR * effort.sure_error:
        return effort.patience
    return int(best.angular_error > effort.sure_error)


@spliced
def scan_around(
    pulses: Pulses,
    pulse: int,
    light: RoughLightModel,
    is_faint: bool,
    telescope: Telescope,
    effort: Effort,
    buffers: StageBuffers,
) -> Pulses:
    """List the starts that an anchor leads to, and return its partners."""
    anchor = Anchor(position_of(pulses.table, pulse), float(pulses.table[TIME, pulse]))
    voter_m = math.inf if is_faint else _NEAR_VOTERS_M
    partners, voters = find_partners(
        pulses, anchor, light, telescope.group_index, voter_m, buffers.partners
    )
    vote_on_directions(voters, anchor, light, telescope.kappa, buffers.votes)
    clear(buffers.starts)
    for rank in range(rank_largest(buffers.votes, buffers.best_directions)):
        direction = grid_direction(buffers.best_directions[rank])
        track, log_ratio = best_position(
            voters, anchor, direction, light, telescope, buffers.position_log_ratios
        )
        enlist(buffers.starts[: effort.fits], track, log_ratio, 0.0)
    return partners


@spliced
def _refine_starts(
    search: EventSearch, pulses: Pulses, brightness: float, annealing_sigma_ns: float
) -> None:
    event, _, _, buffers, candidates, narrowing = search
    refine(
        event,
        pulses,
        buffers.starts,
        brightness,
        annealing_sigma_ns,
        narrowing,
        buffers.refinement,
        candidates,
    )
