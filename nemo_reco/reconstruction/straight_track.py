"""A straight track in kernels, and the frame whose z axis it is."""

from typing import NamedTuple

from nemo_reco.kernels.jit import inline
from nemo_reco.kernels.vectors import Vector, dot, minus, moved
from nemo_reco.telescope.cherenkov import NS_PER_M


class Track(NamedTuple):
    position: Vector
    direction: Vector
    time: float


@inline
def advanced(track: Track, distance_m: float) -> Track:
    position = moved(track.position, distance_m, track.direction)
    return Track(position, track.direction, track.time + distance_m * NS_PER_M)


@inline
def distance_along(track: Track, point: Vector) -> float:
    return dot(minus(point, track.position), track.direction)


@inline
def in_frame(track: Track, axes: tuple[Vector, Vector], point: Vector) -> Vector:
    """`axes` are the track's `perpendiculars`."""
    offset = minus(point, track.position)
    return dot(offset, axes[0]), dot(offset, axes[1]), dot(offset, track.direction)
