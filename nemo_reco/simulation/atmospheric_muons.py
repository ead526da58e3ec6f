"""Bundles of atmospheric muons, as they cross the generation surface.

The formulas are those of Becherini, Margiotta, Sioli and Spurio, "A parameterisation of single and
multiple muons in the deep water or ice", with the original parameters of MUPAGE. In them h is the
vertical depth in kilometres of water equivalent, and energies are in TeV.

Trials come at a constant rate that exceeds the flux everywhere, and are thinned to it. So each
stands for the same live time, and the bundles that remain need no weight.
"""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.errors import InputError
from nemo_reco.kernels.jit import compiled, inline, kernel
from nemo_reco.settings.simulation import Source
from nemo_reco.simulation.earth import Sea
from nemo_reco.simulation.muon import Muon
from nemo_reco.simulation.primaries import Primary, abreast
from nemo_reco.simulation.shower import no_showers
from nemo_reco.simulation.surface import (
    Ranges,
    draw_bearing,
    draw_cos_zenith,
    draw_entry,
    power_law,
    projected_area_m2,
)
from nemo_reco.simulation.trial import TRIALS_PER_CALL, Outcome, Scene, observe
from nemo_reco.telescope.volume import Cylinder

_KM_OF_WATER_PER_M = 1.03e-3
_USABLE_DEPTHS_KM = (0.3, 5.0)
"""The formulas were fitted from 1.5 km. Above that they still follow the measured intensity."""
_WIDEST_M = 100.0
"""No muon is farther from its bundle's axis."""
_MUON_RANGE_TEV = (0.001, 500.0)
"""A single muon's energy is drawn between these."""
_MOST_TRIALS = 100_000_000
"""For one bundle in the range of energies, before that is given up."""


class _Envelope(NamedTuple):
    """What the trials are drawn from."""

    ranges: Ranges
    surface: Cylinder
    sea_level_z: float
    singles_hz_per_sr: float
    multiplicity_index: float
    cumulative_multiplicity: Array


class AtmosphericMuonSource:
    def __init__(self, source: Source, surface: Cylinder, sea: Sea) -> None:
        ranges, sea_level_z = Ranges.of(source), sea.floor[2] + sea.depth_m
        ends_z = surface.centre[2] + surface.height_m * np.array([0.5, -0.5])
        top_h, bottom_h = (sea_level_z - ends_z) * _KM_OF_WATER_PER_M
        if top_h < _USABLE_DEPTHS_KM[0] or bottom_h > _USABLE_DEPTHS_KM[1]:
            raise InputError(
                "the flux of atmospheric muons can be had from 0.3 to 5 km of water, and the "
                f"generation surface reaches from {top_h:.2f} to {bottom_h:.2f} km",
                "Change source.depth_m, or lower source.margin_m.",
            )
        cosines = np.linspace(ranges.lowest_cosine, ranges.highest_cosine, 2001)
        singles = max(single_flux(top_h, c) * surface.projected_area_m2(c) for c in cosines)
        index = min(multiplicity_index(h, cosines[-1]) for h in np.linspace(top_h, bottom_h, 50))
        odds = np.cumsum(np.arange(1.0, source.bundle_max_muons + 1) ** -index)
        self.envelope = _Envelope(ranges, surface, sea_level_z, singles, index, odds / odds[-1])
        self._trials_hz_per_sr = float(singles * odds[-1])

    def trial_s(self, ranges: Ranges) -> float:
        """The live time of each trial."""
        return 1 / (self._trials_hz_per_sr * ranges.solid_angle)

    def throw(
        self, ranges: Ranges, scene: Scene, rng: np.random.Generator
    ) -> tuple[Primary, Outcome, int]:
        """The first bundle that triggers, or else the last; and how many there were."""
        envelope = self.envelope._replace(ranges=ranges)
        muons, outcome, n_trials, n_bundles = _first_to_trigger(envelope, scene, rng)
        if not muons:
            tried_s = _MOST_TRIALS * self.trial_s(ranges)
            raise InputError(
                f"no bundle had an energy in the range in {tried_s:,.0f} s",
                "Lower source.energy_min_gev, or raise source.bundle_max_muons.",
            )
        return Primary(muons, n_trials=n_trials), outcome, n_bundles


@kernel
def _first_to_trigger(
    envelope: _Envelope, scene: Scene, rng: np.random.Generator
) -> tuple[list[Muon], Outcome, int, int]:
    n_trials = n_bundles = 0
    while True:
        muons, taken = next_bundle(envelope, rng)
        outcome = observe(muons, no_showers(), scene, rng)
        n_trials, n_bundles = n_trials + taken, n_bundles + 1
        if len(outcome.snapshots) or not muons or n_bundles == TRIALS_PER_CALL:
            return muons, outcome, n_trials, n_bundles


@compiled
def next_bundle(envelope: _Envelope, rng: np.random.Generator) -> tuple[list[Muon], int]:
    """Its muons, or none if it is given up; and the trials that it took."""
    ranges, surface, most = envelope.ranges, envelope.surface, len(envelope.cumulative_multiplicity)
    radii_m, energies_gev = np.zeros(most), np.zeros(most)
    for trial in range(1, _MOST_TRIALS + 1):
        (cos_zenith, row), count = draw_cos_zenith(ranges, rng), 1
        axis, direction = draw_entry(surface, cos_zenith, draw_bearing(ranges, row, rng), rng)
        quantile = rng.random()
        while envelope.cumulative_multiplicity[count - 1] < quantile:
            count += 1
        h = (envelope.sea_level_z - axis[2]) * _KM_OF_WATER_PER_M
        rate = single_flux(h, cos_zenith) * projected_area_m2(surface, cos_zenith)
        if count > 1:
            rate *= count ** (envelope.multiplicity_index - multiplicity_index(h, cos_zenith))
        if rng.random() * envelope.singles_hz_per_sr < rate:
            total_gev = 0.0
            for muon in range(count):
                radii_m[muon] = _draw_radius_m(h, cos_zenith, count, rng) if count > 1 else 0.0
                energies_gev[muon] = 1e3 * draw_energy_tev(h, cos_zenith, count, radii_m[muon], rng)
                total_gev += energies_gev[muon]
            if ranges.lowest_gev <= total_gev <= ranges.highest_gev:
                return abreast(axis, direction, radii_m[:count], energies_gev, surface, rng), trial
    return abreast(axis, direction, radii_m[:0], energies_gev, surface, rng), _MOST_TRIALS


@inline
def single_flux(h: float, cos_zenith: float) -> float:
    """K, per m² s sr. That of bundles of m muons is K/m^ν."""
    return float(0.0072 * h**-1.927 * cos_zenith * math.exp((0.034 - 0.581 * h) / cos_zenith))


@inline
def multiplicity_index(h: float, cos_zenith: float) -> float:
    """ν."""
    return (2.068 + 0.524 * h - 0.0771 * h * h) * math.exp(0.03 * math.exp(0.47 * h) / cos_zenith)


@inline
def _draw_radius_m(h: float, cos_zenith: float, count: int, rng: np.random.Generator) -> float:
    """dN/dR ∝ R/(R + R₀)^α, which is a ratio of two gamma variables."""
    m, zenith = min(count, 4), math.acos(cos_zenith)
    mean_m = (28.26 - 1.786 * m) * h**-1.06 / (1 + math.exp(10.4 * (zenith - 1.3)))
    alpha = (4.969 - 0.448 * m) * math.exp((0.276 + 0.0194 * m) * h)
    while True:
        radius_m = mean_m * (alpha - 3) / 2 * rng.gamma(2.0, 1.0) / rng.gamma(alpha - 2, 1.0)
        if radius_m < _WIDEST_M:
            return float(radius_m)


@inline
def draw_energy_tev(
    h: float, cos_zenith: float, count: int, radius_m: float, rng: np.random.Generator
) -> float:
    """dN/dE ∝ (E + E₀)^−γ."""
    if count == 1:
        gamma = 3.961 - 0.232 * math.log(h)
        epsilon = 0.0304 * math.exp(0.359 * h) / cos_zenith + 0.659 - 0.0077 * h
    else:
        m, zenith = min(count, 4), math.acos(cos_zenith)
        b = (0.0283 + 0.0407 * m) * h + 6.124 - 0.312 * m
        gamma = (0.0079 + 0.0033 * h) * radius_m
        gamma += b * (1 - 0.5 * math.exp((0.0543 * h - 0.365) * radius_m))
        epsilon = (0.488 - 0.069 * h) * math.exp(-0.117 * radius_m) * zenith
        epsilon += (3.955 - 0.398 * h) * radius_m ** (0.012 * h - 0.35)
    offset = epsilon * (1 - math.exp(-0.42 * h / cos_zenith))
    lowest_tev, highest_tev = _MUON_RANGE_TEV
    return power_law(lowest_tev + offset, highest_tev + offset, gamma, rng.random())[0] - offset
