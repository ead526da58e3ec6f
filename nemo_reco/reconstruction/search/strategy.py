"""The search of one event, which goes on only while the event is in doubt.

It is a series of moves, each of which lists starts for `follow_starts`:

1. A bright event first gets the linear prefit, which is often enough.
2. The next anchor is taken, and directions and positions around it are scanned.
3. If that gave a new leader, its mirror images are tried. Then back to 2, until several anchors
   in a row bring nothing.
4. A leader that points poorly is moved farther from its light, in case it passed outside.
5. It is also shaken, since its likelihood often has better peaks close by.
"""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline, lean_kernel
from nemo_reco._support.numerics import fill, rank_largest
from nemo_reco.reconstruction.search.candidates import (
    BRIGHTNESS,
    IS_BUNDLE,
    N_COLUMNS,
    N_HITS,
    SCORE,
    SPREAD,
    best_row,
    clear,
    enlist,
)
from nemo_reco.reconstruction.search.linear_prefit import linear_prefit
from nemo_reco.reconstruction.search.mirrors import (
    N_IMAGES,
    N_RECESSIONS,
    image,
    landmarks,
    prompt_share,
    receded,
)
from nemo_reco.reconstruction.search.pulses import (
    N_ROWS,
    STRONGEST_KEPT,
    TIME,
    Pulses,
    find_pulses,
    next_anchor,
    position_of,
    useful_pulses,
)
from nemo_reco.reconstruction.search.refinement import Bench, follow_starts
from nemo_reco.reconstruction.search.scan import (
    N_DIRECTIONS,
    N_POSITIONS,
    Glow,
    best_position,
    find_partners,
    glow_of,
    grid_direction,
    vote_on_directions,
)
from nemo_reco.reconstruction.settings import Search
from nemo_reco.reconstruction.starts import Scene, Starts, context
from nemo_reco.reconstruction.telescope import Telescope
from nemo_reco.reconstruction.track import TRACK_VALUES, Track, load_track, track_of_state

N_HYPOTHESES = 6
MIN_HITS = 5
_RIVAL_MARGIN = 8.0
_LINEAR_BRIGHTNESS = 20.0
_LEAST_PROMPT_SHARE = 0.75
"""One large shower can make a wrong linear prefit look precise, but not put most pulses on time."""
_RECEDING_BRIGHTNESS, _MOST_RECESSIONS = 5.0, 3
_STRONG_TURNS = 2
"""After these, a doubtful event also gets single photoelectrons as anchors, and far voters."""
_NEAR_VOTERS_M = 350.0
_REAL_GAIN = 3.0
_LINEAR_BLUR_NS, _SCAN_BLUR_NS = 120.0, 25.0


class _Effort(NamedTuple):
    anchors: int
    directions: int
    fits: int
    patience: int
    shakes: int
    sure_quality: float
    sure_error: float


class _Work(NamedTuple):
    pulses: Array
    strongest: Array
    partners: Array
    supports: Array
    ranking: Array
    votes: Array
    position_scores: Array
    starts: Array


def search(scene: Scene, settings: Search) -> Starts:
    """The hypotheses worth fitting, event after event: the best, and its close rivals."""
    own, most = settings, int(np.diff(scene.batch.offsets).max(initial=0)) + STRONGEST_KEPT
    sure_error = math.radians(own.sure_error_deg)
    effort = _Effort(
        own.anchors,
        own.directions,
        own.fits,
        own.patience,
        own.shakes,
        own.sure_quality,
        sure_error,
    )
    work = _Work(
        pulses=np.empty((N_ROWS, most), np.float32),
        strongest=np.empty((N_ROWS, STRONGEST_KEPT), np.float32),
        partners=np.zeros((N_ROWS, min(most, 4096)), np.float32),
        supports=np.empty(most, np.float32),
        ranking=np.empty(max(STRONGEST_KEPT, own.directions), np.int64),
        votes=np.empty(N_DIRECTIONS, np.float32),
        position_scores=np.empty(N_POSITIONS, np.float32),
        starts=np.zeros((max(own.fits, N_IMAGES), N_COLUMNS)),
    )
    found = np.zeros((len(scene.batch.time_offset), N_HYPOTHESES, N_COLUMNS))
    _search(scene, effort, work, Bench.empty(most), found)

    score = np.where(found[:, :, N_HITS] >= MIN_HITS, found[:, :, SCORE], -np.inf)
    best = score.max(axis=1, keepdims=True)
    event, slot = np.nonzero(score > best - _RIVAL_MARGIN - 0.01 * abs(best))
    rows = found[event, slot]
    columns = event, rows[:, :TRACK_VALUES], rows[:, BRIGHTNESS], rows[:, IS_BUNDLE]
    return Starts(*(column.copy() for column in columns))


@lean_kernel
def _search(scene: Scene, effort: _Effort, work: _Work, bench: Bench, found: Array) -> None:
    telescope, starts = scene.telescope, work.starts
    for index in range(len(found)):
        event, hypotheses = context(scene, index), found[index]
        clear(hypotheses)
        pulses = find_pulses(event.hits, telescope.facing, work.pulses)
        pulses, brightness = useful_pulses(pulses, work.strongest, work.ranking)
        if brightness > _LINEAR_BRIGHTNESS:
            clear(starts)
            enlist(starts, linear_prefit(pulses), 0.0, 0.0)
            follow_starts(event, pulses, starts, brightness, _LINEAR_BLUR_NS, bench, hypotheses)

            leader = hypotheses[best_row(hypotheses)]
            if prompt_share(pulses, load_track(leader), telescope.kappa) < _LEAST_PROMPT_SHARE:
                leader[SPREAD] = max(leader[SPREAD], 4.0 * effort.sure_error)

        supports, best_score, idle_turns = work.supports[: pulses.size], -math.inf, 0
        fill(supports, -1.0)
        for turn in range(effort.anchors):
            if idle_turns >= _patience(hypotheses, effort):
                break
            is_faint = turn >= _STRONG_TURNS and best_score < effort.sure_quality
            anchor = next_anchor(pulses, supports, is_faint)
            if anchor < 0:
                break
            partners = _scan(
                pulses, anchor, glow_of(event, brightness), is_faint, telescope, effort, work
            )
            follow_starts(event, partners, starts, brightness, _SCAN_BLUR_NS, bench, hypotheses)
            leader = hypotheses[best_row(hypotheses)]
            idle_turns = 0 if leader[SCORE] > best_score + _REAL_GAIN else idle_turns + 1
            if idle_turns == 0 and _patience(hypotheses, effort) > 0:
                _list_images(partners, load_track(leader), telescope, starts)
                follow_starts(
                    event, partners, starts, leader[BRIGHTNESS], _SCAN_BLUR_NS, bench, hypotheses
                )
                leader = hypotheses[best_row(hypotheses)]
            # A wrong track underestimates the light, so every other turn assumes much more.
            best_score, brightness = (
                leader[SCORE],
                max(leader[BRIGHTNESS], 1.0) ** (1.5 - 0.5 * (turn % 2)),
            )

        for _ in range(_MOST_RECESSIONS):
            leader = hypotheses[best_row(hypotheses)]
            best_score, brightness = leader[SCORE], 20.0 * leader[BRIGHTNESS]
            if leader[SPREAD] > effort.sure_error and leader[BRIGHTNESS] > _RECEDING_BRIGHTNESS:
                _list_receded(pulses, load_track(leader), telescope, starts)
                follow_starts(
                    event, pulses, starts, brightness, 2 * _SCAN_BLUR_NS, bench, hypotheses
                )
            if not hypotheses[best_row(hypotheses), SCORE] > best_score + _REAL_GAIN:
                break

        for shake in range(effort.shakes):
            leader = hypotheses[best_row(hypotheses)]
            if leader[SPREAD] > 1.5 * effort.sure_error:
                _list_shaken(leader, shake, starts)
                follow_starts(event, pulses, starts, leader[BRIGHTNESS], 0.0, bench, hypotheses)


@compiled
def _patience(hypotheses: Array, effort: _Effort) -> int:
    """How many anchors in a row must bring nothing better before the search ends."""
    leader = hypotheses[best_row(hypotheses)]
    if leader[SCORE] < 0.5 * effort.sure_quality:
        return effort.anchors
    if leader[SCORE] < effort.sure_quality:
        return effort.patience + 1
    if leader[SPREAD] > 3.0 * effort.sure_error:
        return effort.patience
    return int(leader[SPREAD] > effort.sure_error)


@compiled
def _scan(
    pulses: Pulses,
    pulse: int,
    glow: Glow,
    is_faint: bool,
    telescope: Telescope,
    effort: _Effort,
    work: _Work,
) -> Pulses:
    """List the starts that an anchor leads to, and return its partners."""
    anchor, time = position_of(pulses.table, pulse), float(pulses.table[TIME, pulse])
    voter_m = math.inf if is_faint else _NEAR_VOTERS_M
    partners, voters = find_partners(pulses, anchor, time, glow, voter_m, work.partners)
    vote_on_directions(voters, anchor, time, glow, telescope.kappa, work.votes)
    clear(work.starts)
    for rank in range(rank_largest(work.votes, work.ranking[: effort.directions])):
        direction = grid_direction(work.ranking[rank])
        track, score = best_position(
            voters, anchor, time, direction, glow, telescope, work.position_scores
        )
        enlist(work.starts[: effort.fits], track, score, 0.0)
    return partners


@compiled
def _list_images(partners: Pulses, track: Track, telescope: Telescope, starts: Array) -> None:
    clear(starts)
    marks = landmarks(partners, track, telescope)
    for index in range(N_IMAGES):
        enlist(starts, image(track, marks, index), 0.0, 0.0)


@compiled
def _list_receded(pulses: Pulses, track: Track, telescope: Telescope, starts: Array) -> None:
    clear(starts)
    marks = landmarks(pulses, track, telescope)
    for index in range(N_RECESSIONS):
        enlist(starts, receded(track, marks, index, telescope), 0.0, 0.0)


@inline
def _list_shaken(leader: Array, shake: int, starts: Array) -> None:
    """Tilt by 8, 16 or 24 times the error; the golden angle spreads the bearings evenly."""
    angle, bearing = min(8.0 * (1 + shake % 3) * leader[SPREAD], 0.3), 2.4 * shake
    tilt = (0.0, 0.0, 0.0, angle * math.cos(bearing), angle * math.sin(bearing))
    clear(starts)
    enlist(starts, track_of_state(load_track(leader), tilt), 0.0, 0.0)
