"""The showers at a neutrino's vertex, electromagnetic or hadronic, as emitters."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from nemo_reco._support.arrays import Array
from nemo_reco.simulation.emitters import Emitter, electromagnetic_profile

_SLICES = 10
"""Of equal light, each at a random depth within its share of the profile."""
_SOFTEST_HADRONS_GEV = math.e


class Shower(NamedTuple):
    position: Array
    direction: Array
    energy_gev: float
    time: float
    is_hadronic: bool


def develop(shower: Shower, rng: np.random.Generator) -> Emitter:
    visible_gev, (shape, scale_m) = shower.energy_gev, electromagnetic_profile(shower.energy_gev)
    if shower.is_hadronic:
        share, spread = hadronic_yield(shower.energy_gev)
        visible_gev *= min(max(share * (1 + spread * rng.standard_normal()), 0.0), 1.0)
        shape, scale_m = _hadronic_profile(shower.energy_gev)
    quantiles = (np.arange(_SLICES) + rng.random(_SLICES)) / _SLICES
    return Emitter(
        shower.position[None].copy(),
        shower.direction[None].copy(),
        float(shower.time),
        0.0,
        np.zeros((1, 3)),
        scale_m * gammaincinv(shape, quantiles),
        np.full(_SLICES, visible_gev / _SLICES),
        showers_have_length=False,
    )


def hadronic_yield(energy_gev: float) -> tuple[float, float]:
    """The light of hadrons over that of an electron, and its relative spread. These and the
    profile are IceCube's fits for π⁺, after Rädel's thesis, "Simulation studies of the Cherenkov
    light yield from relativistic particles in high-energy neutrino telescopes with Geant4"."""
    energy_gev = max(energy_gev, _SOFTEST_HADRONS_GEV)
    return 1 - 0.690 * (energy_gev / 0.188) ** -0.1627, 0.959 * math.log(energy_gev) ** -1.356


def _hadronic_profile(energy_gev: float) -> tuple[float, float]:
    return 1.584 + 0.419 * math.log(max(energy_gev, 1.0)), 1.02
