"""The images of a track that arrival times on one or two upright strings cannot tell from it."""

import math

from nemo_reco._support.jit import compiled, inline
from nemo_reco._support.vectors import Vector, dot, minus, moved, unit
from nemo_reco.cherenkov import arrival_time
from nemo_reco.reconstruction.search.pulses import STRENGTH, TIME, Pulses, position_of
from nemo_reco.reconstruction.track import Track, along_and_across

N_REFLECTIONS, N_TURNS = 4, 11
_STRING_RADIUS_M = 15.0
_NOWHERE = (1e9, 1e9, 0.0)


@compiled
def main_strings(pulses: Pulses, track: Track, kappa: float) -> tuple[Vector, Vector]:
    """Points on the two strings that hold most of the track's prompt light."""
    first = _heaviest_string(pulses, track, kappa, _NOWHERE)
    return first, _heaviest_string(pulses, track, kappa, first)


@compiled
def image(track: Track, strings: tuple[Vector, Vector], index: int) -> Track:
    """The reflections come first, then the turns about the main string."""
    first, second = strings
    sideways = unit((-track.direction[1], track.direction[0], 0.0))
    if index == 0:
        return _reflected(track, first, unit((first[1] - second[1], second[0] - first[0], 0.0)))
    if index == 1:
        return _reflected(track, first, sideways)
    if index == 2:
        return _reflected(track, second, sideways)
    if index == 3:
        upward = unit(moved((0.0, 0.0, 1.0), -track.direction[2], track.direction))
        return _reflected(track, first, upward)
    angle = 2.0 * math.pi * (index - N_REFLECTIONS + 1) / (N_TURNS + 1)
    position = moved(first, 1.0, _turned(minus(track.position, first), angle))
    return Track(position, _turned(track.direction, angle), track.time)


@compiled
def _heaviest_string(pulses: Pulses, track: Track, kappa: float, excluded: Vector) -> Vector:
    best, best_weight = excluded, 0.0
    for seed in range(pulses.count):
        point = position_of(pulses.table, seed)
        if _prompt_weight(pulses, seed, track, kappa) == 0.0 or _share_a_string(point, excluded):
            continue
        total, centre = 0.0, (0.0, 0.0, 0.0)
        for pulse in range(pulses.count):
            if _share_a_string(position_of(pulses.table, pulse), point):
                weight = _prompt_weight(pulses, pulse, track, kappa)
                total, centre = (
                    total + weight,
                    moved(centre, weight, position_of(pulses.table, pulse)),
                )
        if total > best_weight:
            best, best_weight = moved((0.0, 0.0, 0.0), 1.0 / total, centre), total
    return best


@inline
def _prompt_weight(pulses: Pulses, pulse: int, track: Track, kappa: float) -> float:
    along, across = along_and_across(track, position_of(pulses.table, pulse))
    residual = pulses.table[TIME, pulse] - track.time - arrival_time(along, across, kappa)
    is_prompt = -15.0 < residual < 25.0 and across < 100.0
    return 2.0 + float(pulses.table[STRENGTH, pulse]) if is_prompt else 0.0


@inline
def _share_a_string(one: Vector, other: Vector) -> bool:
    return (one[0] - other[0]) ** 2 + (one[1] - other[1]) ** 2 < _STRING_RADIUS_M**2


@inline
def _reflected(track: Track, point: Vector, normal: Vector) -> Track:
    position = moved(track.position, -2.0 * dot(minus(track.position, point), normal), normal)
    return Track(
        position, moved(track.direction, -2.0 * dot(track.direction, normal), normal), track.time
    )


@inline
def _turned(vector: Vector, angle: float) -> Vector:
    cos, sin = math.cos(angle), math.sin(angle)
    return cos * vector[0] - sin * vector[1], sin * vector[0] + cos * vector[1], vector[2]
