"""A muon's way, with energy loss, showers, multiple scattering and stopping: within the generation
surface, and through rock and dark water from a distant vertex to it."""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.kernels.jit import compiled, inline
from nemo_reco.kernels.numerics import count_below
from nemo_reco.kernels.vectors import Vector, combined, moved, perpendiculars, set_row, unit
from nemo_reco.simulation.earth import ROCK_DENSITY, WATER_DENSITY, Sea, height_above_floor_m
from nemo_reco.simulation.emitters import STEP_M, TRACK_M_PER_GEV, Emitter
from nemo_reco.simulation.energy_loss import LOG_ENERGIES, NODES_PER_DECADE, LossTables
from nemo_reco.telescope.cherenkov import NS_PER_M
from nemo_reco.telescope.volume import Cylinder
from nemo_reco.telescope.water import SCATTERING_GEV2_PER_M

_STOPPED_GEV = 0.2
"""A muon with less is not followed further."""
_DELTA_RAYS = 0.24
"""The light of electrons below 0.5 GeV, in bare muons. Rädel and Wiebusch, "Calculation of the
Cherenkov light yield from low energetic secondary particles accompanying high-energy muons", find
0.28 at 100 GeV and 0.33 at 1 TeV, of which the rest is pairs: our small losses."""
_MOST_SHOWERS_PER_STEP = 8
"""There is room for so many, on average over a path."""

_NODE_FROM_GEV = 10 ** (LOG_ENERGIES - 0.5 / NODES_PER_DECADE)

_SHORTEST_STEP_M = 1.0
"""A step may cross into the other medium, or into the surface, by so much."""
_LONGEST_STEP_M = 50.0
"""The rates of loss are looked up again at least this often."""
_DENSER = ROCK_DENSITY / WATER_DENSITY
_WATER = (1.0, 1.0, 1.0)
_ROCK = (0.88 * _DENSER, 1.29 * _DENSER, 3.6)
"""Ionisation, radiation and scattering in a metre, over those in water. Standard rock is from
Groom, Mokhov and Striganov, "Muon stopping power and range tables"."""
_RANGE_A_GEV = 0.1767
_RANGE_B = 2.092e-4
"""LeptonInjector's loss a + b·E in each t/m². Only one muon in a thousand goes farther."""


class Muon(NamedTuple):
    position: Vector
    direction: Vector
    energy_gev: float
    time: float


class Trajectory(NamedTuple):
    """A muon's light, and what else is known of its way."""

    emitter: Emitter
    energy_gev: Array
    """At the start of each step."""
    shower_process: Array


@compiled
def propagate(
    muon: Muon, reach_m: float, losses: LossTables, rng: np.random.Generator
) -> Trajectory:
    """Follow a muon until it stops or has gone `reach_m`. There is always a first step, of no
    length if need be."""
    position, direction, energy_gev, time = muon
    most = int(reach_m / STEP_M) + 1
    positions, directions = np.empty((most, 3)), np.empty((most, 3))
    energies, brightness = np.empty(most), np.empty((most, 3))
    room = most * _MOST_SHOWERS_PER_STEP
    shower_m, shower_gev, shower_process = np.empty(room), np.empty(room), np.empty(room)
    steps, count, length_m = 0, 0, 0.0
    node = len(_NODE_FROM_GEV) - 1
    to_shower = rng.standard_exponential()  # in mean free paths
    while steps == 0 or (steps < most and energy_gev > _STOPPED_GEV):
        node = _loss_node(energy_gev, node)
        small_losses = losses.small_losses_per_m[node] * energy_gev
        continuous = losses.ionisation_gev_per_m[node] + small_losses
        step_m = min(STEP_M, energy_gev / continuous, reach_m - length_m)
        set_row(positions, steps, position)
        set_row(directions, steps, direction)
        set_row(brightness, steps, (1.0, _DELTA_RAYS, small_losses * TRACK_M_PER_GEV))
        energies[steps] = energy_gev

        position = moved(position, step_m, direction)
        direction = _scattered(direction, energy_gev, step_m, rng)
        energy_gev = max(energy_gev - continuous * step_m, 0.0)
        for process in range(losses.showers_per_m.shape[1]):
            to_shower -= losses.showers_per_m[node, process] * step_m
            while to_shower < 0.0:
                to_shower += rng.standard_exponential()
                if count < room and energy_gev > _STOPPED_GEV:
                    lost = energy_gev * _draw_fraction(losses, node, process, rng)
                    shower_m[count] = length_m + step_m * rng.random()
                    shower_gev[count], shower_process[count] = lost, process
                    energy_gev, count = energy_gev - lost, count + 1
        steps, length_m = steps + 1, length_m + step_m
    emitter = Emitter(
        positions[:steps],
        directions[:steps],
        time,
        length_m,
        brightness[:steps],
        shower_m[:count],
        shower_gev[:count],
        True,
    )
    return Trajectory(emitter, energies[:steps], shower_process[:count])


@inline
def _loss_node(energy_gev: float, before: int) -> int:
    """The row of the tables. It seldom changes from one step to the next."""
    if energy_gev >= _NODE_FROM_GEV[before]:
        return before
    return int(math.log10(max(energy_gev, 1.0)) * NODES_PER_DECADE + 0.5)


@inline
def _scattered(
    direction: Vector, energy_gev: float, step_m: float, rng: np.random.Generator
) -> Vector:
    width = math.sqrt(SCATTERING_GEV2_PER_M * step_m) / max(energy_gev, _STOPPED_GEV)
    first, second = perpendiculars(direction)
    kick = (width * rng.standard_normal(), width * rng.standard_normal(), 1.0)
    return unit(combined(kick, first, second, direction))


@inline
def _draw_fraction(losses: LossTables, node: int, process: int, rng: np.random.Generator) -> float:
    cell = max(count_below(losses.cumulative[node, process], rng.random()), 1)
    low, high = losses.log_fraction[cell - 1], losses.log_fraction[cell]
    return math.exp(low + (high - low) * rng.random())


@inline
def longest_range(energy_gev: float) -> float:
    """As a column."""
    return math.log(1 + energy_gev * _RANGE_B / _RANGE_A_GEV) / _RANGE_B


@inline
def approach(
    muon: Muon, surface: Cylinder, sea: Sea, losses: LossTables, rng: np.random.Generator
) -> Muon:
    """The muon where it enters the surface; without energy if it stops first, or passes by."""
    position, direction, energy_gev, time = muon
    gap_m, last_gap_m, node = _gap_m(surface, position), math.inf, len(_NODE_FROM_GEV) - 1
    while gap_m > 0.0:
        if gap_m > last_gap_m or energy_gev <= _STOPPED_GEV:
            return Muon(position, direction, 0.0, time)
        height_m, node = height_above_floor_m(sea, position), _loss_node(energy_gev, node)
        ionisation, radiation, scattering = _ROCK if height_m < 0.0 else _WATER
        showers_per_m = 0.0
        for process in range(losses.showers_per_m.shape[1]):
            showers_per_m += losses.showers_per_m[node, process]
        to_shower_m = rng.standard_exponential() / (radiation * showers_per_m)
        # No step crosses far into the other medium, or into the surface.
        free_m = max(min(gap_m, abs(height_m), _LONGEST_STEP_M), _SHORTEST_STEP_M)
        step_m = min(free_m, to_shower_m)
        position, time = moved(position, step_m, direction), time + step_m * NS_PER_M
        direction = _scattered(direction, energy_gev, scattering * step_m, rng)
        energy_gev -= step_m * (
            ionisation * losses.ionisation_gev_per_m[node]
            + radiation * losses.small_losses_per_m[node] * energy_gev
        )
        if to_shower_m < free_m:
            process, left = 0, showers_per_m * rng.random()
            while left > losses.showers_per_m[node, process]:
                process, left = process + 1, left - losses.showers_per_m[node, process]
            energy_gev *= 1.0 - _draw_fraction(losses, node, process, rng)
        gap_m, last_gap_m = _gap_m(surface, position), gap_m
    return Muon(position, direction, energy_gev if energy_gev > _STOPPED_GEV else 0.0, time)


@inline
def _gap_m(surface: Cylinder, point: Vector) -> float:
    """The distance to the cylinder; zero inside it."""
    x, y, z = surface.centre[0], surface.centre[1], surface.centre[2]
    aside_m = max(math.sqrt((point[0] - x) ** 2 + (point[1] - y) ** 2) - surface.radius_m, 0.0)
    return math.sqrt(aside_m**2 + max(abs(point[2] - z) - surface.height_m / 2, 0.0) ** 2)
