"""A muon's way through the water: energy loss, showers, multiple scattering and stopping."""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.kernels.jit import compiled, inline, kernel
from nemo_reco.kernels.vectors import Vector, combined, moved, perpendiculars, set_row, unit
from nemo_reco.simulation.emitters import STEP_M, TRACK_M_PER_GEV, Emitter
from nemo_reco.simulation.energy_loss import NODES_PER_DECADE, LossTables
from nemo_reco.simulation.surface import chord_m
from nemo_reco.telescope.volume import Cylinder
from nemo_reco.telescope.water import SCATTERING_GEV2_PER_M

STOPPED_GEV = 0.2
"""A muon with less is not followed further."""
_DELTA_RAYS = 0.24
"""The light of electrons below 0.5 GeV, in bare muons. Rädel and Wiebusch, "Calculation of the
Cherenkov light yield from low energetic secondary particles accompanying high-energy muons", find
0.28 at 100 GeV and 0.33 at 1 TeV, of which the rest is pairs: our small losses."""
_MOST_SHOWERS_PER_STEP = 8
"""There is room for so many, on average over a path."""


class Muon(NamedTuple):
    position: Array
    direction: Array
    energy_gev: float
    time: float


class Trajectory(NamedTuple):
    """A muon's light, and what else is known of its way."""

    emitter: Emitter
    energy_gev: Array
    """At the start of each step."""
    shower_process: Array


@kernel
def propagate_within(
    position: Vector,
    direction: Vector,
    energy_gev: float,
    time: float,
    surface: Cylinder,
    losses: LossTables,
    rng: np.random.Generator,
) -> Trajectory:
    """Follow a muon until it stops or leaves the surface."""
    reach_m = max(chord_m(surface, position, direction), 0.0)
    return propagate(position, direction, energy_gev, time, reach_m, losses, rng)


@compiled
def propagate(
    position: Vector,
    direction: Vector,
    energy_gev: float,
    time: float,
    reach_m: float,
    losses: LossTables,
    rng: np.random.Generator,
) -> Trajectory:
    """Follow a muon until it stops or has gone `reach_m`. There is always a first step, of no
    length if need be."""
    most = int(reach_m / STEP_M) + 1
    positions, directions = np.empty((most, 3)), np.empty((most, 3))
    energies, brightness = np.empty(most), np.empty((most, 3))
    room = most * _MOST_SHOWERS_PER_STEP
    shower_m, shower_gev, shower_process = np.empty(room), np.empty(room), np.empty(room)
    steps, count, length_m = 0, 0, 0.0
    to_shower = rng.standard_exponential()  # in mean free paths
    while steps == 0 or (steps < most and energy_gev > STOPPED_GEV):
        node = loss_node(losses, energy_gev)
        small_losses = losses.small_losses_per_m[node] * energy_gev
        continuous = losses.ionisation_gev_per_m[node] + small_losses
        step_m = min(STEP_M, energy_gev / continuous, reach_m - length_m)
        set_row(positions, steps, position)
        set_row(directions, steps, direction)
        set_row(brightness, steps, (1.0, _DELTA_RAYS, small_losses * TRACK_M_PER_GEV))
        energies[steps] = energy_gev

        position = moved(position, step_m, direction)
        direction = scattered(direction, energy_gev, step_m, rng)
        energy_gev = max(energy_gev - continuous * step_m, 0.0)
        for process in range(losses.showers_per_m.shape[1]):
            to_shower -= losses.showers_per_m[node, process] * step_m
            while to_shower < 0.0:
                to_shower += rng.standard_exponential()
                if count < room and energy_gev > STOPPED_GEV:
                    lost = energy_gev * draw_fraction(losses, node, process, rng)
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
def loss_node(losses: LossTables, energy_gev: float) -> int:
    node = int(math.log10(max(energy_gev, 1.0)) * NODES_PER_DECADE + 0.5)
    return min(node, len(losses.showers_per_m) - 1)


@inline
def scattered(
    direction: Vector, energy_gev: float, step_m: float, rng: np.random.Generator
) -> Vector:
    width = math.sqrt(SCATTERING_GEV2_PER_M * step_m) / max(energy_gev, STOPPED_GEV)
    first, second = perpendiculars(direction)
    kick = (width * rng.standard_normal(), width * rng.standard_normal(), 1.0)
    return unit(combined(kick, first, second, direction))


@inline
def draw_fraction(losses: LossTables, node: int, process: int, rng: np.random.Generator) -> float:
    cell = max(int(np.searchsorted(losses.cumulative[node, process], rng.random())), 1)
    low, high = losses.log_fraction[cell - 1], losses.log_fraction[cell]
    return math.exp(low + (high - low) * rng.random())
