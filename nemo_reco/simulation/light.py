"""Photoelectrons on the PMTs from emitters, drawn from the light tables."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.kernels.jit import compiled, inline, kernel
from nemo_reco.kernels.lanes import (
    LANES,
    Lanes,
    block,
    floor,
    in_all_lanes,
    minimum,
    sqrt,
    take,
    total,
    where,
)
from nemo_reco.kernels.numerics import clip
from nemo_reco.kernels.vectors import (
    Vector,
    combined,
    cross,
    dot,
    length,
    minus,
    moved,
    row,
    scaled,
    set_row,
    unit,
)
from nemo_reco.simulation.emitters import STEP_M, TRACK_M_PER_GEV, Emitter
from nemo_reco.simulation.light_tables import (
    DIRECTION_SCALE,
    FINE_RADII_M,
    FINE_STEPS_PER_ROOT_M,
    N_LINES,
    RADII_M,
    LightTable,
    LightTables,
)
from nemo_reco.simulation.photon_transport import NOMINAL_KAPPA, NOMINAL_NS_PER_M
from nemo_reco.telescope.cherenkov import NS_PER_M, arrival_time, emission_point
from nemo_reco.telescope.modules import Modules
from nemo_reco.telescope.shower_size import electromagnetic_profile

MOST_PHOTONS_PER_PMT = 300
"""Beyond this a drawn photon stands for several, which bounds time and memory at any energy."""
_NEAREST_M, _FARTHEST_M = float(RADII_M[0]), float(RADII_M[-1])
_NODES_PER_LOG = 1.0 / math.log(RADII_M[1] / RADII_M[0])
_NEGLIGIBLE_PE = 3e-5
"""From one source on a head-on PMT; noise gives a hundred times more while the light lasts."""
_DEPTHS_PER_SHOWER = 8
"""A shower is a point at so many depths of its profile, of which each module sees one."""
_LONGEST_SHOWER_M = 20.0
"""How far beyond the end of its path an emitter may shine from."""
_STEPS_BETWEEN_NODES = 256
"""A photon comes from the nearer or the farther radius of the table, with odds this fine."""
_N_FINE = len(FINE_RADII_M)
_ROUGH_COT_CHERENKOV = 1.1
"""It only chooses the step that a module is lit from."""

# The rows of the table of showers, and the columns of that of photons.
_SHOWER_PLACE, _SHOWER_AXIS = 0, 3
_SHOWER_DEPTH_M, _SHOWER_TRACK_M, _SHOWER_REACH_M, _N_SHOWER_ROWS = range(6, 10)
_PHOTON_PMT, _PHOTON_TIME, _PHOTON_MULTIPLICITY = range(3)


class Receivers(NamedTuple):
    """The detector as the light sees it."""

    modules: Modules
    position: Array
    direction: Array
    area_m2: float
    acceptance: Array
    """On an even grid of cosines from −1 to 1."""
    mean_acceptance: float
    """For a PMT without orientation."""
    efficiency: Array
    """Of each PMT, at most 1; the area is that of the best."""


class Photons(NamedTuple):
    pmt: Array
    time: Array
    multiplicity: Array


NO_LIGHT = Photons(np.empty(0, np.int32), np.empty(0), np.empty(0))


class _View(NamedTuple):
    """One source of light as seen from one module."""

    row: int
    distance_m: float
    direct_time: float
    along_m: float
    """The module's place along the emitter's path; NaN for a shower, which has no ends."""
    outward: Vector
    axis: Vector


def shine(
    emitters: Iterable[Emitter], receivers: Receivers, tables: LightTables, rng: np.random.Generator
) -> Photons:
    """The photoelectrons of each emitter in turn, module after module."""
    beams = [_illuminate(emitter, receivers, tables, rng) for emitter in emitters]
    pmt, time, multiplicity = np.concatenate([np.empty((0, 3)), *beams]).T
    return Photons(pmt.astype(np.int32), time, multiplicity)


@compiled
def _showers_of(
    emitter: Emitter, area_m2: float, point: LightTable, rng: np.random.Generator
) -> Array:
    """Several tables of them, each with other depths from the showers' profiles."""
    count = len(emitter.shower_energy_gev)
    showers = np.zeros((_DEPTHS_PER_SHOWER, _N_SHOWER_ROWS, count + LANES), np.float32)
    for shower in range(count):
        energy_gev = emitter.shower_energy_gev[shower]
        reach_m = _reach_m(point, energy_gev * TRACK_M_PER_GEV * area_m2)
        shape, scale_m = electromagnetic_profile(energy_gev)
        for draw in range(_DEPTHS_PER_SHOWER):
            inside_m = rng.gamma(shape, scale_m) if emitter.showers_have_length else 0.0
            depth_m = emitter.shower_distance_m[shower] + inside_m
            step = min(int(depth_m / STEP_M), len(emitter.position) - 1)
            axis = row(emitter.direction, step)
            place = moved(row(emitter.position, step), depth_m - step * STEP_M, axis)
            values = (*place, *axis, depth_m, energy_gev * TRACK_M_PER_GEV, reach_m)
            for quantity in range(_N_SHOWER_ROWS):
                showers[draw, quantity, shower] = values[quantity]
    return showers


@inline
def _reach_m(table: LightTable, pe_per_fluence: float) -> float:
    """The distance beyond which a PMT expects next to nothing."""
    faintest = math.log(_NEGLIGIBLE_PE / max(pe_per_fluence, 1e-30))
    for node in range(1, len(RADII_M)):
        near, far = table.brightest[node - 1], table.brightest[node]
        if far < faintest:
            beyond = max((near - faintest) / (near - far), 0.0)
            return float(RADII_M[node - 1] + beyond * (RADII_M[node] - RADII_M[node - 1]))
    return _FARTHEST_M


@compiled
def _modules_in_reach(emitter: Emitter, centres: Array, reach_m: float) -> Array:
    """Of the straight line along the emitter's start, however far the emitter strays from it."""
    start, axis, stray_m = row(emitter.position, 0), row(emitter.direction, 0), 0.0
    for step in range(len(emitter.position)):
        straight = moved(start, step * STEP_M, axis)
        stray_m = max(stray_m, length(minus(row(emitter.position, step), straight)))
    found, count = np.empty(len(centres), np.int64), 0
    for module in range(len(centres)):
        offset = minus(row(centres, module), start)
        aside = moved(offset, -min(max(dot(offset, axis), 0.0), emitter.length_m), axis)
        found[count] = module
        count += dot(aside, aside) < (reach_m + stray_m + _LONGEST_SHOWER_M) ** 2
    return found[:count]


@kernel
def _illuminate(
    emitter: Emitter, receivers: Receivers, tables: LightTables, rng: np.random.Generator
) -> Array:
    """A row for each photoelectron: PMT, time and multiplicity."""
    (line, point), area_m2 = tables, receivers.area_m2
    centres, starts = receivers.modules.centre, receivers.modules.start
    showers, n_showers = _showers_of(emitter, area_m2, point, rng), len(emitter.shower_energy_gev)
    muon, delta_rays, small_showers = row(emitter.line_brightness, 0)
    reach_m = _reach_m(line, (muon + delta_rays + small_showers) * area_m2)
    for shower in range(n_showers):
        reach_m = max(reach_m, showers[0, _SHOWER_REACH_M, shower])
    fluence = np.empty(N_LINES + n_showers + LANES, np.float32)
    found, count = np.empty((256, 3)), 0
    # Photons are the points of one Poisson process, along all the modules' light laid end to end.
    to_next = rng.standard_exponential()
    for module in _modules_in_reach(emitter, centres, reach_m):
        centre, as_points = row(centres, module), showers[module % _DEPTHS_PER_SHOWER]
        step, view = _line_view(emitter, centre)
        if view.distance_m > reach_m:
            continue
        whole = _add_lines(emitter, step, view.distance_m, line, fluence)
        whole += _add_showers(as_points, n_showers, centre, point, fluence)
        multiplicity = max(whole * area_m2 / MOST_PHOTONS_PER_PMT, 1.0)
        photons_per_fluence = area_m2 * (starts[module + 1] - starts[module]) / multiplicity
        if to_next >= whole * photons_per_fluence:
            to_next -= whole * photons_per_fluence
            continue
        for source in range(N_LINES + n_showers):
            to_next -= fluence[source] * photons_per_fluence
            if to_next >= 0.0:
                continue
            drawn, to_next = 1 + rng.poisson(-to_next), rng.standard_exponential()
            if count + drawn > len(found):
                found = _enlarged(found, count, 2 * (count + drawn))
            table = line if source < N_LINES else point
            if source < N_LINES:
                seen = _View(source, *view[1:])
            else:
                seen = _point_view(as_points, source - N_LINES, centre, len(point.fluence))
            end = _collect(
                drawn, seen, table, emitter.length_m, module, receivers, found, count, rng
            )
            for photon in range(count, end):
                found[photon, _PHOTON_TIME] += emitter.time
                found[photon, _PHOTON_MULTIPLICITY] = multiplicity
            count = end
    return found[:count]


@inline
def _add_lines(
    emitter: Emitter, step: int, distance_m: float, line: LightTable, fluence: Array
) -> float:
    """Write the fluence of each, and return their sum."""
    place, whole = min(FINE_STEPS_PER_ROOT_M * math.sqrt(distance_m), _N_FINE - 2.0), 0.0
    for kind in range(N_LINES):
        near, far = line.fluence[kind, int(place)], line.fluence[kind, int(place) + 1]
        light = emitter.line_brightness[step, kind] * (near + (place - int(place)) * (far - near))
        fluence[kind], whole = light, whole + light
    return whole


@inline
def _add_showers(
    showers: Array, count: int, centre: Vector, point: LightTable, fluence: Array
) -> float:
    """The same, after the lines."""
    whole, bins, table = in_all_lanes(0.0), len(point.fluence), point.fluence.reshape(-1)
    for first in range(0, count, LANES):
        rows = block(first)
        offset = minus(centre, _vector(showers, _SHOWER_PLACE, rows))
        distance_m = sqrt(dot(offset, offset) + 1e-6)
        cosine = dot(offset, _vector(showers, _SHOWER_AXIS, rows)) / distance_m
        angle = floor(clip((cosine + 1.0) * (0.5 * bins), 0.0, bins - 1.0))
        place = minimum(FINE_STEPS_PER_ROOT_M * sqrt(distance_m), _N_FINE - 2.0)
        node = angle * _N_FINE + floor(place)
        near, far = take(table, node), take(table, node + 1.0)
        light = showers[_SHOWER_TRACK_M, rows] * (near + (place - floor(place)) * (far - near))
        light = where(distance_m < showers[_SHOWER_REACH_M, rows], light, 0.0)
        fluence[block(N_LINES + first)], whole = light, whole + light
    return total(whole)


@inline
def _vector(showers: Array, quantity: int, rows: Lanes) -> Vector:
    return showers[quantity, rows], showers[quantity + 1, rows], showers[quantity + 2, rows]


@compiled
def _enlarged(found: Array, count: int, room: int) -> Array:
    larger = np.empty((room, 3))
    for photon in range(count):
        set_row(larger, photon, row(found, photon))
    return larger


@inline
def _seen_from_step(emitter: Emitter, step: int, centre: Vector) -> tuple[float, Vector, Vector]:
    axis, offset = row(emitter.direction, step), minus(centre, row(emitter.position, step))
    along = dot(offset, axis)
    return step * STEP_M + along, moved(offset, -along, axis), axis


@inline
def _line_view(emitter: Emitter, centre: Vector) -> tuple[int, _View]:
    """The emitter's path as the straight line that it follows where it lights this module."""
    along, across, axis = _seen_from_step(emitter, 0, centre)
    emission_m = emission_point(along, length(across), _ROUGH_COT_CHERENKOV)
    step = min(max(int(emission_m / STEP_M), 0), len(emitter.position) - 1)
    along, across, axis = _seen_from_step(emitter, step, centre)
    distance = max(length(across), _NEAREST_M)
    time = arrival_time(along, distance, NOMINAL_KAPPA)
    return step, _View(0, distance, time, along, unit(across), axis)


@inline
def _point_view(showers: Array, shower: int, centre: Vector, bins: int) -> _View:
    offset = minus(centre, _vector(showers, _SHOWER_PLACE, shower))
    axis, distance = (
        scaled(_vector(showers, _SHOWER_AXIS, shower), 1.0),
        max(length(offset), _NEAREST_M),
    )
    ahead = dot(offset, axis)
    angle = min(int((ahead / distance + 1.0) * 0.5 * bins), bins - 1)
    time = showers[_SHOWER_DEPTH_M, shower] * NS_PER_M + distance * NOMINAL_NS_PER_M
    return _View(angle, distance, time, math.nan, unit(moved(offset, -ahead, axis)), axis)


@compiled
def _collect(
    photons: int,
    view: _View,
    table: LightTable,
    path_length_m: float,
    module: int,
    receivers: Receivers,
    found: Array,
    count: int,
    rng: np.random.Generator,
) -> int:
    """Send photons at random PMTs of a module. Add those accepted to the first `count` of `found`,
    and return the new count."""
    first, end = receivers.modules.start[module], receivers.modules.start[module + 1]
    centre, sideways = row(receivers.modules.centre, module), cross(view.axis, view.outward)
    place = min(math.log(view.distance_m / _NEAREST_M) * _NODES_PER_LOG, len(RADII_M) - 1.0)
    # Taken out here, since Numba would count a reference to each for every photon.
    pmts, positions, facings = receivers.modules.pmts, receivers.position, receivers.direction
    acceptances, efficiency = receivers.acceptance, receivers.efficiency
    directions, delays_ns, ahead_m = table.direction, table.delay_ns, table.ahead_m
    for _ in range(photons):
        sample, chance = _choice(delays_ns.shape[2], rng.random())
        step, chance = _choice(_STEPS_BETWEEN_NODES, chance)
        member, luck = _choice(end - first, chance)
        node, pmt = int(place + (step + 0.5) / _STEPS_BETWEEN_NODES), pmts[first + member]
        local = (
            directions[view.row, node, sample, 0] / DIRECTION_SCALE,
            directions[view.row, node, sample, 1] / DIRECTION_SCALE,
            directions[view.row, node, sample, 2] / DIRECTION_SCALE,
        )
        travel = unit(combined(local, view.outward, sideways, view.axis))
        facing = facings[pmt, 0], facings[pmt, 1], facings[pmt, 2]
        acceptance = acceptances[_incidence_cell(dot(facing, travel), len(acceptances))]
        if dot(facing, facing) == 0.0:
            acceptance = receivers.mean_acceptance
        if luck < acceptance * efficiency[pmt]:
            stretch = view.distance_m / RADII_M[node]
            emitted_m = view.along_m - stretch * ahead_m[view.row, node, sample]
            aside = minus((positions[pmt, 0], positions[pmt, 1], positions[pmt, 2]), centre)
            delay_ns = stretch * delays_ns[view.row, node, sample]
            found[count, _PHOTON_PMT] = pmt
            aside_ns = dot(aside, travel) * NOMINAL_NS_PER_M
            found[count, _PHOTON_TIME] = view.direct_time + delay_ns + aside_ns
            count += not ((emitted_m < 0.0) | (emitted_m > path_length_m))
    return count


@inline
def _choice(count: int, random: float) -> tuple[int, float]:
    """One of so many; and the remaining digits, which are a random number of their own."""
    drawn = int(random * count)
    return drawn, random * count - drawn


@inline
def _incidence_cell(cosine: float, n_cells: int) -> int:
    return min(max(int((1.0 - cosine) * 0.5 * (n_cells - 1) + 0.5), 0), n_cells - 1)
