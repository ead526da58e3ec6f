"""Seeders of a muon alone."""

import math

import numpy as np

from nemo_reco._support.arrays import Array, Record
from nemo_reco.kernels.jit import compiled, inline
from nemo_reco.kernels.lanes import LANES, block, maximum, sqrt
from nemo_reco.kernels.numerics import fill, rank_largest
from nemo_reco.kernels.vectors import (
    Vector,
    dot,
    minus,
    moved,
    perpendiculars,
    scaled,
    unit,
    vector_at,
)
from nemo_reco.reconstruction.evidence.prior import STEEPEST_BUNDLE
from nemo_reco.reconstruction.hypothesis import TRACK, best_of, track_of
from nemo_reco.reconstruction.search.anchors import next_anchor, separation
from nemo_reco.reconstruction.search.grids import (
    DIRECTIONS,
    GRID_ERROR_RAD,
    N_DIRECTIONS,
    best_trial,
    grid_direction,
)
from nemo_reco.reconstruction.search.pulses import MOST_COUNTED_STRENGTH, STRONG, Pulse, keep_marked
from nemo_reco.reconstruction.search.rough import (
    assume_brightness,
    explained_share,
    in_lanes,
    road_m,
    scan,
    set_bar,
    sow_roughly,
    thin_seeds,
)
from nemo_reco.reconstruction.search.state import Progress, Search, Shortlisted
from nemo_reco.reconstruction.straight_track import Track
from nemo_reco.response.tables import LINE
from nemo_reco.telescope.cherenkov import C_M_PER_NS, NS_PER_M, arrival_time

_RING_RADII_M = (3.0, 9.0, 17.0, 28.0, 45.0, 70.0, 110.0)  # of the tracks tried about an anchor
_RING_SIZES = (4, 8, 10, 10, 12, 10, 10)  # the tracks on each ring; in all, a multiple of `LANES`
_N_POSITIONS = sum(_RING_SIZES)
_RADII = np.repeat(_RING_RADII_M, _RING_SIZES)
# Each ring is turned by a part of its step, so that they do not line up.
_BEARINGS = np.concatenate([2 * np.pi * (np.arange(n) + n / 8) / n for n in _RING_SIZES])
_POSITIONS = (_RADII * [np.cos(_BEARINGS), np.sin(_BEARINGS), 0 * _RADII + 1]).astype(np.float32)
"""Of a track about its anchor: across it, and how far."""
_RING_ERROR = 0.2
"""The step between positions, as a share of their radius."""

_LINEAR_BRIGHTNESS = 20.0
"""A fainter muon has too few strong pulses for the linear prefit."""
_USUAL_DISTANCE_M = 19.0
"""From the track to a strong pulse."""
_LINEAR_ANNEALING_NS = 120.0  # how far off the linear prefit, or a user's start, may be
SCAN_NS = 25.0  # the same for a start from a scan
_STRONG_ANCHORS = 2  # after so many, a doubtful event also gets single photoelectrons as anchors,
_NEAR_VOTERS_M = 350.0  # and as voters from farther than this
_SLACK_M = 10.0
"""On c times a delay, for scattered light and the modules' size."""
_ROAD_SHARE = 0.85
"""Of the road's radius, by which that may differ from the distance that the muon flies."""
_ANCHOR_REACH_M = 90.0  # a voter may be so much nearer the track than the anchor, at a reach of 1,
_REACH_M_PER_STRENGTH = 20.0  # and more for each unit of its strength
_VOTE = 2.0  # of a single photoelectron in the middle of the road
_VOTE_PER_STRENGTH = 0.8
_SLACK_GRID_ERRORS = 2.0  # by which a voter's path may be too long for a direction of the grid
_EXPLAINED_SHARE = 0.9
"""A track that leaves more of the sure pulses late gets a scan, however sure it is of itself."""
_NOISE_LIKE_SHARE = 0.5  # of `sure_quality`: below it every anchor is tried
_VAGUE_SURE_ERRORS = 3.0  # a track is vague if its error is above this times `sure_error_deg`


@compiled
def through_strong_pulses(search: Search, progress: Progress) -> bool:
    """The linear prefit of ANTARES: least squares of place against time. For a bright muon this
    is often enough."""
    pulses, effort = search.useful, search.work.effort
    if progress.turn or effort.brightness < _LINEAR_BRIGHTNESS:
        return False
    weights, time, centre, moment = 1e-12, 0.0, (0.0, 0.0, 0.0), (0.0, 0.0, 0.0)
    for pulse in range(pulses.shape[1]):
        weight = max(pulses[Pulse.STRENGTH, pulse] - STRONG, 0.0) ** 2
        place = vector_at(pulses, Pulse.X, pulse)
        if weight > 0.0:
            weights, time = weights + weight, time + weight * pulses[Pulse.TIME, pulse]
            centre = moved(centre, weight, place)
            moment = moved(moment, weight * pulses[Pulse.TIME, pulse], place)
    time, direction = time / weights, unit(moved(moment, -time / weights, centre))
    delay_ns = arrival_time(0.0, _USUAL_DISTANCE_M, search.event.detector.optics.kappa)
    track = Track(scaled(centre, 1.0 / weights), direction, time - delay_ns)
    assume_brightness(search.event, effort.brightness, effort)
    if dot(direction, direction) > 0.5:  # or else the pulses gave none, and it is zero
        sow_roughly(search, track, effort.brightness, 0.0, _LINEAR_ANNEALING_NS)
    return True


@compiled
def past_an_anchor(search: Search, progress: Progress) -> bool:
    """The other pulses vote for the directions that their times allow, as the prefit of KM3NeT's
    Jpp does with pairs of hits. Rings of positions are then tried for the best of those."""
    pulses, work, best = search.useful, search.work, best_of(search.candidates[TRACK])
    needed = patience(best, work.effort)
    if needed == 0 and progress.turn == 0:
        assume_brightness(search.event, best.brightness, work.effort)
        needed = int(explained_share(search, best) < _EXPLAINED_SHARE)
    if progress.turn >= work.effort.anchors or progress.fruitless >= needed:
        return False
    is_faint = progress.turn >= _STRONG_ANCHORS and best.log_ratio < work.effort.sure_quality
    anchor = next_anchor(
        pulses, work.supports, progress.turn, is_faint, search.event.detector.optics.group_index
    )
    if anchor < 0:
        return False
    brightness = (
        best.brightness if progress.turn and best.log_ratio > -math.inf else work.effort.brightness
    )
    assume_brightness(search.event, brightness, work.effort)
    set_bar(search, best)
    voters = work.picked[
        :, : _find_voters(search, anchor, math.inf if is_faint else _NEAR_VOTERS_M)
    ]
    place, time = scaled(vector_at(pulses, Pulse.X, anchor), 1.0), 1.0 * pulses[Pulse.TIME, anchor]
    _vote(search, voters, place, time)
    directions = work.shortlist[Shortlisted.DIRECTION, : work.effort.directions]
    scores = work.shortlist[Shortlisted.SCORE, : len(directions)]
    positions = work.shortlist[Shortlisted.POSITION]
    for rank in range(rank_largest(work.direction_scores, directions)):
        through_anchor = Track(place, grid_direction(int(directions[rank])), time)
        scores[rank], positions[rank] = _best_position(search, voters, through_anchor)
    for _ in range(min(work.effort.fits, len(directions))):
        rank = best_trial(scores)
        scores[rank] = -math.inf
        through_anchor = Track(place, grid_direction(int(directions[rank])), time)
        track = _past(search, through_anchor, vector_at(_POSITIONS, 0, int(positions[rank])))
        sow_roughly(search, track, brightness, 0.0, SCAN_NS)
    thin_seeds(work)
    return True


@compiled
def the_given_start(search: Search, progress: Progress) -> bool:
    """As it is; and then, in case it was far off, after a rough fit."""
    start, work = search.start, search.work
    if progress.turn == 0:
        work.seeds[0] = start
    elif progress.turn == 1 and start.log_ratio > -math.inf:
        assume_brightness(search.event, max(start.brightness, work.effort.brightness), work.effort)
        sow_roughly(search, track_of(start), start.brightness, 0.0, _LINEAR_ANNEALING_NS)
    return progress.turn < 2


@compiled
def as_a_bundle(search: Search, progress: Progress) -> bool:
    """The best track, if it comes from above, with the wider residuals of many muons."""
    best = best_of(search.candidates[TRACK])
    if progress.turn or best.dir_z >= STEEPEST_BUNDLE:
        return False
    search.work.seeds[0] = best
    search.work.seeds[0].is_bundle = not best.is_bundle
    return True


@compiled
def patience(best: Record, effort: Record) -> int:
    """How many anchors in a row must bring nothing better than `best` before the scans end."""
    if best.log_ratio < _NOISE_LIKE_SHARE * effort.sure_quality:
        return int(effort.anchors)
    if best.log_ratio < effort.sure_quality:
        return int(effort.patience + 1)
    if best.angular_error > _VAGUE_SURE_ERRORS * effort.sure_error:
        return int(effort.patience)
    return int(best.angular_error > effort.sure_error)


@compiled
def _find_voters(search: Search, anchor: int, voter_m: float) -> int:
    """The pulses that one muon could have lit together with the anchor. They are strong or within
    `voter_m`, so that coarse grids can place them."""
    pulses, group_index = search.useful, search.event.detector.optics.group_index
    for first in range(0, pulses.shape[1], LANES):
        squared_m, delay_ns = separation(pulses, block(first), anchor)
        distance_m = sqrt(squared_m)
        lag_m = abs(delay_ns) * C_M_PER_NS
        strength = pulses[Pulse.STRENGTH, block(first)]
        is_causal = lag_m < group_index * distance_m + _SLACK_M
        is_in_road = abs(lag_m - distance_m) < _ROAD_SHARE * road_m(search.work.effort, strength)
        pulses[Pulse.MARK, block(first)] = (
            is_causal & is_in_road & ((strength > 0.0) | (distance_m < voter_m))
        )
    return keep_marked(pulses, search.work.picked)


@compiled
def _vote(search: Search, voters: Array, anchor: Vector, time: float) -> None:
    effort = search.work.effort
    votes = search.work.direction_scores
    kappa = search.event.detector.optics.kappa
    fill(votes, 0.0)
    for pulse in range(voters.shape[1]):
        offset = minus(vector_at(voters, Pulse.X, pulse), anchor)
        lag_m = (voters[Pulse.TIME, pulse] - time) * C_M_PER_NS
        squared = dot(offset, offset)
        strength = min(voters[Pulse.STRENGTH, pulse], MOST_COUNTED_STRENGTH)
        weight = _VOTE + _VOTE_PER_STRENGTH * strength
        per_road_squared = road_m(effort, strength) ** -2
        slack_m = _SLACK_M + GRID_ERROR_RAD * math.sqrt(squared)
        nearer_m = _ANCHOR_REACH_M * effort.reach + _REACH_M_PER_STRENGTH * strength
        for first in range(0, N_DIRECTIONS, LANES):
            along = dot(vector_at(DIRECTIONS, 0, block(first)), offset)
            across_squared = abs(squared - along * along)
            # By the arrival time, this pulse is so much farther from the track than the anchor.
            across, farther = sqrt(across_squared), (lag_m - along) * (1 / kappa)
            fits = (farther < across + slack_m) & (
                farther > maximum(-across, across - nearer_m) - slack_m
            )
            votes[block(first)] += (
                fits * weight * maximum(1.0 - across_squared * per_road_squared, 0.0)
            )


@compiled
def _best_position(search: Search, voters: Array, through_anchor: Track) -> tuple[float, int]:
    """Among the parallel tracks that light the anchor on time: the best rough ratio, and whose."""
    work = search.work
    optics = search.event.detector.optics
    anchor, direction, time = through_anchor
    for first in range(0, voters.shape[1], LANES):
        rows = block(first)
        offset = minus(vector_at(voters, Pulse.X, rows), anchor)
        along = dot(offset, direction)
        across = sqrt(abs(dot(offset, offset) - along * along))
        grid_error_m = GRID_ERROR_RAD * abs(along)
        excess_m = abs((voters[Pulse.TIME, rows] - time) * C_M_PER_NS - along)
        is_near = across <= road_m(work.effort, voters[Pulse.STRENGTH, rows]) + grid_error_m
        voters[Pulse.MARK, rows] = is_near & (
            excess_m <= optics.kappa * across + _SLACK_M + _SLACK_GRID_ERRORS * grid_error_m
        )
    near = work.near[:, : keep_marked(voters, work.near)]
    scores = work.place_scores[:_N_POSITIONS]
    for first in range(0, _N_POSITIONS, LANES):
        position = vector_at(_POSITIONS, 0, block(first))
        blur_ns = position[2] * (_RING_ERROR * math.sqrt(work.effort.reach) * NS_PER_M)
        trials = _past(search, through_anchor, position)
        scores[block(first)] = scan(search, LINE, in_lanes(trials), blur_ns, near)
    best = best_trial(scores)
    return scores[best], best


@inline
def _past(search: Search, through_anchor: Track, position: Vector) -> Track:
    anchor, direction, time = through_anchor
    x, y, radius_m = scaled(position, math.sqrt(search.work.effort.reach))
    first, second = perpendiculars(direction)
    delay_ns = arrival_time(0.0, radius_m, search.event.detector.optics.kappa)
    return Track(moved(moved(anchor, x, first), y, second), direction, time - delay_ns)
