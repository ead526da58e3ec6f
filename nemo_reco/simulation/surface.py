"""Draws that all primaries share: a direction, a place on the generation surface, an energy."""

import math
from typing import NamedTuple, cast

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.kernels.jit import inline
from nemo_reco.kernels.vectors import Vector, dot, minus, scaled
from nemo_reco.settings.simulation import Source
from nemo_reco.telescope.volume import Cylinder

projected_area_m2 = inline(Cylinder.projected_area_m2)


class Ranges(NamedTuple):
    """Those of a resolved `Source`, for kernels."""

    lowest_cosine: float
    highest_cosine: float
    lowest_gev: float
    highest_gev: float
    spectral_index: float
    solid_angle: float
    """A single zenith has none: it then is 1, and weights are for a point source."""
    directions: Array = np.zeros((0, 3))
    """If there are any, each trial travels along one of them."""

    @classmethod
    def of(cls, source: Source) -> "Ranges":
        energies = source.energy_min_gev, cast(float, source.energy_max_gev)
        lowest, highest = source.cos_zenith_range
        solid_angle = 2 * math.pi * (highest - lowest) or 1.0
        return cls(lowest, highest, *energies, source.index or 0.0, solid_angle)


@inline
def draw_cos_zenith(ranges: Ranges, rng: np.random.Generator) -> tuple[float, int]:
    """And the row of the ranges' directions that has it, or −1."""
    quantile, directions = rng.random(), ranges.directions
    if len(directions):
        row = int(quantile * len(directions))
        return -directions[row, 2], row
    return ranges.lowest_cosine + (ranges.highest_cosine - ranges.lowest_cosine) * quantile, -1


@inline
def draw_bearing(ranges: Ranges, row: int, rng: np.random.Generator) -> float:
    if row < 0:
        return 2 * math.pi * rng.random()
    return math.atan2(ranges.directions[row, 1], ranges.directions[row, 0])


@inline
def draw_entry(
    surface: Cylinder, cos_zenith: float, bearing: float, rng: np.random.Generator
) -> tuple[Vector, Vector]:
    """A point on the side that faces a particle, uniform as the particle sees it; its direction."""
    flat, radius, height = math.sqrt(1 - cos_zenith**2), surface.radius_m, surface.height_m
    cap_area = math.pi * radius**2 * abs(cos_zenith)
    if rng.random() * projected_area_m2(surface, cos_zenith) < cap_area:
        radius, angle = radius * math.sqrt(rng.random()), 2 * math.pi * rng.random()
        z = math.copysign(height / 2, cos_zenith)
    else:
        angle = bearing + math.pi + math.asin(2 * rng.random() - 1)
        z = height * (rng.random() - 0.5)
    x, y = radius * math.cos(angle), radius * math.sin(angle)
    point = surface.centre[0] + x, surface.centre[1] + y, surface.centre[2] + z
    return point, (flat * math.cos(bearing), flat * math.sin(bearing), -cos_zenith)


@inline
def power_law(low: float, high: float, index: float, quantile: float) -> tuple[float, float]:
    """A value from dN/dE ∝ E^−index, and the inverse of the probability density there."""
    power = 1 - index
    if low == high:
        return low, 1.0
    if abs(power) < 1e-9:
        energy = low * (high / low) ** quantile
        return energy, energy * math.log(high / low)
    span = high**power - low**power
    energy = (low**power + quantile * span) ** (1 / power)
    return energy, span / power * energy ** (1 - power)


@inline
def draw_energy(ranges: Ranges, quantile: float) -> tuple[float, float]:
    return power_law(ranges.lowest_gev, ranges.highest_gev, ranges.spectral_index, quantile)


@inline
def chord_m(surface: Cylinder, entry: Vector, direction: Vector) -> float:
    """From a point on a line to where that leaves the surface, or to its nearest to the axis."""
    x, y, z = entry[0] - surface.centre[0], entry[1] - surface.centre[1], entry[2]
    flat = max(direction[0] ** 2 + direction[1] ** 2, 1e-24)
    nearest_m = -(x * direction[0] + y * direction[1]) / flat
    to_side_m = nearest_m + math.sqrt(
        max(nearest_m**2 + (surface.radius_m**2 - x * x - y * y) / flat, 0.0)
    )
    rise_m = surface.height_m / 2 - math.copysign(1.0, direction[2]) * (z - surface.centre[2])
    return float(min(to_side_m, rise_m / max(abs(direction[2]), 1e-12)))


@inline
def entry_m(surface: Cylinder, point: Vector, direction: Vector) -> float:
    """From a point on a line to where that enters, or else to its nearest to the centre."""
    enter_m = -chord_m(surface, point, scaled(direction, -1.0))
    if enter_m < chord_m(surface, point, direction):
        return enter_m
    return dot(minus((surface.centre[0], surface.centre[1], surface.centre[2]), point), direction)
