"""Photoelectrons on the PMTs from one muon, drawn from the light tables."""

import math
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
    unit,
)
from nemo_reco.cherenkov import NS_PER_M, arrival_time
from nemo_reco.detector.modules import Modules
from nemo_reco.simulation.light_tables import DIRECTION_SCALE, RADII_M, LightTable, LightTables
from nemo_reco.simulation.muon import STEP_M, TRACK_M_PER_GEV, Trajectory
from nemo_reco.simulation.photon_transport import NOMINAL_KAPPA, NOMINAL_NS_PER_M

MOST_PHOTONS_PER_PMT = 300
"""Beyond this a drawn photon stands for several, which bounds time and memory at any energy."""
_NEAREST_M, _FARTHEST_M = float(RADII_M[0]), float(RADII_M[-1])
_NODES_PER_LOG = 1.0 / math.log(RADII_M[1] / RADII_M[0])
_NEGLIGIBLE_PE = 1e-4
_DEPTHS_PER_SHOWER = 8
_LINES = 3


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


class Photons(NamedTuple):
    pmt: Array
    time: Array
    multiplicity: Array


class _View(NamedTuple):
    """One source of light as seen from one module."""

    row: int
    distance_m: float
    direct_time: float
    along_m: float
    """The module's place along the muon's path, for a line."""
    outward: Vector
    axis: Vector


@kernel
def shine(
    muon: Trajectory,
    start_time: float,
    receivers: Receivers,
    tables: LightTables,
    rng: np.random.Generator,
) -> Photons:
    """The photoelectrons that a muon and its showers make, module after module."""
    depths = _shower_depths(muon, rng)
    line, point = tables
    centres, starts = receivers.modules.centre, receivers.modules.start
    reach_m = _reach_m(muon, receivers, tables)
    means = np.empty(_LINES + len(depths))
    found, count = np.empty((4096, 3)), 0
    for module in range(len(centres)):
        centre, size = row(centres, module), starts[module + 1] - starts[module]
        step, view = _line_view(muon, centre)
        if view.distance_m > reach_m:
            continue
        pick = module % _DEPTHS_PER_SHOWER
        for kind in range(_LINES):
            means[kind] = muon.line_brightness[step, kind] * _fluence(line, kind, view.distance_m)
        for shower in range(len(depths)):
            seen = _point_view(muon, depths[shower, pick], centre, len(point.log_fluence))
            track_m = muon.shower_energy_gev[shower] * TRACK_M_PER_GEV
            means[_LINES + shower] = track_m * _fluence(point, seen.row, seen.distance_m)

        total = means.sum()
        multiplicity = max(total * receivers.area_m2 / MOST_PHOTONS_PER_PMT, 1.0)
        drawn = rng.poisson(total * receivers.area_m2 * size / multiplicity)
        if count + drawn > len(found):
            found = np.concatenate((found, np.empty((len(found) + drawn, 3))))
        for source in range(len(means)):
            if drawn == 0:
                break
            share = rng.binomial(drawn, min(means[source] / max(total, 1e-300), 1.0))
            total, drawn = total - means[source], drawn - share
            if share == 0:
                continue
            if source < _LINES:
                table, seen = line, _View(source, *view[1:])
            else:
                depth = depths[source - _LINES, pick]
                table, seen = point, _point_view(muon, depth, centre, len(point.log_fluence))
            added = _collect(
                share, seen, table, muon.length_m, module, receivers, found[count:], rng
            )
            found[count : count + added, 2] = multiplicity
            count += added
    found = found[:count]
    return Photons(found[:, 0].astype(np.int32), found[:, 1] + start_time, found[:, 2].copy())


@inline
def _shower_depths(muon: Trajectory, rng: np.random.Generator) -> Array:
    """Places along the path drawn from each shower's longitudinal profile (Jpp's gamma law)."""
    depths = np.empty((len(muon.shower_energy_gev), _DEPTHS_PER_SHOWER))
    for shower in range(len(depths)):
        shape = 1.85 + 0.62 * math.log(max(muon.shower_energy_gev[shower], 0.3))
        for pick in range(_DEPTHS_PER_SHOWER):
            depths[shower, pick] = muon.shower_distance_m[shower] + rng.gamma(shape, 0.54)
    return depths


@inline
def _reach_m(muon: Trajectory, receivers: Receivers, tables: LightTables) -> float:
    """The distance beyond which a PMT expects next to nothing."""
    line = muon.line_brightness[0].sum()
    point = muon.shower_energy_gev.sum() * TRACK_M_PER_GEV
    for node in range(len(RADII_M)):
        fluence = line * math.exp(tables.line.log_fluence[:, node].max())
        fluence += point * math.exp(tables.point.log_fluence[:, node].max())
        if fluence * receivers.area_m2 < _NEGLIGIBLE_PE:
            return float(RADII_M[node])
    return _FARTHEST_M


@inline
def _seen_from_step(muon: Trajectory, step: int, centre: Vector) -> tuple[float, Vector, Vector]:
    axis, offset = row(muon.direction, step), minus(centre, row(muon.position, step))
    along = dot(offset, axis)
    return step * STEP_M + along, moved(offset, -along, axis), axis


@inline
def _line_view(muon: Trajectory, centre: Vector) -> tuple[int, _View]:
    """The muon's path as the straight line that it follows where it lights this module."""
    along, across, axis = _seen_from_step(muon, 0, centre)
    emission_m = along - 1.1 * length(across)  # cot θ_C
    step = min(max(int(emission_m / STEP_M), 0), len(muon.position) - 1)
    along, across, axis = _seen_from_step(muon, step, centre)
    distance = max(length(across), _NEAREST_M)
    time = arrival_time(along, distance, NOMINAL_KAPPA)
    return step, _View(0, distance, time, along, unit(across), axis)


@inline
def _point_view(muon: Trajectory, depth_m: float, centre: Vector, bins: int) -> _View:
    step = min(int(depth_m / STEP_M), len(muon.position) - 1)
    along, across, axis = _seen_from_step(muon, step, centre)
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
        travel = combined(local, view.outward, sideways, view.axis)
        pmt = receivers.modules.pmts[first + int(rng.random() * (end - first))]
        if rng.random() < _acceptance(receivers, row(receivers.direction, pmt), travel):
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
