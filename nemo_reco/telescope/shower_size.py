"""How long showers are in sea water, and how much light hadrons give."""

import math

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.kernels.jit import inline
from nemo_reco.telescope.cherenkov import Number

_SOFTEST_HADRONS_GEV = math.e


@inline
def electromagnetic_profile(energy_gev: float) -> tuple[float, float]:
    """The shape and the scale (m) of the gamma law that a shower's light follows in depth (Jpp)."""
    return 1.85 + 0.62 * math.log(max(energy_gev, 0.3)), 0.54


@inline
def hadronic_profile(energy_gev: float) -> tuple[float, float]:
    """This and the yield are IceCube's fits for π⁺, after Rädel, "Simulation studies of the
    Cherenkov light yield from relativistic particles in high-energy neutrino telescopes"."""
    return 1.584 + 0.419 * math.log(max(energy_gev, 1.0)), 1.02


@inline
def mean_depth_m(energy_gev: float, is_hadronic: bool) -> float:
    """From the vertex to the centre of the light."""
    profile = hadronic_profile(energy_gev) if is_hadronic else electromagnetic_profile(energy_gev)
    return profile[0] * profile[1]


@inline
def hadronic_yield(energy_gev: Number) -> tuple[Number, Number]:
    """The light of hadrons over that of an electron, and its relative spread."""
    energy = np.maximum(energy_gev, _SOFTEST_HADRONS_GEV)
    return 1 - 0.690 * (energy / 0.188) ** -0.1627, 0.959 * np.log(energy) ** -1.356


def hadronic_energy_gev(visible_gev: Array) -> Array:
    """That of hadrons with the light of an electron of this energy."""
    energy_gev = visible_gev
    for _ in range(4):
        energy_gev = visible_gev / hadronic_yield(energy_gev)[0]
    return energy_gev
