"""A muon's way through the water: energy loss, showers, multiple scattering and stopping."""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import inline, kernel
from nemo_reco._support.vectors import Vector, combined, moved, perpendiculars, set_row, unit
from nemo_reco.detector.water import SCATTERING_GEV2_PER_M
from nemo_reco.simulation.emitters import STEP_M, TRACK_M_PER_GEV, Emitter
from nemo_reco.simulation.energy_loss import NODES_PER_DECADE, LossTables

_STOPPED_GEV = 0.2
_MOST_SHOWERS_PER_STEP = 8


class Trajectory(NamedTuple):
    """A muon's light, and what else is known of its way."""

    emitter: Emitter
    energy_gev: Array
    """At the start of each step."""
    shower_process: Array


@kernel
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
    while steps == 0 or (steps < most and energy_gev > _STOPPED_GEV):
        node = int(math.log10(max(energy_gev, 1.0)) * NODES_PER_DECADE + 0.5)
        node = min(node, len(losses.showers_per_m) - 1)
        small_losses = losses.small_losses_per_m[node] * energy_gev
        continuous = losses.ionisation_gev_per_m[node] + small_losses
        step_m = min(STEP_M, energy_gev / continuous, reach_m - length_m)
        set_row(positions, steps, position)
        set_row(directions, steps, direction)
        set_row(brightness, steps, _line_brightness(energy_gev, small_losses))
        energies[steps] = energy_gev

        position = moved(position, step_m, direction)
        direction = _scattered(direction, energy_gev, step_m, rng)
        energy_gev = max(energy_gev - continuous * step_m, 0.0)
        for process in range(losses.showers_per_m.shape[1]):
            for _ in range(rng.poisson(losses.showers_per_m[node, process] * step_m)):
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
    )
    return Trajectory(emitter, energies[:steps], shower_process[:count])


@inline
def _line_brightness(energy_gev: float, small_losses_gev_per_m: float) -> Vector:
    """Delta rays follow Jpp's parametrisation; their energy is part of the ionisation loss."""
    x = math.log10(max(energy_gev, 1.0))
    delta_rays = 0.1038 * (0.3186 + 0.3384 * x - 0.02759 * x**2 + 0.00163 * x**3)
    return 1.0, delta_rays * TRACK_M_PER_GEV, small_losses_gev_per_m * TRACK_M_PER_GEV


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
    quantile, cell = rng.random(), 1
    while losses.cumulative[node, process, cell] < quantile:
        cell += 1
    low, high = losses.log_fraction[cell - 1], losses.log_fraction[cell]
    return math.exp(low + (high - low) * rng.random())
