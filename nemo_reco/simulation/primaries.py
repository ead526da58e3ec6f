"""What a trial throws, and the two sources that follow no flux: single muons and bundles."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.kernels.jit import compiled
from nemo_reco.kernels.vectors import Vector, moved, perpendiculars
from nemo_reco.settings.simulation import Source
from nemo_reco.simulation.muon import Muon
from nemo_reco.simulation.shower import Shower
from nemo_reco.simulation.surface import (
    Ranges,
    draw_bearing,
    draw_cos_zenith,
    draw_energy,
    draw_entry,
    entry_m,
)
from nemo_reco.telescope.cherenkov import NS_PER_M
from nemo_reco.telescope.volume import Cylinder


class Neutrino(NamedTuple):
    pdg_type: int
    energy_gev: float
    direction: Vector
    vertex: Vector
    """Where it interacts, at time zero."""
    inelasticity: float
    is_cc: bool


class Primary(NamedTuple):
    """What reaches the generation surface, or is born inside it."""

    muons: Sequence[Muon]
    """The most energetic first."""
    weight: float = 1.0
    """See docs/simulation.md."""
    showers: Sequence[Shower] = ()
    neutrino: Neutrino | None = None
    n_trials: int = 1
    """With those before it that brought nothing."""

    @property
    def direction(self) -> Vector:
        return (self.neutrino or self.muons[0]).direction


def throw(source: Source, surface: Cylinder, rng: np.random.Generator) -> Primary:
    """`source` must be resolved, and of muons or bundles."""
    ranges = Ranges.of(source)
    cos_zenith, row = draw_cos_zenith(ranges, rng)
    position, direction = draw_entry(surface, cos_zenith, draw_bearing(ranges, row, rng), rng)
    weight = surface.projected_area_m2(cos_zenith) * ranges.solid_angle
    if source.kind == "bundles":
        return Primary(_bundle(source, surface, position, direction, rng), weight)
    energy, inverse_density = draw_energy(ranges, rng.random())
    return Primary([Muon(position, direction, energy, 0.0)], weight * inverse_density)


@compiled
def abreast(
    axis: Vector,
    direction: Vector,
    radii_m: Array,
    energies_gev: Array,
    surface: Cylinder,
    rng: np.random.Generator,
) -> list[Muon]:
    """Parallel muons about an axis, the most energetic first. Each meets the surface at a time of
    its own."""
    (first, second), muons = perpendiculars(direction), []
    for muon in range(len(radii_m)):
        place, ahead_m, radius_m = axis, 0.0, radii_m[muon]
        if radius_m > 0.0:
            angle = 2 * math.pi * rng.random()
            place = moved(place, radius_m * math.cos(angle), first)
            place = moved(place, radius_m * math.sin(angle), second)
            ahead_m = entry_m(surface, place, direction)
        place = moved(place, ahead_m, direction)
        muons.append(Muon(place, direction, energies_gev[muon], ahead_m * NS_PER_M))
        while muon and muons[muon].energy_gev > muons[muon - 1].energy_gev:
            muons[muon - 1], muons[muon] = muons[muon], muons[muon - 1]
            muon -= 1
    return muons


def _bundle(
    source: Source, surface: Cylinder, axis: Vector, direction: Vector, rng: np.random.Generator
) -> list[Muon]:
    """The lateral density ∝ R/(R + R₀)⁶ has the form that `atmospheric_muons` uses."""
    odds = np.arange(1.0, source.bundle_max_muons + 1) ** -source.bundle_index
    count, ranges = 1 + rng.choice(len(odds), p=odds / odds.sum()), Ranges.of(source)
    radii_m = 1.5 * source.bundle_radius_m * rng.gamma(2, size=count) / rng.gamma(4, size=count)
    energies = np.array([draw_energy(ranges, quantile)[0] for quantile in rng.random(count)])
    return abreast(axis, direction, radii_m, energies, surface, rng)
