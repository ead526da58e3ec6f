"""Short lists of candidate tracks, without repeats."""

import math

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline
from nemo_reco._support.numerics import fill
from nemo_reco._support.vectors import dot
from nemo_reco.reconstruction.track import (
    TRACK_VALUES,
    Track,
    along_and_across,
    load_track,
    store_track,
)

SCORE, BRIGHTNESS, IS_BUNDLE, N_HITS, SPREAD = range(TRACK_VALUES, TRACK_VALUES + 5)
"""Columns of a list of candidates, after the track's. An empty row has a score of −∞."""
N_COLUMNS = TRACK_VALUES + 5

_SAME_DISTANCE_M = 6.0


@inline
def _twin_row(candidates: Array, track: Track, angle: float) -> int:
    for row in range(len(candidates)):
        other = load_track(candidates[row])
        is_parallel = dot(other.direction, track.direction) > 1.0 - 0.5 * angle * angle
        is_close = along_and_across(other, track.position)[1] < _SAME_DISTANCE_M
        if is_parallel and is_close and candidates[row, SCORE] > -math.inf:
            return row
    return -1


@compiled
def is_listed(candidates: Array, track: Track, same_angle: float) -> bool:
    return _twin_row(candidates, track, same_angle) >= 0


@compiled
def enlist(candidates: Array, track: Track, score: float, same_angle: float) -> int:
    """Put a track in place of a worse twin, or else of the worst row. Return its row, or −1."""
    row = _twin_row(candidates, track, same_angle)
    if row < 0:
        row = 0
        for other in range(len(candidates)):
            row = other if candidates[other, SCORE] < candidates[row, SCORE] else row
    if not score > candidates[row, SCORE]:
        return -1
    store_track(candidates[row], track)
    candidates[row, SCORE] = score
    return row


@compiled
def best_row(candidates: Array) -> int:
    """The row with the highest score; an empty one if all are."""
    best, score = 0, -math.inf
    for row in range(len(candidates)):
        if candidates[row, SCORE] > score:
            best, score = row, candidates[row, SCORE]
    return best


@inline
def clear(candidates: Array) -> None:
    """Also of the tracks, so that nothing passes from one event to the next."""
    for row in candidates:
        fill(row, 0.0)
        row[SCORE] = -math.inf
