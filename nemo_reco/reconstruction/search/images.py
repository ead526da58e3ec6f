"""Seeders of the images of a hypothesis, which arrival times hardly tell from it.

Hits on one upright string do not change if the track turns about that string, nor hits on two if
it is reflected in their plane. And light from one spot, seen from one side, only says that the
track lies somewhere on the Cherenkov cone about that line of sight, at some distance.
"""

import math
from typing import NamedTuple

from nemo_reco._support.arrays import Array, Record
from nemo_reco.kernels.jit import compiled, inline
from nemo_reco.kernels.lanes import LANES, block, in_all_lanes, maximum
from nemo_reco.kernels.vectors import (
    Vector,
    combined,
    cross,
    dot,
    minus,
    moved,
    scaled,
    unit,
    vector_at,
)
from nemo_reco.reconstruction.hits.detector_tables import Module
from nemo_reco.reconstruction.hypothesis import (
    TRACK,
    TRACK_WITH_SHOWER,
    best_of,
    move,
    set_track,
    track_of,
)
from nemo_reco.reconstruction.search.grids import best_trial
from nemo_reco.reconstruction.search.pulses import Pulse
from nemo_reco.reconstruction.search.rough import (
    assume_brightness,
    rough_gain,
    set_bar,
    sow_roughly,
    thin_seeds,
)
from nemo_reco.reconstruction.search.state import FAINT_BRIGHTNESS, LOST_ERROR_RAD, Progress, Search
from nemo_reco.reconstruction.search.track_seeds import SCAN_NS, patience
from nemo_reco.reconstruction.sources import kinds_of, source_of, view
from nemo_reco.reconstruction.straight_track import Track, advanced, distance_along
from nemo_reco.response.tables import LINE
from nemo_reco.telescope.cherenkov import NS_PER_M

_IN_PLANE_OF_BOTH, _AT_MAIN, _AT_SECOND, _UP_DOWN, _ACROSS_SECOND, _ACROSS_MAIN = range(6)
"""The reflections: in the plane of the two strings; sideways at one; at the height of the main
one's light; and past the other side of one string only."""
_N_REFLECTIONS = 6
_N_TURNS = 7  # about the main string, and as many about the line of sight
N_IMAGES = _N_REFLECTIONS + 2 * _N_TURNS
_UNAMBIGUOUS_STRINGS = 4  # a track on so many strings has no images,
_AMBIGUOUS_ERROR_RAD = 0.02  # unless its error is above this
_LEAST_PROMPT_GAIN = 1.0  # only what a pulse adds to the rough ratio beyond this places a landmark
_N_RECESSIONS = 8  # four turns, each at one and two steps outwards
_RECESSION_M = 60.0  # one such step
_RECEDED_ANNEALING_NS = 50.0  # how far off those starts may be
_RECEDING_BRIGHTNESS = 5.0  # only a brighter track is moved outwards,
_RECEDING_SURE_ERRORS = 0.5  # and only if its error is above this times `sure_error_deg`
_RECEDED_BRIGHTNESS_FACTOR = 20.0  # it has to be so much brighter there
_MOST_TURNS = 3  # of the images and of the recessions, while they gain
_TURNS_DEG = (-120.0, -65.0, -25.0, 25.0, 65.0, 120.0, 180.0)
"""Of a track with a shower about its main string."""
_FAINT_SHOWER_GEV = 2000.0  # a track with a larger shower is not turned
_SHAKEN_SURE_ERRORS = 1.5  # a track is shaken if its error is above this times `sure_error_deg`
_SHAKE_ERRORS = (8.0, 16.0, 24.0)  # the tilts, in turn and in units of its error
_LARGEST_SHAKE_RAD = 0.3
_GOLDEN_ANGLE = math.pi * (3.0 - math.sqrt(5.0))
_UP = 0.0, 0.0, 1.0


class Landmarks(NamedTuple):
    main_string: Vector
    """The middle of the prompt light on the string that holds most of it."""
    second_string: Vector
    source: Vector
    """Where the track emits the light that reaches that middle."""


@compiled
def images_of_the_track(search: Search, progress: Progress) -> bool:
    best, work = best_of(search.candidates[TRACK]), search.work
    has_images = best.n_strings < _UNAMBIGUOUS_STRINGS or best.angular_error > _AMBIGUOUS_ERROR_RAD
    if not (_may_go_on(best, progress) and has_images and patience(best, work.effort)):
        return False
    assume_brightness(search.event, best.brightness, work.effort)
    set_bar(search, best)
    marks = landmarks(search, best)
    for index in range(N_IMAGES):
        sow_roughly(search, image(track_of(best), marks, index), best.brightness, 0.0, SCAN_NS)
    thin_seeds(work)
    return True


@compiled
def the_track_farther_out(search: Search, progress: Progress) -> bool:
    """Moved away along the line of sight, and turned about it. From outside the detector, a bright
    muon far off looks much like a fainter one close by."""
    best, work = best_of(search.candidates[TRACK]), search.work
    is_doubtful = (
        best.angular_error > _RECEDING_SURE_ERRORS * work.effort.sure_error
        and best.brightness > _RECEDING_BRIGHTNESS
    )
    if not (_may_go_on(best, progress) and is_doubtful):
        return False
    brightness, track = _RECEDED_BRIGHTNESS_FACTOR * best.brightness, track_of(best)
    assume_brightness(search.event, brightness, work.effort)
    set_bar(search, best)
    string, _, source = landmarks(search, best)
    axis, time = unit(minus(source, string)), advanced(track, distance_along(track, source)).time
    for index in range(_N_RECESSIONS):
        step_m, angle = _RECESSION_M * (1 + index % 2), 4.0 * math.pi * (index // 2) / _N_RECESSIONS
        earlier = time - step_m * search.event.detector.optics.group_index * NS_PER_M
        receded = Track(moved(source, step_m, axis), _turned(track.direction, axis, angle), earlier)
        sow_roughly(search, receded, brightness, 0.0, _RECEDED_ANNEALING_NS)
    thin_seeds(work)
    return True


@compiled
def turns_of_the_starting_track(search: Search, progress: Progress) -> bool:
    """About the string that saw most, one for each turn."""
    best, seed = best_of(search.candidates[TRACK_WITH_SHOWER]), search.work.seeds[0]
    is_faint = best.brightness < FAINT_BRIGHTNESS and best.shower_gev < _FAINT_SHOWER_GEV
    if progress.turn >= len(_TURNS_DEG) or not (is_faint and best.angular_error > LOST_ERROR_RAD):
        return False
    search.work.seeds[0], angle = best, math.radians(_TURNS_DEG[progress.turn])
    set_track(seed, _turned_about(track_of(best), landmarks(search, best).main_string, _UP, angle))
    return True


@compiled
def shakes(search: Search, progress: Progress) -> bool:
    """A track that points poorly, tilted: its likelihood often has better peaks near."""
    best, work = best_of(search.candidates[TRACK]), search.work
    if (
        progress.turn >= work.effort.shakes
        or not best.angular_error > _SHAKEN_SURE_ERRORS * work.effort.sure_error
    ):
        return False
    angle = min(
        _SHAKE_ERRORS[progress.turn % len(_SHAKE_ERRORS)] * best.angular_error, _LARGEST_SHAKE_RAD
    )
    bearing = _GOLDEN_ANGLE * progress.turn
    work.seeds[0] = best
    move(work.seeds[0], (0.0, 0.0, 0.0, angle * math.cos(bearing), angle * math.sin(bearing), 0.0))
    return True


@inline
def _may_go_on(best: Record, progress: Progress) -> bool:
    """Once, and again while that gains."""
    return bool(
        best.log_ratio > -math.inf and progress.turn < _MOST_TURNS and not progress.fruitless
    )


@compiled
def landmarks(search: Search, hypothesis: Record) -> Landmarks:
    pulses, optics = search.useful, search.event.detector.optics
    for first in range(0, pulses.shape[1], LANES):
        rows, gain = block(first), in_all_lanes(0.0)
        for kind in kinds_of(hypothesis):
            seen = view(
                kind, source_of(hypothesis, kind).track, vector_at(pulses, Pulse.X, rows), optics
            )
            gain = maximum(
                rough_gain(search.work.effort, pulses, rows, seen, in_all_lanes(0.0)), gain
            )
        pulses[Pulse.PROMPT_GAIN, rows] = maximum(gain - _LEAST_PROMPT_GAIN, 0.0)
    strings = search.event.detector.modules[Module.STRING]
    main = _brightest_string(pulses, strings, track_of(hypothesis).position)
    second = _brightest_string(pulses, strings, main)
    source = advanced(
        track_of(hypothesis), view(LINE, track_of(hypothesis), main, optics).emission
    ).position
    return Landmarks(main, second, source)


@compiled
def _brightest_string(pulses: Array, string_of_module: Array, otherwise: Vector) -> Vector:
    """The middle of the gains on the string with the highest one, which are then taken off."""
    gains, weights, centre = pulses[Pulse.PROMPT_GAIN], 1e-9, scaled(otherwise, 1e-9)
    string = string_of_module[int(pulses[Pulse.MODULE, best_trial(gains)])]
    for pulse in range(pulses.shape[1]):
        if gains[pulse] > 0.0 and string_of_module[int(pulses[Pulse.MODULE, pulse])] == string:
            weight, gains[pulse] = 1.0 * gains[pulse], 0.0
            weights = weights + weight
            centre = moved(centre, weight, vector_at(pulses, Pulse.X, pulse))
    return scaled(centre, 1.0 / weights)


@compiled
def image(track: Track, marks: Landmarks, index: int) -> Track:
    """Reflections come first, then turns about the main string, then about the line of sight."""
    first, second, source = marks
    sideways = unit(cross(_UP, track.direction))
    if index == _IN_PLANE_OF_BOTH:
        return _reflected(track, first, unit(cross(_UP, minus(second, first))))
    if index <= _AT_SECOND:
        return _reflected(track, first if index == _AT_MAIN else second, sideways)
    if index == _UP_DOWN:
        return _reflected(track, first, cross(sideways, track.direction))
    if index == _ACROSS_SECOND:
        return _swung(track, first, second)
    if index == _ACROSS_MAIN:
        return _swung(track, second, first)
    is_about_sight, turn = divmod(index - _N_REFLECTIONS, _N_TURNS)
    axis = unit(minus(source, first)) if is_about_sight else _UP
    return _turned_about(track, first, axis, 2.0 * math.pi * (turn + 1) / (_N_TURNS + 1))


@compiled
def _reflected(track: Track, point: Vector, normal: Vector) -> Track:
    position = moved(track.position, -2.0 * dot(minus(track.position, point), normal), normal)
    direction = moved(track.direction, -2.0 * dot(track.direction, normal), normal)
    return Track(position, direction, track.time)


@compiled
def _swung(track: Track, kept: Vector, flipped: Vector) -> Track:
    """The track that passes one string as before, and the other on its other side."""
    pivot = advanced(track, distance_along(track, kept))
    sideways = unit(cross(_UP, track.direction))
    lever = distance_along(pivot, flipped)
    tilt = 2.0 * dot(minus(flipped, pivot.position), sideways) * lever / (lever * lever + 1.0)
    return Track(pivot.position, unit(moved(track.direction, tilt, sideways)), pivot.time)


@compiled
def _turned_about(track: Track, point: Vector, axis: Vector, angle: float) -> Track:
    position = moved(point, 1.0, _turned(minus(track.position, point), axis, angle))
    return Track(position, _turned(track.direction, axis, angle), track.time)


@compiled
def _turned(vector: Vector, axis: Vector, angle: float) -> Vector:
    """Rodrigues' formula."""
    weights = math.cos(angle), math.sin(angle), (1.0 - math.cos(angle)) * dot(axis, vector)
    return combined(weights, vector, cross(axis, vector), axis)
