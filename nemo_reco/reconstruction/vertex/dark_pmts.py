"""What an interaction's Λ and its derivatives would be if every PMT were dark."""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline
from nemo_reco._support.numerics import f32, list_marked, unsigned
from nemo_reco._support.vectors import Vector, dot, scaled, single
from nemo_reco.reconstruction.hits.telescope import Telescope
from nemo_reco.reconstruction.track.context import EventContext
from nemo_reco.reconstruction.track.road import back_of, cell_of, incidence, view_track
from nemo_reco.reconstruction.vertex.muon_ends import bin_of
from nemo_reco.reconstruction.vertex.sources import Sources, muon_visibility, view_shower
from nemo_reco.response.classes import incidence_cell
from nemo_reco.response.shower_light import (
    ShowerTables,
    emission_step,
    light_and_rise,
    visibility,
)
from nemo_reco.response.tables import LEVEL_LIGHT, LEVELS


class LightSums(NamedTuple):
    """Derivatives of Λ by the shower's two tilts and ln(energy), and its Fisher information."""

    score: Vector
    diagonal: Vector
    xy: float
    x_energy: float
    y_energy: float


class PmtBuffers(NamedTuple):
    by_level: Array
    """Of the muon's light: a dark PMT's cost, its slope, and its information."""
    per_gev: Array
    rise: Array
    x: Array
    y: Array
    """For each PMT in the shower's reach: `light_and_rise`, and the way to it in its frame."""

    @classmethod
    def sized_for(cls, telescope: Telescope) -> "PmtBuffers":
        by_pmt = np.empty((4, len(telescope.facing) + 1), np.float32)
        return cls(np.empty((LEVELS, 3), np.float32), *by_pmt)


@compiled
def muon_in_the_dark(
    event: EventContext, sources: Sources, by_level: Array, gain: Array
) -> tuple[float, float]:
    """Put its part of Λ into `gain`. Return the score and the information on ln(brightness)."""
    water, views, near = event.telescope, event.road.views, event.road.near
    x, y, z, start = water.module_x, water.module_y, water.module_z, water.module_start
    for level in range(LEVELS):
        seen = muon_visibility(sources.brightness * LEVEL_LIGHT[level])
        by_level[level, 0], by_level[level, 1] = seen.cost, seen.slope
        by_level[level, 2] = seen.slope * seen.slope / seen.odds
    view_track(x, y, z, water, sources.vertex, sources.road_m, views)
    score, information = 0.0, 0.0
    for index in range(list_marked(views.is_near[: len(x)], near)):
        module, cost, slope, own = near[index], f32(0), f32(0), f32(0)
        for slot in range(start[module], start[module + unsigned(1)]):
            if not event.is_blind[slot]:
                level = event.response.level[cell_of(views, module, water.facing, slot)]
                cost, slope = cost + by_level[level, 0], slope + by_level[level, 1]
                own += by_level[level, 2]
        gain[bin_of(views.emission[module])] -= cost
        is_passed = sources.first_m <= views.emission[module] <= sources.last_m
        score, information = score - is_passed * slope, information + is_passed * own
    return score, information


@compiled
def shower_in_the_dark(
    event: EventContext, tables: ShowerTables, sources: Sources, pmts: PmtBuffers
) -> tuple[float, LightSums]:
    cost = by_x = by_y = by_energy = xx = yy = ee = xy = xe = ye = f32(0)
    for index in range(_list_pmts(event, tables, sources, pmts)):
        seen = visibility(f32(sources.shower_gev) * pmts.per_gev[index])
        by_cosine = pmts.rise[index] / (pmts.per_gev[index] + f32(1e-30))
        x, y = by_cosine * pmts.x[index], by_cosine * pmts.y[index]
        information = seen.slope * seen.slope / (seen.odds + f32(1e-30))
        cost, by_energy = cost + seen.cost, by_energy - seen.slope
        by_x, by_y = by_x - seen.slope * x, by_y - seen.slope * y
        xx, yy, ee = xx + information * x * x, yy + information * y * y, ee + information
        xy, xe, ye = xy + information * x * y, xe + information * x, ye + information * y
    score, diagonal = scaled((by_x, by_y, by_energy), 1.0), scaled((xx, yy, ee), 1.0)
    return -1.0 * cost, LightSums(score, diagonal, 1.0 * xy, 1.0 * xe, 1.0 * ye)


@inline
def _list_pmts(
    event: EventContext, tables: ShowerTables, sources: Sources, pmts: PmtBuffers
) -> int:
    water, views, near, count = event.telescope, event.road.views, event.road.near, unsigned(0)
    x, y, z, start = water.module_x, water.module_y, water.module_z, water.module_start
    view_shower(x, y, z, water, sources.centre, sources.shower_reach_m, views)
    first, second = single(sources.axes[0]), single(sources.axes[1])
    for index in range(list_marked(views.is_near[: len(x)], near)):
        module = near[index]
        (step, beyond), back = emission_step(views.emission[module]), back_of(views, module)
        across, up, distance = -dot(back, first), -dot(back, second), views.cell[module]
        for slot in range(start[module], start[module + unsigned(1)]):
            cell = unsigned(distance + incidence_cell(incidence(water.facing, slot, back)))
            pmts.per_gev[count], pmts.rise[count] = light_and_rise(tables.light, step, beyond, cell)
            pmts.x[count], pmts.y[count] = across, up
            count += unsigned(not event.is_blind[slot])
    return np.intp(count)  # type: ignore[return-value]
