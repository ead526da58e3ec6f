"""A muon's way through rock and dark water, from a distant vertex to the generation surface."""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco.kernels.jit import compiled, inline
from nemo_reco.kernels.vectors import Vector, moved
from nemo_reco.simulation.earth import ROCK_DENSITY, WATER_DENSITY, Sea, height_above_floor_m
from nemo_reco.simulation.energy_loss import LossTables
from nemo_reco.simulation.muon import STOPPED_GEV, draw_fraction, loss_node, scattered
from nemo_reco.telescope.cherenkov import NS_PER_M
from nemo_reco.telescope.volume import Cylinder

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


class Flight(NamedTuple):
    position: Vector
    direction: Vector
    energy_gev: float
    time: float


@inline
def longest_range(energy_gev: float) -> float:
    """As a column."""
    return math.log(1 + energy_gev * _RANGE_B / _RANGE_A_GEV) / _RANGE_B


@compiled
def approach(
    muon: Flight, surface: Cylinder, sea: Sea, losses: LossTables, rng: np.random.Generator
) -> Flight:
    """The muon where it enters the surface; without energy if it stops first, or passes by."""
    position, direction, energy_gev, time = muon
    gap_m, last_gap_m = _gap_m(surface, position), math.inf
    while gap_m > 0.0:
        if gap_m > last_gap_m or energy_gev <= STOPPED_GEV:
            return Flight(position, direction, 0.0, time)
        height_m, node = height_above_floor_m(sea, position), loss_node(losses, energy_gev)
        ionisation, radiation, scattering = _ROCK if height_m < 0.0 else _WATER
        showers_per_m = 0.0
        for process in range(losses.showers_per_m.shape[1]):
            showers_per_m += losses.showers_per_m[node, process]
        to_shower_m = rng.standard_exponential() / (radiation * showers_per_m)
        # No step crosses far into the other medium, or into the surface.
        free_m = max(min(gap_m, abs(height_m), _LONGEST_STEP_M), _SHORTEST_STEP_M)
        step_m = min(free_m, to_shower_m)
        position, time = moved(position, step_m, direction), time + step_m * NS_PER_M
        direction = scattered(direction, energy_gev, scattering * step_m, rng)
        energy_gev -= step_m * (
            ionisation * losses.ionisation_gev_per_m[node]
            + radiation * losses.small_losses_per_m[node] * energy_gev
        )
        if to_shower_m < free_m:
            process, left = 0, showers_per_m * rng.random()
            while left > losses.showers_per_m[node, process]:
                process, left = process + 1, left - losses.showers_per_m[node, process]
            energy_gev *= 1.0 - draw_fraction(losses, node, process, rng)
        gap_m, last_gap_m = _gap_m(surface, position), gap_m
    return Flight(position, direction, energy_gev if energy_gev > STOPPED_GEV else 0.0, time)


@inline
def _gap_m(surface: Cylinder, point: Vector) -> float:
    """The distance to the cylinder; zero inside it."""
    x, y, z = surface.centre[0], surface.centre[1], surface.centre[2]
    aside_m = max(math.sqrt((point[0] - x) ** 2 + (point[1] - y) ** 2) - surface.radius_m, 0.0)
    return math.sqrt(aside_m**2 + max(abs(point[2] - z) - surface.height_m / 2, 0.0) ** 2)
