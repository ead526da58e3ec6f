"""What is thrown at the generation surface: single muons or parallel bundles, with weights."""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.cherenkov import NS_PER_M
from nemo_reco.coordinates import transverse_axes
from nemo_reco.detector.volume import Cylinder
from nemo_reco.simulation.settings import Source


class Muon(NamedTuple):
    position: Array
    direction: Array
    energy_gev: float
    time: float


class Primary(NamedTuple):
    """What one trial throws."""

    muons: Sequence[Muon]
    """The most energetic first."""
    weight: float = 1.0
    """The inverse of the density that it was drawn from, in GeV m² sr. Summed over events and
    divided by the number of trials, weight × flux is a rate. Bundles follow no flux, so their
    weight leaves out the energy."""


def throw(source: Source, surface: Cylinder, rng: np.random.Generator) -> Primary:
    """`source` must be resolved, and not noise."""
    zenith_range = cast(list[float], [source.zenith_min_deg, source.zenith_max_deg])
    highest, lowest = np.cos(np.radians(zenith_range))
    cos_zenith, bearing = lowest + (highest - lowest) * rng.random(), 2 * math.pi * rng.random()
    flat = math.sqrt(1 - cos_zenith**2)
    direction = np.array([flat * math.cos(bearing), flat * math.sin(bearing), -cos_zenith])
    position = _entry_point(surface, cos_zenith, bearing, rng)
    # A single zenith has no solid angle: the weight is then for a point source.
    weight = surface.projected_area_m2(cos_zenith) * (2 * math.pi * (highest - lowest) or 1.0)
    if source.kind == "bundles":
        return Primary(_bundle(source, surface, position, direction, rng), weight)
    energy, inverse_density = _power_law(source, rng.random())
    return Primary([Muon(position, direction, energy, 0.0)], weight * inverse_density)


def _power_law(source: Source, quantile: float) -> tuple[float, float]:
    """An energy, and the inverse of the probability density there."""
    low, high = source.energy_min_gev, cast(float, source.energy_max_gev)
    power = 1 - cast(float, source.index)
    if low == high:
        return low, 1.0
    if abs(power) < 1e-9:
        energy = low * (high / low) ** quantile
        return energy, energy * math.log(high / low)
    span = high**power - low**power
    energy = (low**power + quantile * span) ** (1 / power)
    return energy, span / power * energy ** (1 - power)


def _entry_point(
    surface: Cylinder, cos_zenith: float, bearing: float, rng: np.random.Generator
) -> Array:
    """A point on the side facing the muon, uniform as the muon sees it."""
    radius, height = surface.radius_m, surface.height_m
    cap_area = math.pi * radius**2 * abs(cos_zenith)
    if rng.random() * surface.projected_area_m2(cos_zenith) < cap_area:
        radius, angle = radius * math.sqrt(rng.random()), 2 * math.pi * rng.random()
        z = math.copysign(height / 2, cos_zenith)
    else:
        angle, z = (
            bearing + math.pi + math.asin(2 * rng.random() - 1),
            height * (rng.random() - 0.5),
        )
    return surface.centre + np.array([radius * math.cos(angle), radius * math.sin(angle), z])


def _bundle(
    source: Source, surface: Cylinder, axis: Array, direction: Array, rng: np.random.Generator
) -> list[Muon]:
    """The lateral density ∝ R/(R + R₀)⁶ has the form of Becherini, Margiotta, Sioli and Spurio,
    "A parameterisation of single and multiple muons in the deep water or ice"."""
    odds = np.arange(1.0, source.bundle_max_muons + 1) ** -source.bundle_index
    count = 1 + rng.choice(len(odds), p=odds / odds.sum())
    radius = 1.5 * source.bundle_radius_m * rng.gamma(2, size=count) / rng.gamma(4, size=count)
    angle = 2 * math.pi * rng.random(count)
    first, second = transverse_axes(direction)
    offsets = np.outer(radius * np.cos(angle), first) + np.outer(radius * np.sin(angle), second)
    energies = [_power_law(source, quantile)[0] for quantile in np.sort(rng.random(count))[::-1]]
    # The muons fly abreast, so each meets the surface at a time of its own.
    ahead_m = surface.crossing(axis + offsets, direction)[0]
    return [
        Muon(axis + offset + ahead * direction, direction, energy, float(ahead * NS_PER_M))
        for offset, ahead, energy in zip(offsets, ahead_m, energies, strict=True)
    ]
