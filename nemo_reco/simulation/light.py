"""Photoelectrons on the PMTs from emitters, drawn from the light tables."""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Record
from nemo_reco.kernels.jit import compiled, inline
from nemo_reco.kernels.lanes import LANES, block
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
from nemo_reco.simulation.emitters import STEP_M, Emitter
from nemo_reco.simulation.expectation import (
    NEAREST_M,
    Lit,
    Sources,
    angle_bin,
    axis_of,
    expect,
    sources_of,
)
from nemo_reco.simulation.light_tables import (
    N_LINES,
    RADII_M,
    LightTable,
    LightTables,
)
from nemo_reco.simulation.photon_transport import NOMINAL_KAPPA, NOMINAL_NS_PER_M
from nemo_reco.telescope.cherenkov import NS_PER_M, arrival_time
from nemo_reco.telescope.modules import Modules

MOST_PHOTONS_PER_PMT = 300
"""Beyond this a drawn photon stands for several, which bounds time and memory at any energy."""
_NODES_PER_LOG = 1.0 / math.log(RADII_M[1] / RADII_M[0])
_STEPS_BETWEEN_NODES = 256
"""A photon comes from the nearer or the farther radius of the table, with odds this fine."""
_SPARE_PHOTONS = 50  # a module never gets so many more than twice what it expects
_PMT_FACING, _PMT_ASIDE, _PMT_EFFICIENCY = 0, 3, 6
"""The columns of the table of PMTs: its place is from its module's centre, and its efficiency at
most 1, since the area is that of the best."""
_PHOTON_PMT, _PHOTON_TIME, _PHOTON_MULTIPLICITY = range(3)  # the columns of the table of photons


class Receivers(NamedTuple):
    """The detector as the light sees it."""

    modules: Modules
    module_table: Array
    pmts: Array
    """A row for each of the modules' `pmts`; see `_PMT_FACING`."""
    area_m2: float
    acceptance: Array
    """On an even grid of cosines from −1 to 1."""
    mean_acceptance: float
    """For a PMT without orientation."""
    late_ns: Array
    """Of each module's clock."""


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


@compiled
def shine(
    emitters: list[Emitter], receivers: Receivers, tables: LightTables, rng: np.random.Generator
) -> Photons:
    """The photoelectrons of each emitter in turn, module after module, on the PMTs' own clocks."""
    origin, modules = row(receivers.modules.centre, 0), receivers.module_table
    found, count = np.empty((1024, 3)), 0
    for emitter in emitters:
        sources = sources_of(emitter, origin, modules, receivers.area_m2, tables, rng)
        lit = np.empty((2, N_LINES + len(sources.flashes) + 1, LANES), np.float32)
        done = 0
        while done < sources.n_in_reach:
            done, count, room = _draw(
                emitter, sources, done, lit, receivers, tables, found, count, rng
            )
            if room:
                found = _enlarged(found, count, room)
    light = Photons(np.empty(count, np.int32), np.empty(count), np.empty(count))
    for photon in range(count):
        pmt, time, light.multiplicity[photon] = row(found, photon)
        light.pmt[photon], light.time[photon] = pmt, time
    return light


@inline
def _draw(
    emitter: Emitter,
    sources: Sources,
    start: int,
    lit: Array,
    receivers: Receivers,
    tables: LightTables,
    found: Array,
    count: int,
    rng: np.random.Generator,
) -> tuple[int, int, int]:
    """Add the photons of the modules in reach, from `start` on, to the first `count` of `found`.
    Return where it stopped, the new count, and the room that it lacked to go on."""
    modules, fluence, depths_m = receivers.modules, lit[Lit.FLUENCE], lit[Lit.DEPTH_M]
    n_sources = len(fluence) - 1  # their sum has the last row
    # Photons are the points of one Poisson process, along all the modules' light laid end to end.
    to_next = rng.standard_exponential()
    for listed in range(start, sources.n_in_reach):
        lane, module = (listed - start) % LANES, int(sources.in_reach[listed])
        if not lane:
            whole = expect(sources, listed, receivers.module_table, tables, lit)
            fluence[n_sources, block(0)] = whole
        multiplicity = max(fluence[n_sources, lane] * receivers.area_m2 / MOST_PHOTONS_PER_PMT, 1.0)
        n_pmts = modules.start[module + 1] - modules.start[module]
        photons_per_fluence = receivers.area_m2 * n_pmts / multiplicity
        expected = fluence[n_sources, lane] * photons_per_fluence
        if count + 2 * expected + _SPARE_PHOTONS > len(found):
            return listed, count, 2 * int(count + 2 * expected + _SPARE_PHOTONS)
        if to_next >= expected:
            to_next -= expected
            continue
        place = minus(row(modules.centre, module), row(emitter.position, 0))
        for source in range(n_sources):
            to_next -= fluence[source, lane] * photons_per_fluence
            if to_next >= 0.0:
                continue
            drawn = 0
            while to_next < 0.0 and count + drawn < len(found):
                drawn, to_next = drawn + 1, to_next + rng.standard_exponential()
            if source < N_LINES:
                seen, table = (
                    _line_view(emitter, source, int(depths_m[0, lane]), place),
                    tables.line,
                )
            else:
                shower, table = source - N_LINES, tables.point
                start_m, depth_m = emitter.shower_distance_m[shower], depths_m[source, lane]
                seen = _point_view(sources.flashes[shower], start_m, depth_m, place, table)
            end = _collect(
                drawn, seen, table, emitter.length_m, module, receivers, found, count, rng
            )
            for photon in range(count, end):
                found[photon, _PHOTON_TIME] += emitter.time + receivers.late_ns[module]
                found[photon, _PHOTON_MULTIPLICITY] = multiplicity
            count = end
    return sources.n_in_reach, count, 0


@compiled
def _enlarged(found: Array, count: int, room: int) -> Array:
    larger = np.empty((room, 3))
    for photon in range(count):
        set_row(larger, photon, row(found, photon))
    return larger


@inline
def _line_view(emitter: Emitter, kind: int, step: int, place: Vector) -> _View:
    """`place` counts from the emitter's start."""
    axis = row(emitter.direction, step)
    offset = minus(place, minus(row(emitter.position, step), row(emitter.position, 0)))
    across, along_m = moved(offset, -dot(offset, axis), axis), step * STEP_M + dot(offset, axis)
    distance_m = max(length(across), NEAREST_M)
    time = arrival_time(along_m, distance_m, NOMINAL_KAPPA)
    return _View(kind, distance_m, time, along_m, unit(across), axis)


@inline
def _point_view(
    flash: Record, start_m: float, depth_m: float, place: Vector, point: LightTable
) -> _View:
    axis = scaled(axis_of(flash), 1.0)
    offset = moved(minus(place, (flash.x, flash.y, flash.z)), -depth_m, axis)
    ahead_m, distance_m = dot(offset, axis), max(length(offset), NEAREST_M)
    angle = int(angle_bin(ahead_m / distance_m, len(point.samples)))
    time = (start_m + depth_m) * NS_PER_M + distance_m * NOMINAL_NS_PER_M
    return _View(angle, distance_m, time, math.nan, unit(moved(offset, -ahead_m, axis)), axis)


@inline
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
    sideways, pmts = cross(view.axis, view.outward), receivers.pmts
    place = min(math.log(view.distance_m / NEAREST_M) * _NODES_PER_LOG, len(RADII_M) - 1.0)
    for _ in range(photons):
        sample, chance = _choice(table.samples.shape[2], rng.random())
        step, chance = _choice(_STEPS_BETWEEN_NODES, chance)
        member, luck = _choice(end - first, chance)
        node, pmt = int(place + (step + 0.5) / _STEPS_BETWEEN_NODES), pmts[first + member]
        photon = table.samples[view.row, node, sample]
        local = 1.0 * photon.direction[0], 1.0 * photon.direction[1], 1.0 * photon.direction[2]
        travel = unit(combined(local, view.outward, sideways, view.axis))
        facing, aside = _vector(pmt, _PMT_FACING), _vector(pmt, _PMT_ASIDE)
        cell = _incidence_cell(dot(facing, travel), len(receivers.acceptance))
        is_oriented = dot(facing, facing) > 0.0
        acceptance = receivers.acceptance[cell] if is_oriented else receivers.mean_acceptance
        stretch = view.distance_m / RADII_M[node]
        emitted_m = view.along_m - stretch * photon.ahead_m
        delay_ns = stretch * photon.delay_ns + dot(aside, travel) * NOMINAL_NS_PER_M
        # Written in any case, since a branch would often be guessed wrong.
        found[count, _PHOTON_PMT] = receivers.modules.pmts[first + member]
        found[count, _PHOTON_TIME] = view.direct_time + delay_ns
        is_off_the_path = (emitted_m < 0.0) | (emitted_m > path_length_m)
        count += (luck < acceptance * pmt[_PMT_EFFICIENCY]) & (not is_off_the_path)
    return count


@inline
def _vector(values: Array, first: int) -> Vector:
    return values[first], values[first + 1], values[first + 2]


@inline
def _choice(count: int, random: float) -> tuple[int, float]:
    """One of so many; and the remaining digits, which are a random number of their own."""
    drawn = int(random * count)
    return drawn, random * count - drawn


@inline
def _incidence_cell(cosine: float, n_cells: int) -> int:
    return min(max(int((1.0 - cosine) * 0.5 * (n_cells - 1) + 0.5), 0), n_cells - 1)
