"""A track's road: the hits and the PMTs within reach of its light, and how each one sees it."""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, records
from nemo_reco._support.jit import compiled, inline
from nemo_reco._support.vectors import Vector, minus, moved, scaled
from nemo_reco.cherenkov import arrival_time, emission_point
from nemo_reco.reconstruction.hits.prepared import Hits, PreparedHits
from nemo_reco.reconstruction.hits.telescope import Telescope
from nemo_reco.reconstruction.track.straight_track import Track, along_and_across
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

BEFORE, WITHIN, AFTER, LIT_WITHIN, N_COUNTS = range(5)
"""The rows of `RoadBuffers.level_counts`: the PMTs before, within and after the stretch of track
that gave light, and the lit ones within it."""
_FAINTEST_PE = 0.01
"""The road ends where a PMT facing the light expects less than this."""


class RoadBuffers(NamedTuple):
    """Work space, which holds the last road that was looked at."""

    hits: Array
    """Filled from the front by `find_hits`: each hit's ``row`` among the event's, its ``cell`` of
    distance and incidence, its ``residual_ns`` and its ``emission_m`` along the track."""
    pmts: Array
    """Filled from the front by `find_pmts`: each PMT's ``cell`` and ``emission_m``."""
    residual_ns: Array
    """Of every hit of the event."""
    hit_distance_m: Array
    """Of every hit of the event; infinite for one that is not its PMT's first in the window."""
    module_distance_m: Array
    level_counts: Array
    """The road's PMTs, counted by the light that they expect."""

    @classmethod
    def sized_for(cls, prepared: PreparedHits, telescope: Telescope) -> "RoadBuffers":
        most = int(prepared.n_hits.max(initial=0)) + 1
        return cls(
            hits=records(most, row=np.uint32, cell=np.uint16, residual_ns=float, emission_m=float),
            pmts=records(len(telescope.facing), emission_m=np.float32, cell=np.uint16),
            residual_ns=np.empty(most),
            hit_distance_m=np.empty(most),
            module_distance_m=np.empty(len(telescope.module_x)),
            level_counts=np.empty((N_COUNTS, LEVELS)),
        )


@compiled
def road_radius_m(light: Array, brightness: float) -> float:
    for step in range(DISTANCE_CELLS - 1, 0, -1):
        head_on = (step + 1) * INCIDENCE_CELLS - 1
        if brightness * light[head_on] > _FAINTEST_PE:
            return float(CELL_DISTANCE_M[step])
    return float(CELL_DISTANCE_M[0])


@compiled
def find_hits(
    hits: Hits, telescope: Telescope, road: RoadBuffers, track: Track, radius_m: float
) -> int:
    """List each PMT's first hit in the residual window; return how many there are."""
    for row in range(len(hits.time)):
        along, across = along_and_across(track, (hits.x[row], hits.y[row], hits.z[row]))
        residual = hits.time[row] - track.time - arrival_time(along, across, telescope.kappa)
        is_first = (residual > EARLIEST_NS) & (residual - hits.gap_ns[row] <= EARLIEST_NS)
        road.residual_ns[row] = residual
        road.hit_distance_m[row] = across if is_first & (residual < LATEST_NS) else np.inf
    count = 0
    for row in range(len(hits.time)):
        road.hits[np.uint32(count)].row = row
        count += road.hit_distance_m[row] < radius_m
    for index in range(count):
        hit = road.hits[index]
        row = hit.row
        point, across = (hits.x[row], hits.y[row], hits.z[row]), road.hit_distance_m[row]
        hit.emission_m, back = _direct_light(telescope, track, point, across)
        hit.residual_ns = road.residual_ns[row]
        hit.cell = distance_cell(across) + incidence_of(telescope.facing, hits.slot[row], back)
    return count


@compiled
def find_pmts(
    telescope: Telescope, is_blind: Array, road: RoadBuffers, track: Track, radius_m: float
) -> int:
    """List the working PMTs within the road, lit or dark; return how many there are."""
    x, y, z = telescope.module_x, telescope.module_y, telescope.module_z
    for module in range(len(x)):
        _, across = along_and_across(track, (x[module], y[module], z[module]))
        road.module_distance_m[module] = across
    count = 0
    for module in range(len(x)):
        across = road.module_distance_m[module]
        if across < radius_m:
            point = x[module], y[module], z[module]
            emission, back = _direct_light(telescope, track, point, across)
            cell = distance_cell(across)
            for slot in range(telescope.module_start[module], telescope.module_start[module + 1]):
                pmt = road.pmts[np.uint32(count)]
                pmt.emission_m, pmt.cell = (
                    emission,
                    cell + incidence_of(telescope.facing, slot, back),
                )
                count += not is_blind[slot]
    return count


@inline
def _direct_light(
    telescope: Telescope, track: Track, point: Vector, across: float
) -> tuple[float, Vector]:
    """Where along the track the light that reaches a point was emitted, and the way back there."""
    along, _ = along_and_across(track, point)
    emission = emission_point(along, across, telescope.cot_cherenkov)
    source = moved(track.position, emission, track.direction)
    return emission, scaled(minus(source, point), telescope.sin_cherenkov / across)


@inline
def incidence_of(facing: Array, slot: int, back: Vector) -> int:
    row = np.uint32(slot)
    x, y, z, if_unoriented = facing[row, 0], facing[row, 1], facing[row, 2], facing[row, 3]
    return incidence_cell(x * back[0] + y * back[1] + z * back[2] + if_unoriented)
