"""Candidate tracks: fitted roughly to pulses, and kept in a short list without repeats."""

import math

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline
from nemo_reco._support.symmetric5 import ZERO_VECTOR
from nemo_reco._support.vectors import dot, perpendiculars
from nemo_reco.cherenkov import arrival_time
from nemo_reco.reconstruction.m_estimator import Points, anneal, log_ratio
from nemo_reco.reconstruction.search.pulses import (
    BOOST,
    FACING_X,
    FACING_Y,
    FACING_Z,
    STRENGTH,
    TIME,
    Pulses,
    position_of,
)
from nemo_reco.reconstruction.search.scan import prompt_light
from nemo_reco.reconstruction.telescope import Telescope
from nemo_reco.reconstruction.track import (
    TRACK_VALUES,
    Track,
    advanced,
    along_and_across,
    in_frame,
    load_track,
    store_track,
    track_of_state,
)

SCORE, BRIGHTNESS, IS_BUNDLE, N_HITS, N_STRINGS, IS_DONE = range(TRACK_VALUES, TRACK_VALUES + 6)
"""Columns of a list of candidates, after the track's. An empty row has a score of −∞."""
N_COLUMNS = TRACK_VALUES + 6

_SAME_DISTANCE_M = 6.0


@compiled
def rough_fit(
    partners: Pulses,
    start: Track,
    blur_ns: float,
    contrast: float,
    telescope: Telescope,
    points: Points,
) -> tuple[Track, float]:
    """Anneal from a start that is good to about `blur_ns`; return the track and its score."""
    track = start
    while True:
        frame, count = _gather(partners, track, blur_ns, contrast, telescope, points)
        if blur_ns < 1.0:
            return frame, log_ratio(points, count, telescope.kappa)
        track = track_of_state(
            frame, anneal(points, count, ZERO_VECTOR, telescope.kappa, blur_ns, 4)
        )
        blur_ns *= 0.15


@inline
def _gather(
    partners: Pulses,
    track: Track,
    blur_ns: float,
    contrast: float,
    telescope: Telescope,
    points: Points,
) -> tuple[Track, int]:
    """The partners that may lie on the track, in its frame moved to their middle."""
    table, axes = partners.table, perpendiculars(track.direction)
    count, total, moment = 0, 1e-9, 0.0
    blur_m = 0.5 * blur_ns
    for pulse in range(partners.count):
        x, y, z = in_frame(track, axes, position_of(table, pulse))
        squared, road_m = x * x + y * y + 1e-6, 90.0 + blur_m + 30.0 * table[STRENGTH, pulse]
        if squared > road_m * road_m:
            continue
        across, time = math.sqrt(squared), table[TIME, pulse] - track.time
        residual = time - arrival_time(z, across, telescope.kappa)
        if abs(residual - 20.0) > 50.0 + blur_ns * (3.0 + 0.01 * abs(z)) or count == len(points.x):
            continue
        facing = table[FACING_X, pulse], table[FACING_Y, pulse], table[FACING_Z, pulse]
        outward = (x * dot(facing, axes[0]) + y * dot(facing, axes[1])) / (across + blur_m)
        incidence = -telescope.cos_cherenkov * dot(facing, track.direction)
        light = prompt_light(squared, incidence - telescope.sin_cherenkov * outward)
        points.x[count], points.y[count], points.z[count], points.time[count] = x, y, z, time
        points.contrast[count] = contrast * table[BOOST, pulse] * light
        points.variance[count] = (3.0 + 0.06 * across) ** 2
        weight = points.contrast[count] / (points.contrast[count] + 3000.0)
        count, total, moment = count + 1, total + weight, moment + weight * z
    frame = advanced(track, moment / total)
    for index in range(count):
        points.z[index] -= moment / total
        points.time[index] -= frame.time - track.time
    return frame, count


@inline
def are_alike(one: Track, other: Track, angle: float) -> bool:
    if dot(one.direction, other.direction) < 1.0 - 0.5 * angle * angle:
        return False
    return along_and_across(one, other.position)[1] < _SAME_DISTANCE_M


@compiled
def enlist(candidates: Array, track: Track, score: float, same_angle: float) -> int:
    """Put a track in place of a worse twin, or else of the worst row. Return its row, or −1."""
    row = 0
    for other in range(len(candidates)):
        is_filled = candidates[other, SCORE] > -math.inf
        if is_filled and are_alike(load_track(candidates[other]), track, same_angle):
            row = other
            break
        if candidates[other, SCORE] < candidates[row, SCORE]:
            row = other
    else:
        if score > candidates[row, SCORE]:
            candidates[row, IS_DONE] = 0.0
    if not score > candidates[row, SCORE]:
        return -1
    store_track(candidates[row], track)
    candidates[row, SCORE] = score
    return row


@compiled
def best_row(candidates: Array, waiting_only: bool) -> int:
    """The row with the highest score, or −1."""
    best, score = -1, -math.inf
    for row in range(len(candidates)):
        if candidates[row, SCORE] > score and not (waiting_only and candidates[row, IS_DONE]):
            best, score = row, candidates[row, SCORE]
    return best


@inline
def clear(candidates: Array) -> None:
    for row in range(len(candidates)):
        candidates[row, SCORE], candidates[row, IS_DONE] = -math.inf, 0.0
