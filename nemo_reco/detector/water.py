"""Optical properties of deep sea water, by wavelength in nanometres.

The formulas are those of KM3NeT's simulation, as given in T. Gal's LumenManufaktur.jl.
"""

import math
from dataclasses import dataclass

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.options import Options, option
from nemo_reco._support.resources import bundled_table

_RADIATION_LENGTH_M = 0.36
SCATTERING_GEV2_PER_M = (
    0.0136 * (1 + 0.038 * math.log(100 / _RADIATION_LENGTH_M))
) ** 2 / _RADIATION_LENGTH_M
"""Over E², the variance that a muon's projected angle gains in a metre. This is Highland's formula,
whose logarithm does not add up over steps and is taken at 100 m."""
_PRESSURE_ATM = 350.0
_FINE_STRUCTURE = 1 / 137.036


@dataclass(frozen=True, kw_only=True)
class Water(Options):
    """The water that the simulator sends light through."""

    site: str = option("capo-passero", "whose absorption", choices=("capo-passero", "antares"))
    absorption_scale: float = option(1.0, "multiplies the absorption length", low=0.1, high=2.0)
    scattering_scale: float = option(1.0, "multiplies the scattering length", low=0.1, high=1e6)

    def absorption_length_m(self, wavelength: Array) -> Array:
        table = bundled_table("water")
        lengths = table["absorption_length_m"][self.site]
        return self.absorption_scale * np.interp(wavelength, table["wavelength_nm"], lengths)

    def scattering_length_m(self, wavelength: Array) -> Array:
        """Kopelevich's model, with 0.0075 ppm each of small and large particles."""
        x = 550.0 / wavelength
        return self.scattering_scale / (0.0017 * x**4.3 + 0.01005 * x**1.7 + 0.00234 * x**0.3)


def phase_index(wavelength: Array) -> Array:
    x = 1.0 / wavelength
    return 1.3201 + 1.4e-5 * _PRESSURE_ATM + 16.2566 * x - 4383.0 * x**2 + 1.1455e6 * x**3


def group_index(wavelength: Array) -> Array:
    x = 1.0 / wavelength
    index = phase_index(wavelength)
    log_slope = -16.2566 * x + 2 * 4383.0 * x**2 - 3 * 1.1455e6 * x**3
    return index / (1.0 + log_slope / index)


def cherenkov_photons_per_m_nm(wavelength: Array) -> Array:
    """The Frank-Tamm formula."""
    return 2e9 * np.pi * _FINE_STRUCTURE * (1 - phase_index(wavelength) ** -2) / wavelength**2
