"""A first direction and energy for a shower at a known place, from the charges of the modules.

Each direction of a grid gets the Poisson likelihood of the charges, at the energy that suits it.
Modules count for less where noise outweighs the shower, and where its light is so bright that
saturation and the place's error matter more than chance does.
"""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Record, records
from nemo_reco._support.jit import compiled, inline, lean_kernel
from nemo_reco._support.numerics import f32, fill, list_marked, quick_log
from nemo_reco._support.vectors import dot, even_directions, row, scaled, single
from nemo_reco.reconstruction.track.context import BatchContext, EventContext, event_context
from nemo_reco.reconstruction.track.road import back_of, cell_of
from nemo_reco.reconstruction.track.search.shortlist import track_of
from nemo_reco.reconstruction.track.straight_track import Track
from nemo_reco.reconstruction.vertex.sources import view_shower
from nemo_reco.response.classes import (
    CELL_DISTANCE_M,
    DISTANCE_CELLS,
    INCIDENCE_CELLS,
)
from nemo_reco.response.shower_light import (
    TYPICAL_STEP,
    ShowerTables,
    emission_step,
)

DIRECTIONS = even_directions(160)  # 16° apart
_UX, _UY, _UZ = DIRECTIONS.T.astype(f32).copy()
_ENOUGH_MODULES, _REACH_M = 128, CELL_DISTANCE_M[-1]
_EARLIEST_NS, _LATEST_NS = -40.0, 160.0
_BRIGHT_PE, _FAINTEST_PE, _MOST_PE_ON_A_PMT = 4.0, 0.01, 30.0
_ENERGY_ROUNDS, _DISTINCT_COSINE = 5, math.cos(math.radians(40))


class _Buffers(NamedTuple):
    modules: Array
    charges: Array
    """By the telescope's modules."""
    by_distance: Array
    steps: Array
    expected: Array
    moment: Array
    """By direction: a module's step of emission, Σ w·μ for each GeV, and Σ w·q·ln μ."""


def aimed(batch: BatchContext, tables: ShowerTables, showers: Array) -> tuple[Array, Array]:
    """Copies with the best direction, and with the best of those far from it."""
    best, other = showers.copy(), showers.copy()
    if len(showers):
        fields = dict.fromkeys(["charge", "noise", "per_gev", "x", "y", "z"], float)
        count = len(batch.telescope.module_x)
        buffers = _Buffers(
            records(count, distance=np.uint32, **fields),
            np.empty(count, np.float32),
            np.empty(DISTANCE_CELLS, np.int32),
            np.empty(len(DIRECTIONS), np.uint32),
            *np.empty((2, len(DIRECTIONS)), np.float32),
        )
        _aim_all(batch, tables, buffers, best, other)
    return best, other


@lean_kernel
def _aim_all(
    batch: BatchContext, tables: ShowerTables, buffers: _Buffers, best: Array, other: Array
) -> None:
    for index in range(len(best)):
        event, centre = event_context(batch, best[index].event), track_of(best[index])
        _sum_charges(event, centre, buffers.charges)
        modules = buffers.modules[: _list_nearest(event, tables, centre, buffers)]
        charge = _try_directions(tables, modules, _rough_energy_gev(modules), buffers)
        _choose(charge, buffers, (0.0, 0.0, 0.0), best[index])
        _choose(charge, buffers, track_of(best[index]).direction, other[index])


@compiled
def _sum_charges(event: EventContext, centre: Track, charges: Array) -> None:
    hits, views, near = event.hits, event.road.views, event.road.near
    view_shower(hits.x, hits.y, hits.z, event.telescope, centre, _REACH_M, views)
    for hit in range(len(hits.time)):
        residual = views.residual_ns[hit] + hits.time[hit]
        views.is_near[hit] &= (residual > f32(_EARLIEST_NS)) & (residual < f32(_LATEST_NS))
    fill(charges, 0.0)
    for hit in near[: list_marked(views.is_near[: len(hits.time)], near)]:
        charges[hits.module[hit]] += min(hits.charge[hit], _MOST_PE_ON_A_PMT)


@compiled
def _list_nearest(
    event: EventContext, tables: ShowerTables, centre: Track, buffers: _Buffers
) -> int:
    water, views, count, end = event.telescope, event.road.views, 0, 0
    view_shower(water.module_x, water.module_y, water.module_z, water, centre, _REACH_M, views)
    near = event.road.near[: list_marked(views.is_near[: len(water.module_x)], event.road.near)]
    fill(buffers.by_distance, 0)
    for index in near:
        buffers.by_distance[views.cell[index] // INCIDENCE_CELLS] += 1
    while end < DISTANCE_CELLS and count < _ENOUGH_MODULES:
        count, end = count + buffers.by_distance[end], end + 1
    count = 0
    for index in near:
        if views.cell[index] < end * INCIDENCE_CELLS:
            module, per_gev, n_pmts, count = buffers.modules[count], 0.0, 0, count + 1
            for slot in range(water.module_start[index], water.module_start[index + 1]):
                light = tables.light[TYPICAL_STEP, cell_of(views, index, water.facing, slot)]
                is_working = not event.is_blind[slot]
                per_gev, n_pmts = per_gev + is_working * light, n_pmts + is_working
            module.charge, module.per_gev = buffers.charges[index], per_gev
            module.noise = n_pmts * event.noise_per_ns * (_LATEST_NS - _EARLIEST_NS)
            module.distance = views.cell[index] // INCIDENCE_CELLS
            module.x, module.y, module.z = scaled(back_of(views, index), -1.0)
    return count


@inline
def _weight(module: Record, gev: float) -> float:
    expected = gev * module.per_gev
    return float(expected / (expected + module.noise + 1e-12) / (1.0 + expected / _BRIGHT_PE))


@compiled
def _rough_energy_gev(modules: Array) -> float:
    gev = 1e3
    for _ in range(_ENERGY_ROUNDS):
        charge, per_gev = 0.0, 1e-12
        for module in modules:
            weight = _weight(module, gev)
            charge, per_gev = (
                charge + weight * (module.charge - module.noise),
                per_gev + weight * module.per_gev,
            )
        gev = max(charge / per_gev, 0.1 * gev, 1.0)
    return gev


@compiled
def _try_directions(tables: ShowerTables, modules: Array, gev: float, buffers: _Buffers) -> float:
    """Fill the sums by direction, and return Σ w·q."""
    total, (_, _, _, steps, expected, moment) = 0.0, buffers
    fill(expected, 1e-12)
    fill(moment, 0.0)
    for module in modules:
        if gev * module.per_gev > _FAINTEST_PE:
            weight, profile = _weight(module, gev), tables.profile[module.distance]
            charge, light = (
                f32(weight * (module.charge - module.noise)),
                f32(weight * module.per_gev),
            )
            total, way = total + charge, single((module.x, module.y, module.z))
            for index in range(len(DIRECTIONS)):
                cosine = dot((_UX[index], _UY[index], _UZ[index]), way)
                steps[index] = emission_step(cosine)[0]
            for index in range(len(DIRECTIONS)):
                expected[index] += light * profile[steps[index], 0]
                moment[index] += charge * profile[steps[index], 1]
    return max(total, 1e-3)


@compiled
def _choose(
    charge: float, buffers: _Buffers, avoided: tuple[float, float, float], shower: Record
) -> None:
    most = -math.inf
    for index in range(len(DIRECTIONS)):
        value = buffers.moment[index] - charge * quick_log(buffers.expected[index])
        if value > most and dot(row(DIRECTIONS, index), avoided) < _DISTINCT_COSINE:
            most, shower.shower_gev = value, min(max(charge / buffers.expected[index], 1.0), 1e9)
            shower.dir_x, shower.dir_y, shower.dir_z = row(DIRECTIONS, index)
