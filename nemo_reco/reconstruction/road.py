"""The hits and the PMTs along a given track: where each is seen from, and what light it expects."""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline
from nemo_reco._support.vectors import Vector, minus, moved, scaled
from nemo_reco.cherenkov import arrival_time
from nemo_reco.reconstruction.hits import Batch, Hits
from nemo_reco.reconstruction.telescope import Telescope
from nemo_reco.reconstruction.track import Track, along_and_across
from nemo_reco.response.classes import (
    CELL_DISTANCE_M,
    DISTANCE_CELLS,
    EARLIEST_NS,
    INCIDENCE_CELLS,
    LATEST_NS,
    N_PLACES,
    distance_cell,
    incidence_cell,
)
from nemo_reco.response.tables import LEVELS, ResponseTables, odds_of_a_hit

_FAINTEST_PE = 0.01
"""The road ends where a PMT facing the light expects less than this."""


class Road(NamedTuple):
    """Work space, filled from the front by `find_hits` and `find_pmts`."""

    hit: Array
    residual_ns: Array
    emission_m: Array
    """Where along the track the direct light left it."""
    cell: Array
    pmt_emission_m: Array
    pmt_cell: Array
    distance_m: Array
    """Of every hit or module."""
    any_residual_ns: Array
    level_counts: Array

    @classmethod
    def sized_for(cls, batch: Batch, telescope: Telescope) -> "Road":
        hits, pmts = int(np.diff(batch.offsets).max(initial=0)) + 1, len(telescope.facing)
        return cls(
            hit=np.empty(hits, np.uint32),
            residual_ns=np.empty(hits),
            emission_m=np.empty(hits),
            cell=np.empty(hits, np.uint16),
            pmt_emission_m=np.empty(pmts, np.float32),
            pmt_cell=np.empty(pmts, np.uint16),
            distance_m=np.empty(max(hits, len(telescope.module_x))),
            any_residual_ns=np.empty(hits),
            level_counts=np.empty((4, LEVELS)),
        )


class Context(NamedTuple):
    """One event, and all that is needed to hold a track against it."""

    hits: Hits
    noise_per_ns: float
    telescope: Telescope
    response: ResponseTables
    road: Road


@compiled
def road_radius_m(light: Array, brightness: float) -> float:
    for step in range(DISTANCE_CELLS - 1, 0, -1):
        if brightness * light[(step + 1) * INCIDENCE_CELLS - 1] > _FAINTEST_PE:
            return float(CELL_DISTANCE_M[step])
    return float(CELL_DISTANCE_M[0])


@compiled
def find_hits(hits: Hits, telescope: Telescope, road: Road, track: Track, radius_m: float) -> int:
    """List each PMT's first hit in the residual window; return how many there are."""
    for hit in range(len(hits.time)):
        along, across = along_and_across(track, (hits.x[hit], hits.y[hit], hits.z[hit]))
        residual = hits.time[hit] - track.time - arrival_time(along, across, telescope.kappa)
        is_first = (residual > EARLIEST_NS) & (residual - hits.gap_ns[hit] <= EARLIEST_NS)
        road.any_residual_ns[hit] = residual
        road.distance_m[hit] = across if is_first & (residual < LATEST_NS) else np.inf
    count = 0
    for hit in range(len(hits.time)):
        road.hit[np.uint32(count)] = hit
        count += road.distance_m[hit] < radius_m
    for index in range(count):
        hit = road.hit[index]
        point = hits.x[hit], hits.y[hit], hits.z[hit]
        emission, back = _direct_light(telescope, track, point, road.distance_m[hit])
        road.residual_ns[index], road.emission_m[index] = road.any_residual_ns[hit], emission
        incidence = _incidence(telescope.facing, hits.slot[hit], back)
        road.cell[index] = distance_cell(road.distance_m[hit]) + incidence
    return count


@compiled
def find_pmts(telescope: Telescope, road: Road, track: Track, radius_m: float) -> int:
    """List the working PMTs within the road, lit or dark; return how many there are."""
    x, y, z = telescope.module_x, telescope.module_y, telescope.module_z
    for module in range(len(x)):
        road.distance_m[module] = along_and_across(track, (x[module], y[module], z[module]))[1]
    count = 0
    for module in range(len(x)):
        across = road.distance_m[module]
        if across < radius_m:
            point = x[module], y[module], z[module]
            emission, back = _direct_light(telescope, track, point, across)
            cell = distance_cell(across)
            for slot in range(telescope.module_start[module], telescope.module_start[module + 1]):
                road.pmt_emission_m[np.uint32(count)] = emission
                road.pmt_cell[np.uint32(count)] = cell + _incidence(telescope.facing, slot, back)
                count += 1
    return count


@inline
def class_and_contrast(
    event: Context, index: int, first_class: int, brightness: float
) -> tuple[int, float]:
    """A listed hit's class, and the factor from its residual density to its odds against noise."""
    response, cell = event.response, event.road.cell[index]
    kind = event.hits.kind[event.road.hit[index]]
    hit_class = first_class + int(kind) * N_PLACES + int(response.place[cell])
    odds = odds_of_a_hit(brightness * response.light[cell])
    return hit_class, odds * response.contrast[hit_class] / event.noise_per_ns


@inline
def _direct_light(
    telescope: Telescope, track: Track, point: Vector, across: float
) -> tuple[float, Vector]:
    """Where along the track the light that reaches a point was emitted, and the way back there."""
    along = along_and_across(track, point)[0]
    emission = along - across * (telescope.cos_cherenkov / telescope.sin_cherenkov)
    source = moved(track.position, emission, track.direction)
    return emission, scaled(minus(source, point), telescope.sin_cherenkov / across)


@inline
def _incidence(facing: Array, slot: int, back: Vector) -> int:
    row = np.uint32(slot)
    cosine = facing[row, 0] * back[0] + facing[row, 1] * back[1] + facing[row, 2] * back[2]
    return incidence_cell(cosine + facing[row, 3])
