"""Photoelectrons on the PMTs from emitters, drawn from the light tables."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline, kernel
from nemo_reco._support.vectors import (
    Vector,
    combined,
    cross,
    dot,
    length,
    minus,
    moved,
    row,
    set_row,
    unit,
)
from nemo_reco.cherenkov import NS_PER_M, arrival_time, emission_point
from nemo_reco.detector.modules import Modules
from nemo_reco.showers import electromagnetic_profile
from nemo_reco.simulation.emitters import STEP_M, TRACK_M_PER_GEV, Emitter
from nemo_reco.simulation.light_tables import DIRECTION_SCALE, RADII_M, LightTable, LightTables
from nemo_reco.simulation.photon_transport import NOMINAL_KAPPA, NOMINAL_NS_PER_M

MOST_PHOTONS_PER_PMT = 300
"""Beyond this a drawn photon stands for several, which bounds time and memory at any energy."""
_NEAREST_M, _FARTHEST_M = float(RADII_M[0]), float(RADII_M[-1])
_NODES_PER_LOG = 1.0 / math.log(RADII_M[1] / RADII_M[0])
_NEGLIGIBLE_PE = 3e-5
"""From one source on a head-on PMT; noise gives a hundred times more while the light lasts."""
_DEPTHS_PER_SHOWER, _LONGEST_SHOWER_M = 8, 20.0
_LINES = 3
_ROUGH_COT_CHERENKOV = 1.1
"""It only chooses the step that a module is lit from."""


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


class _Sources(NamedTuple):
    """Each is ignored beyond its reach."""

    line_reach_m: float
    shower_reach_m: Array
    shower_depth_m: Array
    """Places along the path, from each shower's profile; shape (showers, `_DEPTHS_PER_SHOWER`)."""


class _View(NamedTuple):
    """One source of light as seen from one module."""

    row: int
    distance_m: float
    direct_time: float
    along_m: float
    """The module's place along the emitter's path, for a line."""
    outward: Vector
    axis: Vector


def shine(
    emitters: Iterable[Emitter], receivers: Receivers, tables: LightTables, rng: np.random.Generator
) -> Photons:
    """The photoelectrons of each emitter in turn, module after module."""
    beams = [_shine_one(emitter, receivers, tables, rng) for emitter in emitters]
    return Photons(*map(np.concatenate, zip(NO_LIGHT, *beams, strict=True)))


def _shine_one(
    emitter: Emitter, receivers: Receivers, tables: LightTables, rng: np.random.Generator
) -> Photons:
    pmt, time, multiplicity = _illuminate(emitter, receivers, tables, rng).T
    return Photons(pmt.astype(np.int32), time + emitter.time, multiplicity.copy())


@compiled
def _sources_of(
    emitter: Emitter, area_m2: float, tables: LightTables, rng: np.random.Generator
) -> _Sources:
    count = len(emitter.shower_energy_gev)
    reach_m, depth_m = np.empty(count), np.empty((count, _DEPTHS_PER_SHOWER))
    for shower in range(count):
        energy_gev = emitter.shower_energy_gev[shower]
        reach_m[shower] = _reach_m(tables.point, energy_gev * TRACK_M_PER_GEV * area_m2)
        shape, scale_m = electromagnetic_profile(energy_gev)
        for draw in range(_DEPTHS_PER_SHOWER):
            inside_m = rng.gamma(shape, scale_m) if emitter.showers_have_length else 0.0
            depth_m[shower, draw] = emitter.shower_distance_m[shower] + inside_m
    muon, delta_rays, small_showers = row(emitter.line_brightness, 0)
    line_m2 = (muon + delta_rays + small_showers) * area_m2
    return _Sources(_reach_m(tables.line, line_m2), reach_m, depth_m)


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
    emitter: Emitter,
    receivers: Receivers,
    tables: LightTables,
    rng: np.random.Generator,
) -> Array:
    """A row for each photoelectron: PMT, time and multiplicity."""
    (line, point), sources = tables, _sources_of(emitter, receivers.area_m2, tables, rng)
    centres, starts = receivers.modules.centre, receivers.modules.start
    reach_m = sources.line_reach_m
    for shower_reach_m in sources.shower_reach_m:
        reach_m = max(reach_m, shower_reach_m)
    fluence = np.empty(_LINES + len(sources.shower_reach_m))
    found, count = np.empty((4096, 3)), 0
    for module in _modules_in_reach(emitter, centres, reach_m):
        centre, size = row(centres, module), starts[module + 1] - starts[module]
        step, view = _line_view(emitter, centre)
        if view.distance_m > reach_m:
            continue
        depths = sources.shower_depth_m[:, module % _DEPTHS_PER_SHOWER]
        total = 0.0
        for kind in range(_LINES):
            fluence[kind] = emitter.line_brightness[step, kind] * _fluence(
                line, kind, view.distance_m
            )
            total += fluence[kind]
        for shower in range(len(depths)):
            fluence[_LINES + shower] = 0.0
            ahead_m = view.along_m - depths[shower]
            if ahead_m**2 + view.distance_m**2 < sources.shower_reach_m[shower] ** 2:
                seen = _point_view(emitter, depths[shower], centre, len(point.log_fluence))
                track_m = emitter.shower_energy_gev[shower] * TRACK_M_PER_GEV
                fluence[_LINES + shower] = track_m * _fluence(point, seen.row, seen.distance_m)
                total += fluence[_LINES + shower]

        multiplicity = max(total * receivers.area_m2 / MOST_PHOTONS_PER_PMT, 1.0)
        # Photons are the points of a Poisson process along the sources' fluences, laid end to end.
        spacing = multiplicity / (receivers.area_m2 * size)
        next_photon = spacing * _exponential(rng)
        if next_photon >= total:
            continue
        for source in range(len(fluence)):
            drawn = 0
            while next_photon < fluence[source]:
                drawn, next_photon = drawn + 1, next_photon + spacing * _exponential(rng)
            next_photon -= fluence[source]
            if drawn == 0:
                continue
            if count + drawn > len(found):
                found = _enlarged(found, count, 2 * (count + drawn))
            if source < _LINES:
                table, seen = line, _View(source, *view[1:])
            else:
                depth_m = depths[source - _LINES]
                table, seen = point, _point_view(emitter, depth_m, centre, len(point.log_fluence))
            added = _collect(
                drawn, seen, table, emitter.length_m, module, receivers, found[count:], rng
            )
            for photon in range(count, count + added):
                found[photon, 2] = multiplicity
            count += added
    return found[:count]


@inline
def _exponential(rng: np.random.Generator) -> float:
    return -math.log(1.0 - rng.random())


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
def _point_view(emitter: Emitter, depth_m: float, centre: Vector, bins: int) -> _View:
    step = min(int(depth_m / STEP_M), len(emitter.position) - 1)
    along, across, axis = _seen_from_step(emitter, step, centre)
    ahead = along - depth_m
    distance = max(math.sqrt(ahead * ahead + dot(across, across)), _NEAREST_M)
    angle = min(int((ahead / distance + 1.0) * 0.5 * bins), bins - 1)
    time = depth_m * NS_PER_M + distance * NOMINAL_NS_PER_M
    return _View(angle, distance, time, 0.0, unit(across), axis)


@inline
def _node(distance_m: float) -> tuple[int, float]:
    place = math.log(distance_m / _NEAREST_M) * _NODES_PER_LOG
    return int(place), place - int(place)


@inline
def _fluence(table: LightTable, table_row: int, distance_m: float) -> float:
    if distance_m >= _FARTHEST_M - 1e-6:
        return 0.0
    node, _ = _node(distance_m)
    # Far out, where the nodes are wide apart, light fades exponentially in the distance itself.
    beyond = (distance_m - RADII_M[node]) / (RADII_M[node + 1] - RADII_M[node])
    near, far = table.log_fluence[table_row, node], table.log_fluence[table_row, node + 1]
    return math.exp(near + beyond * (far - near))


@compiled
def _collect(
    photons: int,
    view: _View,
    table: LightTable,
    path_length_m: float,
    module: int,
    receivers: Receivers,
    found: Array,
    rng: np.random.Generator,
) -> int:
    """Send photons at random PMTs of a module; write down those accepted, and count them."""
    first, end = receivers.modules.start[module], receivers.modules.start[module + 1]
    centre = row(receivers.modules.centre, module)
    sideways = cross(view.axis, view.outward)
    near_node, beyond = _node(view.distance_m)
    count = 0
    for _ in range(photons):
        node = near_node + int(rng.random() < beyond)
        sample = int(rng.random() * table.delay_ns.shape[2])
        stretch = view.distance_m / RADII_M[node]
        emitted_m = view.along_m - stretch * table.ahead_m[view.row, node, sample]
        if not 0.0 <= emitted_m <= path_length_m:
            continue
        local = (
            table.direction[view.row, node, sample, 0] / DIRECTION_SCALE,
            table.direction[view.row, node, sample, 1] / DIRECTION_SCALE,
            table.direction[view.row, node, sample, 2] / DIRECTION_SCALE,
        )
        travel = unit(combined(local, view.outward, sideways, view.axis))
        pmt = receivers.modules.pmts[first + int(rng.random() * (end - first))]
        acceptance = _acceptance(receivers, row(receivers.direction, pmt), travel)
        if rng.random() < acceptance * receivers.efficiency[pmt]:
            detour_m = dot(minus(row(receivers.position, pmt), centre), travel)
            delay = stretch * table.delay_ns[view.row, node, sample] + detour_m * NOMINAL_NS_PER_M
            found[count, 0], found[count, 1] = pmt, view.direct_time + delay
            count += 1
    return count


@inline
def _acceptance(receivers: Receivers, facing: Vector, travel: Vector) -> float:
    if dot(facing, facing) == 0.0:
        return receivers.mean_acceptance
    last = len(receivers.acceptance) - 1
    cell = int((1.0 - dot(facing, travel)) * 0.5 * last + 0.5)
    return float(receivers.acceptance[min(max(cell, 0), last)])
