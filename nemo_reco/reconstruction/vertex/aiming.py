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
from nemo_reco._support.numerics import fill
from nemo_reco._support.vectors import dot, even_directions, length, minus, row, scaled
from nemo_reco.cherenkov import NS_PER_M
from nemo_reco.reconstruction.track.context import BatchContext, EventContext, event_context
from nemo_reco.reconstruction.track.road import incidence_of
from nemo_reco.reconstruction.track.search.shortlist import track_of
from nemo_reco.response.classes import CELL_DISTANCE_M, INCIDENCE_CELLS, distance_cell
from nemo_reco.response.shower_light import EMISSION_STEPS, TYPICAL_STEP, ShowerTables

DIRECTIONS = even_directions(160)  # 16° apart
_EARLIEST_NS, _LATEST_NS = -40.0, 160.0
_BRIGHT_PE, _FAINTEST_PE, _MOST_PE_ON_A_PMT = 4.0, 0.01, 30.0
_ENERGY_ROUNDS, _DISTINCT_COSINE = 5, math.cos(math.radians(40))


class _Buffers(NamedTuple):
    modules: Array
    expected: Array
    moment: Array
    """By direction: Σ w·μ for each GeV, and Σ w·q·ln μ."""


def aimed(batch: BatchContext, tables: ShowerTables, showers: Array) -> tuple[Array, Array]:
    """Copies with the best direction, and with the best of those far from it."""
    fields = dict.fromkeys(["charge", "noise", "per_gev", "x", "y", "z"], float)
    modules = records(len(batch.telescope.module_x), cell=np.int64, **fields)
    best, other = showers.copy(), showers.copy()
    _aim_all(batch, tables, _Buffers(modules, *np.empty((2, len(DIRECTIONS)))), best, other)
    return best, other


@lean_kernel
def _aim_all(
    batch: BatchContext, tables: ShowerTables, buffers: _Buffers, best: Array, other: Array
) -> None:
    for index in range(len(best)):
        _measure_modules(
            event_context(batch, best[index].event), tables, best[index], buffers.modules
        )
        gev = _rough_energy_gev(buffers.modules)
        charge = _try_directions(tables, gev, buffers)
        _choose(charge, buffers, (0.0, 0.0, 0.0), best[index])
        _choose(charge, buffers, track_of(best[index]).direction, other[index])


@compiled
def _measure_modules(
    event: EventContext, tables: ShowerTables, shower: Record, modules: Array
) -> None:
    hits, water, (place, _, time) = event.hits, event.telescope, track_of(shower)
    for index in range(len(modules)):
        module = modules[index]
        ray = minus((water.module_x[index], water.module_y[index], water.module_z[index]), place)
        distance_m = max(length(ray), 1.0)
        module.charge, module.noise, module.per_gev = 0.0, 0.0, 0.0
        if distance_m < CELL_DISTANCE_M[-1]:
            module.cell, back = distance_cell(distance_m), scaled(ray, -1.0 / distance_m)
            module.x, module.y, module.z = scaled(back, -1.0)
            for slot in range(water.module_start[index], water.module_start[index + 1]):
                if not event.is_blind[slot]:
                    module.per_gev += tables.light[
                        TYPICAL_STEP, module.cell + incidence_of(water.facing, slot, back)
                    ]
                    module.noise += event.noise_per_ns * (_LATEST_NS - _EARLIEST_NS)
    for hit in range(len(hits.time)):
        distance_m = length(minus((hits.x[hit], hits.y[hit], hits.z[hit]), place))
        if (
            _EARLIEST_NS
            < hits.time[hit] - time - water.group_index * NS_PER_M * distance_m
            < _LATEST_NS
        ):
            modules[hits.module[hit]].charge += min(hits.charge[hit], _MOST_PE_ON_A_PMT)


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
def _try_directions(tables: ShowerTables, gev: float, buffers: _Buffers) -> float:
    """Fill the sums by direction, and return Σ w·q."""
    total = 0.0
    fill(buffers.expected, 1e-12)
    fill(buffers.moment, 0.0)
    for module in buffers.modules:
        if gev * module.per_gev > _FAINTEST_PE:
            weight, profile = _weight(module, gev), tables.profile[module.cell // INCIDENCE_CELLS]
            charge = weight * (module.charge - module.noise)
            total += charge
            for index in range(len(DIRECTIONS)):
                cosine = dot(row(DIRECTIONS, index), (module.x, module.y, module.z))
                step = int((cosine + 1.0) * (0.5 * EMISSION_STEPS) + 0.5)
                buffers.expected[index] += weight * module.per_gev * profile[step, 0]
                buffers.moment[index] += charge * profile[step, 1]
    return max(total, 1e-3)


@compiled
def _choose(
    charge: float, buffers: _Buffers, avoided: tuple[float, float, float], shower: Record
) -> None:
    most = -math.inf
    for index in range(len(DIRECTIONS)):
        value = buffers.moment[index] - charge * math.log(buffers.expected[index])
        if value > most and dot(row(DIRECTIONS, index), avoided) < _DISTINCT_COSINE:
            most, shower.shower_gev = value, min(max(charge / buffers.expected[index], 1.0), 1e9)
            shower.dir_x, shower.dir_y, shower.dir_z = row(DIRECTIONS, index)
