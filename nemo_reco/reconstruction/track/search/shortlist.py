"""Short lists of tracks, ranked by their log-likelihood ratio and without repeats."""

import math

import numpy as np

from nemo_reco._support.arrays import Array, Record, records
from nemo_reco._support.jit import compiled, inline
from nemo_reco._support.vectors import dot
from nemo_reco.reconstruction.track.straight_track import Track, along_and_across

_SAME_DISTANCE_M = 6.0


def shortlist(shape: int | tuple[int, ...]) -> Array:
    """An empty row has a ``log_ratio`` of −∞. The fields after it are known after a polish."""
    return records(
        shape,
        pos_x=float,
        pos_y=float,
        pos_z=float,
        dir_x=float,
        dir_y=float,
        dir_z=float,
        time=float,
        log_ratio=float,
        brightness=float,
        angular_error=float,
        first_m=float,
        last_m=float,
        before=float,
        n_hits=np.int32,
        n_strings=np.int32,
        event=np.int64,
        is_bundle=np.bool_,
    )


@inline
def track_of(entry: Record) -> Track:
    position = entry.pos_x, entry.pos_y, entry.pos_z
    return Track(position, (entry.dir_x, entry.dir_y, entry.dir_z), entry.time)


@compiled
def best_of(entries: Array) -> Record:
    """The entry with the highest ratio; an empty one if all are."""
    best, log_ratio = 0, -math.inf
    for row in range(len(entries)):
        if entries[row].log_ratio > log_ratio:
            best, log_ratio = row, entries[row].log_ratio
    return entries[best]


@compiled
def twin_row(entries: Array, track: Track, same_angle: float) -> int:
    """The row of a track within `same_angle` of this one and close to it, or −1."""
    for row in range(len(entries)):
        other = track_of(entries[row])
        is_parallel = dot(other.direction, track.direction) > 1.0 - 0.5 * same_angle * same_angle
        _, across = along_and_across(other, track.position)
        if is_parallel and across < _SAME_DISTANCE_M and entries[row].log_ratio > -math.inf:
            return row
    return -1


@compiled
def enlist(entries: Array, track: Track, log_ratio: float, same_angle: float) -> int:
    """Put a track in place of a worse twin, or else of the worst row. Return its row, or −1."""
    row = twin_row(entries, track, same_angle)
    if row < 0:
        row = 0
        for other in range(len(entries)):
            row = other if entries[other].log_ratio < entries[row].log_ratio else row
    entry = entries[row]
    if not log_ratio > entry.log_ratio:
        return -1
    entry.pos_x, entry.pos_y, entry.pos_z = track.position
    entry.dir_x, entry.dir_y, entry.dir_z = track.direction
    entry.time, entry.log_ratio = track.time, log_ratio
    return row


@compiled
def clear(entries: Array) -> None:
    """Mark every entry as empty."""
    for entry in entries:
        entry.pos_x = entry.pos_y = entry.pos_z = entry.time = 0.0
        entry.dir_x = entry.dir_y = entry.dir_z = entry.brightness = entry.angular_error = 0.0
        entry.log_ratio, entry.n_hits, entry.is_bundle = -math.inf, 0, False
