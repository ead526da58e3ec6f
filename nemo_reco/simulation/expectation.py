"""The light that modules can expect of an emitter, for a block of modules at a time."""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Record
from nemo_reco.kernels.jit import compiled, inline
from nemo_reco.kernels.lanes import (
    LANES,
    Block,
    Lanes,
    any_of,
    block,
    floor,
    in_all_lanes,
    maximum,
    minimum,
    new_table,
    sqrt,
    take,
    where,
)
from nemo_reco.kernels.numerics import clip, list_marked
from nemo_reco.kernels.quantities import quantities
from nemo_reco.kernels.vectors import Vector, dot, minus, moved, row, vector_at
from nemo_reco.simulation.emitters import (
    NORMAL_QUANTILES,
    STEP_M,
    TRACK_M_PER_GEV,
    Emitter,
    gamma_quantile,
)
from nemo_reco.simulation.light_tables import (
    FINE_RADII_M,
    FINE_STEPS_PER_ROOT_M,
    N_LINES,
    RADII_M,
    LightTable,
    LightTables,
)
from nemo_reco.telescope.cherenkov import emission_point
from nemo_reco.telescope.modules import Modules
from nemo_reco.telescope.shower_size import electromagnetic_profile

NEAREST_M = float(RADII_M[0])
_NEGLIGIBLE_PE = 3e-5
"""From one source on a head-on PMT; noise gives a hundred times more while the light lasts."""
_LONGEST_SHOWER_M = 20.0
"""How far beyond the end of its path an emitter may shine from."""
_ROUGH_COT_CHERENKOV = 1.1
"""It only chooses the step that a module is lit from."""
_N_FINE = len(FINE_RADII_M)
_N_DEPTHS = len(NORMAL_QUANTILES)
_DEPTHS = NORMAL_QUANTILES[np.arange(_N_DEPTHS + LANES) * 383 % _N_DEPTHS].astype(np.float32)
"""A shower is a point at some depth of its profile, and each module sees another. These are their
quantiles, in an order in which a few neighbours already cover the profile."""


@quantities
class Module:
    """A table of modules. Places count from the first, so that single precision is enough."""

    X = 0
    N_PMTS = 3


@quantities
class Step:
    """A table of an emitter's steps. Places count from its start."""

    X = 0
    DIRECTION = 3
    BRIGHTNESS = 6  # of each kind of line
    N_QUANTITIES = 6 + N_LINES


@quantities
class Lit:
    """How a block of modules sees the sources: the kinds of line, and then the showers."""

    FLUENCE = 0
    DEPTH_M = 1  # in a shower; for the first line, the step that lights the module


_FLASH = np.dtype(
    [
        *((name, "f4") for name in ("x", "y", "z", "dir_x", "dir_y", "dir_z")),
        *((name, "f4") for name in ("track_m", "reach_m", "shape", "scale_m")),
        ("first_depth", "i8"),
    ],
    align=True,
)


class Sources(NamedTuple):
    """An emitter, ready to be looked at."""

    start: Vector
    """From the first module."""
    steps: Array
    flashes: Array
    """Its showers."""
    line_reach_m: float
    in_reach: Array
    """The modules."""
    n_in_reach: int


def module_table(modules: Modules) -> Array:
    centres = modules.centre - modules.centre[0]
    table = new_table(Module.N_PMTS + 1, len(centres))
    table[:, : len(centres)] = *centres.T, np.diff(modules.start)
    return table


@compiled
def sources_of(
    emitter: Emitter,
    origin: Vector,
    modules: Array,
    area_m2: float,
    tables: LightTables,
    rng: np.random.Generator,
) -> Sources:
    """`origin` is that of the table of modules."""
    steps = np.empty((Step.N_QUANTITIES, len(emitter.position)), np.float32)
    flashes = np.empty(len(emitter.shower_energy_gev), _FLASH)
    marks = np.empty(modules.shape[1], np.float32)
    start, stray_m = minus(row(emitter.position, 0), origin), _describe_steps(emitter, steps)
    muon, delta_rays, small_showers = row(emitter.line_brightness, 0)
    line_reach_m = _reach_m(tables.line, (muon + delta_rays + small_showers) * area_m2)
    reach_m = max(line_reach_m, _describe_flashes(emitter, area_m2, tables.point, flashes, rng))
    axis, count = row(emitter.direction, 0), modules.shape[1] - LANES
    for first in range(0, count, LANES):
        distance_m = distance_to_segment(modules, block(first), start, axis, emitter.length_m)
        marks[block(first)] = distance_m < reach_m + stray_m + _LONGEST_SHOWER_M
    return Sources(start, steps, flashes, line_reach_m, marks, list_marked(marks, count, marks))


@inline
def _describe_steps(emitter: Emitter, steps: Array) -> float:
    """Return how far they stray from the straight line along the first."""
    start, axis, stray_m2 = row(emitter.position, 0), row(emitter.direction, 0), 0.0
    for step in range(len(emitter.position)):
        place = minus(row(emitter.position, step), start)
        values = (*place, *row(emitter.direction, step), *row(emitter.line_brightness, step))
        for quantity in range(Step.N_QUANTITIES):
            steps[quantity, step] = values[quantity]
        stray = moved(place, -step * STEP_M, axis)
        stray_m2 = max(stray_m2, dot(stray, stray))
    return math.sqrt(stray_m2)


@inline
def _describe_flashes(
    emitter: Emitter, area_m2: float, point: LightTable, flashes: Array, rng: np.random.Generator
) -> float:
    """Return the largest reach."""
    reach_m = 0.0
    for shower in range(len(flashes)):
        flash, energy_gev = flashes[shower], emitter.shower_energy_gev[shower]
        distance_m = emitter.shower_distance_m[shower]
        step = min(int(distance_m / STEP_M), len(emitter.position) - 1)
        place = minus(row(emitter.position, step), row(emitter.position, 0))
        axis = flash.dir_x, flash.dir_y, flash.dir_z = row(emitter.direction, step)
        flash.x, flash.y, flash.z = moved(place, distance_m - step * STEP_M, axis)
        flash.track_m = energy_gev * TRACK_M_PER_GEV
        flash.reach_m = _reach_m(point, flash.track_m * area_m2)
        flash.shape, scale_m = electromagnetic_profile(energy_gev)
        flash.scale_m = scale_m if emitter.showers_have_length else 0.0
        flash.first_depth, reach_m = int(_N_DEPTHS * rng.random()), max(reach_m, flash.reach_m)
    return reach_m


@inline
def _reach_m(table: LightTable, pe_per_fluence: float) -> float:
    """The distance beyond which a PMT expects next to nothing."""
    node, stride = 0, 512
    while stride:  # by bisection, since the light falls with distance
        farther = min(node + stride, _N_FINE - 1)
        is_lit = table.brightest[farther] * pe_per_fluence > _NEGLIGIBLE_PE
        node, stride = farther if is_lit else node, stride // 2
    return float(FINE_RADII_M[node])


@inline
def distance_to_segment(
    modules: Array, rows: Block, start: Vector, axis: Vector, length_m: float
) -> Lanes:
    offset = minus(vector_at(modules, Module.X, rows), start)
    aside = moved(offset, -clip(dot(offset, axis), 0.0, length_m), axis)
    return sqrt(dot(aside, aside))


@inline
def nearest_node(distance_m: Lanes) -> Lanes:
    """Of the `FINE_RADII_M`."""
    return floor(minimum(FINE_STEPS_PER_ROOT_M * sqrt(distance_m) + 0.5, _N_FINE - 1.0))


@inline
def expect(sources: Sources, first: int, modules: Array, tables: LightTables, lit: Array) -> Lanes:
    """Fill `lit` for the block of modules in reach from `first` on; return its summed fluence."""
    place = minus(_taken(modules, Module.X, sources.in_reach[block(first)]), sources.start)
    whole, lanes = _of_lines(sources, place, tables.line, lit), block(0)
    for shower in range(len(sources.flashes)):
        flash, light = sources.flashes[shower], in_all_lanes(0.0)
        offset = minus(place, (flash.x, flash.y, flash.z))
        is_near = dot(offset, offset) < flash.reach_m * flash.reach_m
        if any_of(is_near):
            depth_m = in_all_lanes(0.0)
            if flash.scale_m:
                normal = _DEPTHS[block((flash.first_depth + first) % _N_DEPTHS)]
                depth_m = flash.scale_m * gamma_quantile(flash.shape, normal)
                offset = moved(offset, -depth_m, axis_of(flash))
            distance_m = sqrt(dot(offset, offset) + 1e-6)
            angle = angle_bin(dot(offset, axis_of(flash)) / distance_m, len(tables.point.samples))
            light = take(tables.point.fluence, angle * _N_FINE + nearest_node(distance_m))
            light = where(is_near, flash.track_m * light, 0.0)
            lit[Lit.DEPTH_M][N_LINES + shower, lanes] = depth_m
        lit[Lit.FLUENCE][N_LINES + shower, lanes], whole = light, whole + light
    return whole


@inline
def _of_lines(sources: Sources, place: Vector, line: LightTable, lit: Array) -> Lanes:
    """The path is taken as the straight line that it follows where it lights a module."""
    steps, whole, lanes = sources.steps, in_all_lanes(0.0), block(0)
    for kind in range(N_LINES):
        lit[Lit.FLUENCE][kind, lanes] = 0.0
    if not sources.line_reach_m:
        return whole
    along_m, across_m = _about(place, vector_at(steps, Step.DIRECTION, 0))
    emission_m = emission_point(along_m, across_m, _ROUGH_COT_CHERENKOV)
    step = lit[Lit.DEPTH_M][0, lanes] = floor(clip(emission_m / STEP_M, 0.0, steps.shape[1] - 1.0))
    offset = minus(place, _taken(steps, Step.X, step))
    across_m = _about(offset, _taken(steps, Step.DIRECTION, step))[1]
    node = nearest_node(maximum(across_m, NEAREST_M))
    for kind in range(N_LINES):
        light = take(steps[Step.BRIGHTNESS + kind], step) * take(
            line.fluence, kind * _N_FINE + node
        )
        light = where(across_m < sources.line_reach_m, light, 0.0)
        lit[Lit.FLUENCE][kind, lanes], whole = light, whole + light
    return whole


@inline
def axis_of(flash: Record) -> Vector:
    return flash.dir_x, flash.dir_y, flash.dir_z


@inline
def angle_bin(cosine: Lanes, n_bins: int) -> Lanes:
    return floor(clip((cosine + 1.0) * (0.5 * n_bins), 0.0, n_bins - 1.0))


@inline
def _about(offset: Vector, axis: Vector) -> tuple[Lanes, Lanes]:
    along_m = dot(offset, axis)
    aside = moved(offset, -along_m, axis)
    return along_m, sqrt(dot(aside, aside))


@inline
def _taken(table: Array, first: int, rows: Lanes) -> Vector:
    return take(table[first], rows), take(table[first + 1], rows), take(table[first + 2], rows)
