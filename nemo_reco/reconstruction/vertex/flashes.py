"""Points from which one flash of light would explain many pulses: anywhere, or on a track."""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, lean_kernel
from nemo_reco._support.numerics import f32, fill
from nemo_reco._support.vectors import (
    Vector,
    even_directions,
    length,
    minus,
    moved,
    row,
    scaled,
)
from nemo_reco.cherenkov import NS_PER_M, arrival_time
from nemo_reco.reconstruction.hits.pulses import (
    STRENGTH,
    STRONG,
    TIME,
    Pulses,
    X,
    Y,
    Z,
    position_of,
)
from nemo_reco.reconstruction.hits.telescope import Telescope
from nemo_reco.reconstruction.track.context import BatchContext, event_context
from nemo_reco.reconstruction.track.search.anchors import (
    UNRATED,
    next_anchor,
    useful_pulses,
)
from nemo_reco.reconstruction.track.search.shortlist import track_of
from nemo_reco.reconstruction.track.straight_track import (
    Track,
    advanced,
    along_and_across,
    set_track,
)
from nemo_reco.reconstruction.vertex.pulse_choice import (
    PulseBuffers,
    best_pulses,
    pulses_of,
    weight_of,
)
from nemo_reco.tracks import Tracks

N_FLASHES = 2
_AROUND, _NEIGHBOURS = even_directions(40), even_directions(10)
_DISTANCES_M = np.array([6.0, 14.0, 28.0, 48.0, 75.0, 110.0, 160.0])
"""From the anchor, at which a point is tried."""
_NEIGHBOUR_M, _CAUSAL_SLACK_NS = 220.0, 30.0
_CLIMBS, _LATE_LIGHT_NS = 14, 12.0
_SCAN_STEPS, _SCAN_MARGIN_M = 160, 60.0


class Flashes(NamedTuple):
    event: Array
    vertices: Tracks
    """NaN where none was found."""
    support: Array
    """The weight of the pulses that each explains."""

    @classmethod
    def blank(cls, event: Array) -> "Flashes":
        nowhere = np.full((len(event), 3), np.nan)
        vertices = Tracks(nowhere, nowhere.copy(), np.full(len(event), np.nan))
        return cls(event, vertices, np.zeros(len(event)))


def flashes_anywhere(batch: BatchContext, events: Array) -> Flashes:
    """`N_FLASHES` for each event, each found from another anchor."""
    flashes = Flashes.blank(events.repeat(N_FLASHES))
    _find_anywhere(
        batch, PulseBuffers.sized_for(batch), np.empty(len(batch.road.hits), np.float32), flashes
    )
    return flashes


def flashes_on_tracks(batch: BatchContext, tracks: Array) -> Flashes:
    """On the lit stretch of each row of a shortlist, the point that best explains late pulses."""
    flashes = Flashes.blank(tracks["event"].copy())
    _find_on_tracks(batch, tracks, PulseBuffers.sized_for(batch), flashes)
    return flashes


@lean_kernel
def _find_anywhere(
    batch: BatchContext, buffers: PulseBuffers, supports: Array, flashes: Flashes
) -> None:
    water = batch.telescope
    for first in range(0, len(flashes.event), N_FLASHES):
        pulses = pulses_of(event_context(batch, flashes.event[first]), buffers)
        for index in range(first, first + N_FLASHES):
            useful, _ = useful_pulses(pulses, buffers.kept, buffers.ranking)
            if index == first:
                fill(supports[: useful.size], UNRATED)
            anchor = next_anchor(useful, supports[: useful.size], False, water.group_index)
            if anchor >= 0:
                place = scaled(position_of(useful.table, anchor), 1.0)  # in double precision
                time = 1.0 * useful.table[TIME, anchor]
                near = _neighbours(pulses, place, time, water, buffers)
                place, time, spacing_m = _best_of_grid(near, place, time, water)
                place, time, flashes.support[index] = _climb(near, place, time, spacing_m, water)
                set_track(flashes.vertices, index, Track(place, (0.0, 0.0, 1.0), time))


@compiled
def _neighbours(
    pulses: Pulses, place: Vector, time: float, water: Telescope, buffers: PulseBuffers
) -> Pulses:
    """The strongest and nearest of the pulses that one flash could have made with the anchor."""
    for pulse in range(pulses.size):
        distance_m = length(minus(position_of(pulses.table, pulse), place))
        light_ns = water.group_index * NS_PER_M * distance_m + _CAUSAL_SLACK_NS
        strength = pulses.table[STRENGTH, pulse]
        is_causal = abs(pulses.table[TIME, pulse] - time) < light_ns
        is_wanted = is_causal and (strength > STRONG or distance_m < _NEIGHBOUR_M)
        buffers.values[pulse] = strength - distance_m / _NEIGHBOUR_M if is_wanted else -np.inf
    return best_pulses(pulses, buffers)


@compiled
def _best_of_grid(
    pulses: Pulses, anchor: Vector, anchor_ns: float, water: Telescope
) -> tuple[Vector, float, float]:
    """Places about the anchor, whose time gives theirs. Also return the grid's spacing there."""
    best, best_ns, most, spacing_m = anchor, anchor_ns, -1.0, 1.0
    for distance_m in _DISTANCES_M:
        time = anchor_ns - water.group_index * NS_PER_M * distance_m
        for bearing in range(len(_AROUND)):
            place = moved(anchor, distance_m, row(_AROUND, bearing))
            support, _ = _support(pulses, place, time, _LATE_LIGHT_NS + 0.7 * distance_m, water)
            support *= 1.0 - 0.0015 * distance_m  # since a wide window takes in more by chance
            if support > most:
                best, best_ns, most, spacing_m = place, time, support, 0.35 * distance_m
    return best, best_ns, spacing_m


@compiled
def _climb(
    pulses: Pulses, best: Vector, time: float, spacing_m: float, water: Telescope
) -> tuple[Vector, float, float]:
    """A pattern search in ever finer steps. Return the place, the time and their support."""
    for _ in range(_CLIMBS):
        centre, centre_ns, most, width_ns = best, time, -1.0, _LATE_LIGHT_NS + 2.0 * spacing_m
        for bearing in range(-1, len(_NEIGHBOURS)):
            place = moved(centre, spacing_m * (bearing >= 0), row(_NEIGHBOURS, bearing))
            _, delay_ns = _support(pulses, place, centre_ns, 2.0 * width_ns, water)
            support, more_ns = _support(pulses, place, centre_ns + delay_ns, width_ns, water)
            if support > most:
                best, time, most = place, centre_ns + delay_ns + more_ns, support
        spacing_m *= 0.5 if best == centre else 0.95
    return best, time, _support(pulses, best, time, _LATE_LIGHT_NS, water)[0]


@compiled
def _support(
    pulses: Pulses, place: Vector, time: float, width_ns: float, water: Telescope
) -> tuple[float, float]:
    """The weight of the pulses that are on time, and their mean residual."""
    table, total, moment, norm = pulses.table, f32(0), f32(0), f32(1e-9)
    x, y, z, ns_per_m = (
        f32(place[0]),
        f32(place[1]),
        f32(place[2]),
        f32(water.group_index * NS_PER_M),
    )
    for pulse in range(pulses.size):
        dx, dy, dz = table[X, pulse] - x, table[Y, pulse] - y, table[Z, pulse] - z
        residual = (
            table[TIME, pulse] - f32(time) - ns_per_m * math.sqrt(dx * dx + dy * dy + dz * dz)
        )
        nearness = f32(1) / (f32(1) + residual * residual * f32(width_ns**-2))
        weight = nearness * f32(weight_of(pulses, pulse))
        total, moment, norm = (
            total + weight,
            moment + weight * nearness * residual,
            norm + weight * nearness,
        )
    return total, moment / norm


@lean_kernel
def _find_on_tracks(
    batch: BatchContext, tracks: Array, buffers: PulseBuffers, flashes: Flashes
) -> None:
    water = batch.telescope
    for index in range(len(tracks)):
        track, last_m = track_of(tracks[index]), tracks[index].last_m
        span_m = last_m - tracks[index].first_m + _SCAN_MARGIN_M
        if span_m < math.inf:
            pulses = _late_pulses(
                pulses_of(event_context(batch, flashes.event[index]), buffers),
                track,
                water,
                buffers,
            )
            width_ns = _LATE_LIGHT_NS + 3.0 * span_m / _SCAN_STEPS
            for step in range(_SCAN_STEPS):
                point = advanced(track, last_m - span_m * step / _SCAN_STEPS)
                support, _ = _support(pulses, point.position, point.time, width_ns, water)
                if support > flashes.support[index]:
                    flashes.support[index] = support
                    set_track(flashes.vertices, index, point)


@compiled
def _late_pulses(pulses: Pulses, track: Track, water: Telescope, buffers: PulseBuffers) -> Pulses:
    for pulse in range(pulses.size):
        along, across = along_and_across(track, position_of(pulses.table, pulse))
        residual = pulses.table[TIME, pulse] - track.time - arrival_time(along, across, water.kappa)
        strength = pulses.table[STRENGTH, pulse]
        is_wanted = _LATE_LIGHT_NS < residual < 1500.0 and (
            strength > STRONG or across < 0.5 * _NEIGHBOUR_M
        )
        buffers.values[pulse] = (
            strength - across / _NEIGHBOUR_M - residual / 1500.0 if is_wanted else -np.inf
        )
    return best_pulses(pulses, buffers)
