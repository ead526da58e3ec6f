"""A straight track in kernels, and the frame in which a fit near it works."""

import math
from typing import NamedTuple

from nemo_reco._support.jit import compiled, inline
from nemo_reco._support.numerics import is_number
from nemo_reco._support.vectors import (
    Vector,
    combined,
    dot,
    minus,
    moved,
    perpendiculars,
    row,
    set_row,
)
from nemo_reco.cherenkov import NS_PER_M, State
from nemo_reco.tracks import Tracks


class Track(NamedTuple):
    position: Vector
    direction: Vector
    time: float


@inline
def track_at(tracks: Tracks, index: int) -> Track:
    return Track(row(tracks.position, index), row(tracks.direction, index), tracks.time[index])


@inline
def set_track(tracks: Tracks, index: int, track: Track) -> None:
    set_row(tracks.position, index, track.position)
    set_row(tracks.direction, index, track.direction)
    tracks.time[index] = track.time


@inline
def is_finite(track: Track) -> bool:
    return is_number(dot(track.position, track.direction) + track.time)


@inline
def advanced(track: Track, distance_m: float) -> Track:
    position = moved(track.position, distance_m, track.direction)
    return Track(position, track.direction, track.time + distance_m * NS_PER_M)


@inline
def along_and_across(track: Track, point: Vector) -> tuple[float, float]:
    offset = minus(point, track.position)
    along = dot(offset, track.direction)
    return along, math.sqrt(max(dot(offset, offset) - along * along, 1e-6))


@inline
def in_frame(track: Track, axes: tuple[Vector, Vector], point: Vector) -> Vector:
    """A point in the frame whose z axis is the track; `axes` are its `perpendiculars`."""
    offset = minus(point, track.position)
    return dot(offset, axes[0]), dot(offset, axes[1]), dot(offset, track.direction)


@compiled
def track_of_state(frame: Track, state: State) -> Track:
    """The track that has this state in the frame of another."""
    first, second = perpendiculars(frame.direction)
    x, y, time, ux, uy = state
    uz = math.sqrt(1.0 - ux * ux - uy * uy)
    position = moved(moved(frame.position, x, first), y, second)
    return Track(
        position, combined((ux, uy, uz), first, second, frame.direction), frame.time + time
    )
