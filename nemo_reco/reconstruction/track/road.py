"""A track's road: the hits and the PMTs within reach of its light, and how each one sees it.

Each function first goes over all hits or modules in a loop that vectorises, in single precision,
and then lists those in the road.
"""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, records
from nemo_reco._support.jit import compiled, inline
from nemo_reco._support.numerics import f32, fill, int32, list_marked, unsigned
from nemo_reco._support.vectors import Vector, dot, minus, moved, scaled, single
from nemo_reco.cherenkov import NS_PER_M
from nemo_reco.reconstruction.hits.prepared import Hits, PreparedHits
from nemo_reco.reconstruction.hits.telescope import Telescope
from nemo_reco.reconstruction.track.straight_track import Track
from nemo_reco.response.classes import (
    CELL_DISTANCE_M,
    DISTANCE_CELLS,
    EARLIEST_NS,
    INCIDENCE_CELLS,
    LATEST_NS,
    distance_cell,
    incidence_cell,
)
from nemo_reco.response.tables import LEVELS

MOST_SEGMENTS = 14
WHOLE = MOST_SEGMENTS + 2
_FAINTEST_PE = 0.01
"""The road ends where a PMT facing the light expects less than this."""
_LEAST_ROOM = 256
"""Were two buffers any nearer in memory, their loop would not vectorise and round differently."""


class Views(NamedTuple):
    """How each hit or module sees a source of light."""

    is_near: Array
    cell: Array
    """To which the incidence has to be added."""
    back_x: Array
    back_y: Array
    back_z: Array
    """The way to where its direct light came from."""
    emission: Array
    """Metres along the track. For a shower, the cosine to its axis."""
    distance_m: Array
    residual_ns: Array

    @classmethod
    def empty(cls, size: int) -> "Views":
        numbers = np.empty((len(cls._fields) - 2, size), np.float32)
        return cls(np.empty(size, np.uint32), np.empty(size, np.uint32), *numbers)


class RoadBuffers(NamedTuple):
    """Work space, which holds the last road that was looked at."""

    views: Views
    near: Array
    hits: Array
    """Filled from the front by `find_hits`: each hit's ``row`` among the event's, its ``cell`` of
    distance and incidence, its ``residual_ns`` and its ``emission_m`` along the track."""
    odds: Array
    emission_m: Array
    """Of the listed hits, side by side for the sums of the likelihood ratio."""
    pmt_counts: Array
    lit_counts: Array
    """Both by `Segments` and by the level of the light expected."""

    @classmethod
    def sized_for(cls, prepared: PreparedHits, telescope: Telescope) -> "RoadBuffers":
        most = max(int(prepared.n_hits.max(initial=0)) + 1, _LEAST_ROOM)
        room = max(most, len(telescope.module_x) + 1)
        return cls(
            Views.empty(room),
            np.empty(room, np.uint32),
            records(most, row=np.uint32, cell=np.uint32, residual_ns=f32, emission_m=f32),
            *np.empty((2, most), np.float32),
            *np.empty((2, WHOLE + 1, LEVELS), np.int32),
        )


class Segments(NamedTuple):
    """Equal parts of a stretch of track, numbered from 1. Before it is 0, and after it one more."""

    first_m: float
    per_m: float
    number: int


@inline
def segments_of(first_m: float, last_m: float, number: int) -> Segments:
    first_m, last_m = max(first_m, -1e6), min(last_m, 1e6)
    return Segments(f32(first_m), f32(number / (last_m - first_m)), number)


@inline
def segment_at(segments: Segments, emission_m: float) -> int:
    place = (emission_m - segments.first_m) * segments.per_m + f32(1)
    return unsigned(int32(min(max(place, f32(0)), f32(segments.number + 1))))


@compiled
def road_radius_m(light: Array, brightness: float) -> float:
    for step in range(DISTANCE_CELLS - 1, 0, -1):
        head_on = (step + 1) * INCIDENCE_CELLS - 1
        if brightness * light[head_on] > _FAINTEST_PE:
            return float(CELL_DISTANCE_M[step])
    return float(CELL_DISTANCE_M[0])


@compiled
def view_track(
    x: Array, y: Array, z: Array, water: Telescope, track: Track, radius_m: float, views: Views
) -> None:
    """From these points. Until `mark_first_hits`, a residual is minus the direct light's time."""
    position, direction, start_ns = single(track.position), single(track.direction), f32(track.time)
    kappa, cot, sine = f32(water.kappa), f32(water.cot_cherenkov), f32(water.sin_cherenkov)
    for row in range(len(x)):
        offset = minus((x[row], y[row], z[row]), position)
        along = dot(offset, direction)
        aside = moved(offset, -along, direction)
        across = math.sqrt(dot(aside, aside) + f32(1e-6))
        back = moved(scaled(aside, -sine / across), -sine * cot, direction)
        set_view(views, row, across, back, along - across * cot, f32(radius_m))
        views.residual_ns[row] = -start_ns - (along + kappa * across) * f32(NS_PER_M)


@inline
def set_view(
    views: Views, row: int, distance_m: float, back: Vector, emission: float, reach_m: float
) -> None:
    views.is_near[row], views.cell[row] = distance_m < reach_m, distance_cell(distance_m)
    views.back_x[row], views.back_y[row], views.back_z[row] = back
    views.emission[row], views.distance_m[row] = emission, distance_m


@compiled
def mark_first_hits(hits: Hits, views: Views) -> None:
    """Of those that are near, only each PMT's first hit in the residual window stays so."""
    for row in range(len(hits.time)):
        residual = views.residual_ns[row] + hits.time[row]
        is_first = (residual > f32(EARLIEST_NS)) & (residual - hits.gap_ns[row] <= f32(EARLIEST_NS))
        views.is_near[row] &= is_first & (residual < f32(LATEST_NS))
        views.residual_ns[row] = residual


@compiled
def find_hits(
    hits: Hits, telescope: Telescope, road: RoadBuffers, track: Track, radius_m: float
) -> int:
    """List each PMT's first hit in the residual window; return how many there are."""
    views = road.views
    view_track(hits.x, hits.y, hits.z, telescope, track, radius_m, views)
    mark_first_hits(hits, views)
    count = list_marked(views.is_near[: len(hits.time)], road.near)
    for index in range(count):
        hit, row = road.hits[index], road.near[index]
        hit.row, hit.cell = row, cell_of(views, row, telescope.facing, hits.slot[row])
        hit.residual_ns, hit.emission_m = views.residual_ns[row], views.emission[row]
    return count


@compiled
def count_pmts(
    telescope: Telescope,
    is_blind: Array,
    road: RoadBuffers,
    track: Track,
    radius_m: float,
    segments: Segments,
    bin_of_cell: Array,
    counts: Array,
) -> None:
    """The working PMTs within the road, lit or dark, by segment and bin."""
    views, x, start = road.views, telescope.module_x, telescope.module_start
    view_track(x, telescope.module_y, telescope.module_z, telescope, track, radius_m, views)
    for segment in range(segments.number + 2):
        fill(counts[segment], 0)
    for index in range(list_marked(views.is_near[: len(x)], road.near)):
        module = road.near[index]
        segment, cell = segment_at(segments, views.emission[module]), views.cell[module]
        back = back_of(views, module)
        for slot in range(start[module], start[module + unsigned(1)]):
            own = unsigned(cell + incidence_cell(incidence(telescope.facing, slot, back)))
            counts[segment, bin_of_cell[own]] += not is_blind[slot]


@compiled
def count_hits(listed: Array, segments: Segments, bin_of_cell: Array, counts: Array) -> None:
    for segment in range(segments.number + 2):
        fill(counts[segment], 0)
    for index in range(len(listed)):
        counts[segment_at(segments, listed[index].emission_m), bin_of_cell[listed[index].cell]] += 1


@inline
def back_of(views: Views, row: int) -> Vector:
    return views.back_x[row], views.back_y[row], views.back_z[row]


@inline
def cell_of(views: Views, row: int, facing: Array, slot: int) -> int:
    return unsigned(views.cell[row] + incidence_cell(incidence(facing, slot, back_of(views, row))))


@inline
def incidence(facing: Array, slot: int, back: Vector) -> float:
    row = unsigned(slot)
    x, y, z, if_unoriented = facing[row, 0], facing[row, 1], facing[row, 2], facing[row, 3]
    return x * back[0] + y * back[1] + z * back[2] + if_unoriented
