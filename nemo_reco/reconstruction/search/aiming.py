"""A first direction and energy for a shower at a known place, from the charges of the modules.

Each direction of a grid gets the Poisson likelihood of the charges, at the energy that suits it.
Modules count for less where noise outweighs the shower, and where its light is so bright that
saturation and the place's error matter more than chance does.
"""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Record
from nemo_reco.kernels.jit import compiled, inline
from nemo_reco.kernels.lanes import (
    LANES,
    Block,
    Lanes,
    block,
    in_all_lanes,
    new_table,
    row_numbers,
    take,
    total,
)
from nemo_reco.kernels.numerics import copy_rows, fill, list_marked, quick_exp, quick_log
from nemo_reco.kernels.quantities import quantities
from nemo_reco.kernels.vectors import dot, scaled, unit, vector_at
from nemo_reco.reconstruction.context import Batch, Event
from nemo_reco.reconstruction.hits.detector_tables import Module, module_incidence
from nemo_reco.reconstruction.hits.prepared import Hit
from nemo_reco.reconstruction.hypothesis import track_of
from nemo_reco.reconstruction.search.grids import best_trial, direction_table
from nemo_reco.reconstruction.sources import view
from nemo_reco.response.classes import DISTANCE_CELLS, N_CELLS, cell_of, distance_step
from nemo_reco.response.shower_light import EMISSION_STEPS, TYPICAL_STEP, emission_step
from nemo_reco.response.tables import POINT

_N_DIRECTIONS = 160  # 16° apart; a multiple of `LANES`
_DIRECTIONS = direction_table(_N_DIRECTIONS)


@quantities
class _Lit:
    """A table of the modules about a shower."""

    CHARGE = 0  # that is on time for it
    DISTANCE_STEP = 1
    BACK = 2  # the way to the shower, in three numbers
    NOISE = 5  # the charge that noise is expected to add
    PER_GEV = 6  # the light that is expected of a shower of average direction
    ROW = 7  # the list of the nearest
    N_QUANTITIES = 8


class AimingSpace(NamedTuple):
    modules: Array
    nearest: Array
    """Their rows of the detector's table."""
    modules_by_distance: Array
    on_time: Array
    """Marks on the event's hits, and then their list."""
    expected_per_gev: Array
    log_likelihood: Array
    """Both by direction."""

    @classmethod
    def sized_for(cls, batch: Batch) -> "AimingSpace":
        sizes = DISTANCE_CELLS, batch.most_hits + LANES, _N_DIRECTIONS, _N_DIRECTIONS
        modules = new_table(_Lit.N_QUANTITIES, len(batch.detector.first_slots))
        nearest = np.zeros_like(batch.detector.modules)
        return cls(modules, nearest, *(np.zeros(size, np.float32) for size in sizes))


_ENOUGH_MODULES = 128  # the nearest so many are used, and any at the same distance
_EARLIEST_NS = -40.0  # the window of residuals in which charge counts
_LATEST_NS = 160.0
_BRIGHT_PE = 4.0  # a module that expects so much counts half
_MOST_PE_ON_A_PMT = 30.0
_ENERGY_ROUNDS = 5  # of weighing the modules by the energy, and finding that anew
_FIRST_GEV = 1e3  # before those rounds
_LEAST_FACTOR_PER_ROUND = 0.1  # on the energy
_MOST_GEV = 1e9


@compiled
def aim(event: Event, shower: Record, space: AimingSpace) -> None:
    """Of a point that is at its track's reference point."""
    table, count = space.modules, _list_modules(event, shower, space)
    gev, charge = _rough_energy_gev(table, count), 1e-3
    expected, log_likelihood = space.expected_per_gev, space.log_likelihood
    fill(expected, 1e-12)
    fill(log_likelihood, 0.0)
    for module in range(count):
        weight = _weight(table, module, gev)
        excess = weight * (table[_Lit.CHARGE, module] - table[_Lit.NOISE, module])
        charge, way = charge + excess, scaled(vector_at(table, _Lit.BACK, module), -1.0)
        for first in range(0, _N_DIRECTIONS, LANES):
            step, _ = emission_step(dot(vector_at(_DIRECTIONS, 0, block(first)), way))
            cell = step + table[_Lit.DISTANCE_STEP, module] * EMISSION_STEPS
            log_profile = take(event.response.log_profile, cell)
            expected[block(first)] += weight * table[_Lit.PER_GEV, module] * quick_exp(log_profile)
            log_likelihood[block(first)] += excess * log_profile
    charge = max(charge, 1e-3)
    for first in range(0, _N_DIRECTIONS, LANES):
        log_likelihood[block(first)] -= charge * quick_log(expected[block(first)])
    best = best_trial(log_likelihood)
    shower.dir_x, shower.dir_y, shower.dir_z = unit(scaled(vector_at(_DIRECTIONS, 0, best), 1.0))
    shower.shower_gev = min(max(charge / expected[best], 1.0), _MOST_GEV)


@compiled
def _list_modules(event: Event, shower: Record, space: AimingSpace) -> int:
    """The nearest, with their charges and the light that they expect of an average direction."""
    table, by_distance, hits = space.modules, space.modules_by_distance, event.hits
    modules, optics, flash = event.detector.modules, event.detector.optics, track_of(shower)
    n_modules, steps = len(event.detector.first_slots) - 1, table[_Lit.DISTANCE_STEP]
    for first in range(0, n_modules, LANES):
        seen = view(POINT, flash, vector_at(modules, Module.X, block(first)), optics)
        steps[block(first)], table[_Lit.CHARGE, block(first)] = distance_step(seen.distance_m), 0.0
    for first in range(0, hits.shape[1], LANES):
        seen = view(POINT, flash, vector_at(hits, Hit.X, block(first)), optics)
        residual_ns = hits[Hit.TIME, block(first)] - seen.arrival_ns
        space.on_time[block(first)] = (residual_ns > _EARLIEST_NS) & (residual_ns < _LATEST_NS)
    for hit in space.on_time[: list_marked(space.on_time, hits.shape[1], space.on_time)]:
        charge = min(hits[Hit.CHARGE, int(hit)], _MOST_PE_ON_A_PMT)
        table[_Lit.CHARGE, int(hits[Hit.MODULE, int(hit)])] += charge
    fill(by_distance, 0.0)
    for module in range(n_modules):
        by_distance[np.uint32(steps[module])] += 1.0
    end, count = 0, 0
    while end < DISTANCE_CELLS - 1 and count < _ENOUGH_MODULES:
        end, count = end + 1, count + int(by_distance[end])
    for first in range(0, n_modules, LANES):
        table[_Lit.ROW, block(first)] = steps[block(first)] < end
    count = list_marked(table[_Lit.ROW], n_modules, table[_Lit.ROW])
    copy_rows(table[: _Lit.BACK], table[_Lit.ROW], count, table)
    copy_rows(modules, table[_Lit.ROW], count, space.nearest)
    for first in range(0, count, LANES):
        rows, per_gev = block(first), in_all_lanes(0.0)
        seen = view(POINT, flash, vector_at(space.nearest, Module.X, rows), optics)
        n_pmts = take(event.working_modules, table[_Lit.ROW, rows])
        mean, scatter = module_incidence(space.nearest, rows, seen.back)
        for side in (-1.0, 1.0):
            cell = cell_of(seen.distance_m, mean + side * scatter) + TYPICAL_STEP * N_CELLS
            per_gev += 0.5 * n_pmts * take(event.response.point_light, cell)
        table[_Lit.BACK, rows], table[_Lit.BACK + 1, rows], table[_Lit.BACK + 2, rows] = seen.back
        table[_Lit.PER_GEV, rows] = per_gev
        table[_Lit.NOISE, rows] = n_pmts * event.noise_per_ns * (_LATEST_NS - _EARLIEST_NS)
    return count


@inline
def _weight(table: Array, rows: Block | int, gev: float) -> Lanes:
    expected = gev * table[_Lit.PER_GEV, rows]
    return expected / ((expected + table[_Lit.NOISE, rows] + 1e-12) * (1.0 + expected / _BRIGHT_PE))


@inline
def _rough_energy_gev(table: Array, count: int) -> float:
    gev = _FIRST_GEV
    for _ in range(_ENERGY_ROUNDS):
        charge, per_gev = in_all_lanes(0.0), in_all_lanes(1e-12)
        for first in range(0, count, LANES):
            rows = block(first)
            weight = _weight(table, rows, gev) * (row_numbers(rows) < count)
            charge += weight * (table[_Lit.CHARGE, rows] - table[_Lit.NOISE, rows])
            per_gev += weight * table[_Lit.PER_GEV, rows]
        gev = max(total(charge) / total(per_gev), _LEAST_FACTOR_PER_ROUND * gev, 1.0)
    return gev
