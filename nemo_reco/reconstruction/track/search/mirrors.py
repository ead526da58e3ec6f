"""The images of a track that arrival times hardly tell from it.

Hits on one upright string do not change if the track turns about that string, nor hits on two if
it is reflected in their plane. And light from one spot, seen from one side, only says that the
track lies somewhere on the Cherenkov cone about that line of sight.
"""

import math
from typing import NamedTuple

from nemo_reco._support.jit import compiled, inline
from nemo_reco._support.vectors import Vector, combined, cross, dot, minus, moved, scaled, unit
from nemo_reco.cherenkov import NS_PER_M, arrival_time, emission_point
from nemo_reco.reconstruction.hits.pulses import STRENGTH, STRONG, TIME, Pulses, position_of
from nemo_reco.reconstruction.hits.telescope import Telescope
from nemo_reco.reconstruction.track.straight_track import Track, advanced, along_and_across

_IN_PLANE_OF_BOTH, _AT_MAIN, _AT_SECOND, _UP_DOWN, _ACROSS_SECOND, _ACROSS_MAIN = range(6)
"""The reflections: in the plane of the two strings; sideways at one; at the height of the main
one's light; and past the other side of one string only."""
_N_REFLECTIONS, _N_TURNS = 6, 7
N_IMAGES = _N_REFLECTIONS + 2 * _N_TURNS
N_RECESSIONS = 12
"""Six turns, each at one and two steps of `_RECESSION_M`."""
_RECESSION_M = 60.0
_STRING_RADIUS_M = 21.0
_EARLIEST_PROMPT_NS, _LATEST_PROMPT_NS = -15.0, 25.0
_PROMPT_REACH_M, _PROMPT_REACH_M_PER_STRENGTH = 100.0, 30.0
_NEARNESS_WEIGHT_M, _NEARNESS_SCALE_M = 60.0, 20.0
"""Nearness adds 3 to a pulse's strength on the track, and half that at 20 m."""
_NOWHERE = (1e9, 1e9, 0.0)


class Landmarks(NamedTuple):
    main_string: Vector
    """The middle of the prompt light on the string that holds most of it."""
    second_string: Vector
    source: Vector
    """Where the track emits the light that reaches that middle."""


@compiled
def landmarks(pulses: Pulses, track: Track, telescope: Telescope) -> Landmarks:
    first = _heaviest_string(pulses, track, telescope.kappa, _NOWHERE)
    along, across = along_and_across(track, first)
    emission_m = emission_point(along, across, telescope.cot_cherenkov)
    second = _heaviest_string(pulses, track, telescope.kappa, first)
    return Landmarks(first, second, moved(track.position, emission_m, track.direction))


@compiled
def image(track: Track, marks: Landmarks, index: int) -> Track:
    """Reflections come first, then turns about the main string, then about the line of sight."""
    first, second, source = marks
    sideways = unit((-track.direction[1], track.direction[0], 0.0))
    if index == _IN_PLANE_OF_BOTH:
        return _reflected(track, first, unit((first[1] - second[1], second[0] - first[0], 0.0)))
    if index <= _AT_SECOND:
        return _reflected(track, first if index == _AT_MAIN else second, sideways)
    if index == _UP_DOWN:
        return _reflected(track, first, cross(sideways, track.direction))
    if index == _ACROSS_SECOND:
        return _swung(track, first, second)
    if index == _ACROSS_MAIN:
        return _swung(track, second, first)
    is_about_sight, turn = divmod(index - _N_REFLECTIONS, _N_TURNS)
    axis = unit(minus(source, first)) if is_about_sight else (0.0, 0.0, 1.0)
    angle = 2.0 * math.pi * (turn + 1) / (_N_TURNS + 1)
    position = moved(first, 1.0, _turned(minus(track.position, first), axis, angle))
    return Track(position, _turned(track.direction, axis, angle), track.time)


@compiled
def receded(track: Track, marks: Landmarks, index: int, telescope: Telescope) -> Track:
    """The track moved away along the line of sight, and turned about it. From outside the
    detector, a bright muon far off looks much like a fainter one close by."""
    first, _, source = marks
    axis, distance_m = unit(minus(source, first)), _RECESSION_M * (1 + index % 2)
    angle = 2.0 * math.pi * (index // 2) / (N_RECESSIONS // 2)
    light_ns_per_m = telescope.group_index * NS_PER_M
    time = track.time + along_and_across(track, source)[0] * NS_PER_M - distance_m * light_ns_per_m
    return Track(moved(source, distance_m, axis), _turned(track.direction, axis, angle), time)


@compiled
def prompt_share(pulses: Pulses, track: Track, kappa: float) -> float:
    """The share of the pulses of twice the `STRONG` strength that are on time."""
    strong, prompt = 1e-9, 0.0
    for pulse in range(pulses.size):
        if pulses.table[STRENGTH, pulse] > 2.0 * STRONG:
            strong += 1.0
            prompt += _prompt_weight(pulses, pulse, track, kappa) > 0.0
    return prompt / strong


@compiled
def _heaviest_string(pulses: Pulses, track: Track, kappa: float, excluded: Vector) -> Vector:
    """The middle of the prompt light on the string, other than `excluded`, with the best pulse."""
    seed, heaviest = excluded, 0.0
    for pulse in range(pulses.size):
        if pulses.table[STRENGTH, pulse] + _NEARNESS_WEIGHT_M / _NEARNESS_SCALE_M <= heaviest:
            continue
        point = position_of(pulses.table, pulse)
        weight = _prompt_weight(pulses, pulse, track, kappa)
        if weight > heaviest and not _share_a_string(point, excluded):
            seed, heaviest = point, weight
    total, centre = 1e-9, scaled(seed, 1e-9)
    for pulse in range(pulses.size):
        if _share_a_string(position_of(pulses.table, pulse), seed):
            weight = _prompt_weight(pulses, pulse, track, kappa)
            total, centre = total + weight, moved(centre, weight, position_of(pulses.table, pulse))
    return scaled(centre, 1.0 / total)


@inline
def _prompt_weight(pulses: Pulses, pulse: int, track: Track, kappa: float) -> float:
    along, across = along_and_across(track, position_of(pulses.table, pulse))
    residual = pulses.table[TIME, pulse] - track.time - arrival_time(along, across, kappa)
    strength = float(pulses.table[STRENGTH, pulse])
    is_near = across < _PROMPT_REACH_M + _PROMPT_REACH_M_PER_STRENGTH * strength
    is_prompt = is_near and _EARLIEST_PROMPT_NS < residual < _LATEST_PROMPT_NS
    return _NEARNESS_WEIGHT_M / (_NEARNESS_SCALE_M + across) + strength if is_prompt else 0.0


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
def _swung(track: Track, kept: Vector, flipped: Vector) -> Track:
    """The track that passes one string as before, and the other on its other side."""
    pivot = advanced(track, along_and_across(track, kept)[0])
    lever = along_and_across(pivot, flipped)[0]
    sideways = unit((-track.direction[1], track.direction[0], 0.0))
    tilt = 2.0 * dot(minus(flipped, pivot.position), sideways) * lever / (lever * lever + 1.0)
    return Track(pivot.position, unit(moved(track.direction, tilt, sideways)), pivot.time)


@inline
def _turned(vector: Vector, axis: Vector, angle: float) -> Vector:
    """Rodrigues' formula."""
    weights = math.cos(angle), math.sin(angle), (1.0 - math.cos(angle)) * dot(axis, vector)
    return combined(weights, vector, cross(axis, vector), axis)
