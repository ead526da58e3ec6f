"""The search of one event, which goes on only while the event is in doubt.

Each round takes the next anchor, scans directions and positions around it, fits the best of
those and their mirror images roughly, and holds the best rough fits against all PMTs.
"""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline, lean_kernel
from nemo_reco._support.numerics import rank_largest
from nemo_reco._support.symmetric5 import ZERO_VECTOR
from nemo_reco._support.vectors import Vector, dot
from nemo_reco.reconstruction.evidence import weigh
from nemo_reco.reconstruction.m_estimator import Points, anneal
from nemo_reco.reconstruction.road import Context
from nemo_reco.reconstruction.search.candidates import (
    BRIGHTNESS,
    IS_BUNDLE,
    IS_DONE,
    N_COLUMNS,
    N_HITS,
    N_STRINGS,
    SCORE,
    best_row,
    clear,
    enlist,
    rough_fit,
)
from nemo_reco.reconstruction.search.linear_prefit import linear_prefit
from nemo_reco.reconstruction.search.mirrors import N_REFLECTIONS, N_TURNS, image, main_strings
from nemo_reco.reconstruction.search.pulses import (
    N_ROWS,
    STRENGTH,
    STRONG,
    TIME,
    Pulses,
    copy_pulse,
    find_pulses,
    position_of,
    support,
)
from nemo_reco.reconstruction.search.scan import (
    N_DIRECTIONS,
    N_POSITIONS,
    best_position,
    find_partners,
    grid_direction,
    vote_on_directions,
)
from nemo_reco.reconstruction.selection import Chosen, choose_hits
from nemo_reco.reconstruction.settings import Search
from nemo_reco.reconstruction.starts import Scene, Starts, context
from nemo_reco.reconstruction.telescope import Telescope
from nemo_reco.reconstruction.track import TRACK_VALUES, Track, load_track, track_of_state
from nemo_reco.response.classes import INCIDENCE_CELLS, distance_cell

N_HYPOTHESES = 6
_STRONGEST_KEPT = 64
_PLENTY_STRONG = 30
"""With this many strong pulses, single photoelectrons add nothing to the search."""
_POLISH_HITS = 160
_LEAST_HITS = 5
_RIVAL_MARGIN = 8.0
_SAME_ROUGH_ANGLE, _SAME_ANGLE = 0.02, 0.006


class Effort(NamedTuple):
    anchors: int
    directions: int
    """For each anchor, the best-voted directions whose positions are scanned."""
    fits: int
    """For each anchor, the best of those that are fitted."""
    polishes: int
    polish_margin: float
    sure_score: float
    sure_strings: int
    min_rounds: int


class _Work(NamedTuple):
    pulses: Array
    strongest: Array
    partners: Array
    supports: Array
    ranking: Array
    anchors: Array
    votes: Array
    position_scores: Array
    scanned: Array
    rough: Array
    points: Points
    chosen: Chosen


def search(scene: Scene, settings: Search) -> Starts:
    """The hypotheses worth fitting, event after event: the best, and its close rivals."""
    effort = Effort(
        settings.anchors, settings.directions, settings.fits, 3, 8.0, settings.sure_quality, 3, 1
    )
    found = hypotheses_of(scene, effort)
    score = np.where(found[:, :, N_HITS] >= _LEAST_HITS, found[:, :, SCORE], -np.inf)
    best = score.max(axis=1, keepdims=True)
    event, slot = np.nonzero(score > best - _RIVAL_MARGIN - 0.01 * abs(best))
    rows = found[event, slot]
    return Starts(
        event.copy(),
        rows[:, :TRACK_VALUES].copy(),
        rows[:, BRIGHTNESS].copy(),
        rows[:, IS_BUNDLE].copy(),
    )


def hypotheses_of(scene: Scene, effort: Effort) -> Array:
    """Each event's best hypotheses, in no order; shape (events, `N_HYPOTHESES`, `N_COLUMNS`)."""
    batch = scene.batch
    most = int(np.diff(batch.offsets).max(initial=0)) + _STRONGEST_KEPT
    work = _Work(
        pulses=np.empty((N_ROWS, most), np.float32),
        strongest=np.empty((N_ROWS, _STRONGEST_KEPT), np.float32),
        partners=np.empty((N_ROWS, min(most, 4096)), np.float32),
        supports=np.empty(most, np.float32),
        ranking=np.empty(max(_STRONGEST_KEPT, effort.directions), np.int64),
        anchors=np.empty(effort.anchors, np.int64),
        votes=np.empty(N_DIRECTIONS, np.float32),
        position_scores=np.empty(N_POSITIONS, np.float32),
        scanned=np.zeros((effort.fits, N_COLUMNS)),
        rough=np.zeros((24, N_COLUMNS)),
        points=Points.empty(256),
        chosen=Chosen.empty(_POLISH_HITS),
    )
    hypotheses = np.zeros((len(batch.time_offset), N_HYPOTHESES, N_COLUMNS))
    _search(scene, effort, work, hypotheses)
    return hypotheses


@lean_kernel
def _search(scene: Scene, effort: Effort, work: _Work, all_hypotheses: Array) -> None:
    telescope, response = scene.telescope, scene.response
    near_light = response.light[distance_cell(20.0) + INCIDENCE_CELLS - 1]
    for index in range(len(all_hypotheses)):
        event = context(scene, index)
        hypotheses, contrast = all_hypotheses[index], 2.5 * near_light / event.noise_per_ns
        clear(hypotheses)
        clear(work.rough)
        pulses = _useful_pulses(find_pulses(event.hits, telescope.facing, work.pulses), work)
        n_anchors = _rank_anchors(pulses, True, work)
        for turn in range(effort.anchors):
            if turn == 2 or turn == n_anchors:
                n_anchors = _rank_anchors(pulses, False, work)
            if turn >= n_anchors:
                break
            anchor, time = (
                position_of(pulses.table, work.anchors[turn]),
                float(pulses.table[TIME, work.anchors[turn]]),
            )
            partners = find_partners(pulses, anchor, time, work.partners)
            _explore(partners, anchor, time, contrast, telescope, effort, work)
            _polish_waiting(event, effort, work, hypotheses)
            if _is_settled(hypotheses, turn, effort):
                break


@inline
def _useful_pulses(pulses: Pulses, work: _Work) -> Pulses:
    strength, n_strong = pulses.table[STRENGTH][: pulses.count], 0
    for pulse in range(pulses.count):
        n_strong += strength[pulse] > STRONG
    if n_strong < _PLENTY_STRONG + 0.02 * pulses.count:
        return pulses
    count = rank_largest(strength, work.ranking[: min(n_strong, _STRONGEST_KEPT)])
    for rank in range(count):
        copy_pulse(pulses.table, work.ranking[rank], work.strongest, rank)
    return Pulses(work.strongest, count)


@compiled
def _rank_anchors(pulses: Pulses, strong_only: bool, work: _Work) -> int:
    """Weighing every pulse against every other is slow, so weak ones wait their turn."""
    for pulse in range(pulses.count):
        is_wanted = pulses.table[STRENGTH, pulse] > STRONG or not (
            strong_only or pulses.count > 20_000
        )
        work.supports[pulse] = support(pulses, pulse) if is_wanted else -math.inf
    return rank_largest(work.supports[: pulses.count], work.anchors)


@compiled
def _explore(
    partners: Pulses,
    anchor: Vector,
    time: float,
    contrast: float,
    telescope: Telescope,
    effort: Effort,
    work: _Work,
) -> None:
    """Add the rough fits that one anchor leads to."""
    vote_on_directions(partners, anchor, time, telescope.kappa, work.votes)
    clear(work.scanned)
    for rank in range(rank_largest(work.votes, work.ranking[: effort.directions])):
        direction = grid_direction(work.ranking[rank])
        track, score = best_position(
            partners, anchor, time, direction, contrast, telescope, work.position_scores
        )
        enlist(work.scanned, track, score, 0.0)

    best, best_score = linear_prefit(partners), -math.inf
    strings, n_starts = (anchor, anchor), len(work.scanned) + 1
    origin, n_images = best, N_REFLECTIONS + N_TURNS
    for attempt in range(n_starts + n_images):
        if attempt == 0:
            start, blur_ns = best, 120.0
        elif attempt < n_starts:
            start, blur_ns = load_track(work.scanned[attempt - 1]), 25.0
        else:
            if attempt == n_starts:
                origin, strings = best, main_strings(partners, best, telescope.kappa)
            start, blur_ns = image(origin, strings, attempt - n_starts), 25.0
        if dot(start.direction, start.direction) > 0.5:
            track, score = rough_fit(partners, start, blur_ns, contrast, telescope, work.points)
            enlist(work.rough, track, score, _SAME_ROUGH_ANGLE)
            if score > best_score:
                best, best_score = track, score


@inline
def _polish_waiting(event: Context, effort: Effort, work: _Work, hypotheses: Array) -> None:
    leader = best_row(work.rough, False)
    for _ in range(effort.polishes):
        row = best_row(work.rough, True)
        if row < 0:
            break
        top = work.rough[leader, SCORE]
        if work.rough[row, SCORE] < top - effort.polish_margin - 0.05 * top:
            break
        work.rough[row, IS_DONE] = 1.0
        _polish(event, load_track(work.rough[row]), work.chosen, hypotheses)


@compiled
def _polish(event: Context, track: Track, chosen: Chosen, hypotheses: Array) -> None:
    """Refit on hits instead of pulses, each with the peak and width of its class, and weigh."""
    leader = best_row(hypotheses, False)
    if leader >= 0:
        brightness, is_bundle = hypotheses[leader, BRIGHTNESS], hypotheses[leader, IS_BUNDLE] > 0.0
    else:
        first_look = weigh(event, track, 4.0)
        brightness, is_bundle = first_look.brightness, first_look.is_bundle
    frame, count = choose_hits(event, track, brightness, is_bundle, chosen, 0, _POLISH_HITS)
    for row in range(count):
        chosen.points.time[row] -= event.response.peak_ns[chosen.hit_class[row]]
    track = track_of_state(
        frame, anneal(chosen.points, count, ZERO_VECTOR, event.telescope.kappa, 6.0, 8)
    )
    evidence = weigh(event, track, brightness)
    row = enlist(hypotheses, track, evidence.log_ratio, _SAME_ANGLE)
    if row >= 0:
        hypotheses[row, BRIGHTNESS], hypotheses[row, IS_BUNDLE] = (
            evidence.brightness,
            evidence.is_bundle,
        )
        hypotheses[row, N_HITS], hypotheses[row, N_STRINGS] = evidence.n_hits, evidence.n_strings


@inline
def _is_settled(hypotheses: Array, turn: int, effort: Effort) -> bool:
    leader = best_row(hypotheses, False)
    if leader < 0 or turn + 1 < effort.min_rounds:
        return False
    score, n_strings = hypotheses[leader, SCORE], hypotheses[leader, N_STRINGS]
    return bool(
        score * (turn + 1) > effort.sure_score and n_strings * (turn + 2) >= 2 * effort.sure_strings
    )
