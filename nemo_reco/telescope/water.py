"""The optical properties of water, by wavelength in nanometres."""

import math

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.options import Numbers, documented, option, series
from nemo_reco.telescope.cherenkov import SEA_WATER, Medium
from nemo_reco.telescope.part import PRESETS, Part, Values, curves

_RADIATION_LENGTH_M = 0.36
SCATTERING_GEV2_PER_M = (
    0.0136 * (1 + 0.038 * math.log(100 / _RADIATION_LENGTH_M))
) ** 2 / _RADIATION_LENGTH_M
"""Over E², the variance that a muon's projected angle gains in a metre. This is Highland's formula,
whose logarithm does not add up over steps and is taken at 100 m."""
BLUE_NM = 450.0
"""Where a single length holds."""
_TIMING_NM = 460.0
_ATMOSPHERES_PER_M = 0.1
_FINE_STRUCTURE = 1 / 137.036


@documented
class Water(Part):
    """The water around a telescope, as in the ``[water]`` of its file.

    What is not given comes from `like`. A table is linear between its nodes, and constant beyond.
    A single length scales the table of `like`, at 450 nm or at a single given wavelength.

    Examples
    --------
    >>> import nemo_reco
    >>> water = nemo_reco.Water(like="antares", absorption_length_m=20)
    >>> float(water.absorption_at(450).round())
    20.0
    """

    _SECTION = "water"
    _TABLE = "water"

    like: str = option(
        "capo-passero", "the source of what is not given", choices=("capo-passero", *PRESETS)
    )
    wavelength_nm: Numbers = series("of the lengths", low=200, high=1000)
    absorption_length_m: Numbers = series("over which light falls to 1/e", low=0.01, high=1000)
    scattering_length_m: Numbers = series("between scatterings at any angle", low=0.1, high=1e9)
    mean_cosine: float = option(None, "of the angle of one scattering", low=0, high=0.99)
    salinity_ppt: float = option(None, "grams of salt in a kilogram", low=0, high=50)
    temperature_c: float = option(None, "in degrees Celsius", low=-3, high=40)
    depth_m: float = option(
        None, "for the pressure; by default that of the detector's middle", low=0, high=11_000
    )

    def absorption_at(self, wavelength_nm: Array | float) -> Array:
        """The length in metres."""
        return np.asarray(np.interp(wavelength_nm, self.wavelength_nm, self.absorption_length_m))

    def scattering_at(self, wavelength_nm: Array | float) -> Array:
        """The length in metres."""
        return np.asarray(np.interp(wavelength_nm, self.wavelength_nm, self.scattering_length_m))

    def phase_index_at(self, wavelength_nm: Array | float) -> Array:
        """The refractive index, which sets the Cherenkov angle."""
        return np.asarray(self._index()(1 / wavelength_nm))

    def group_index_at(self, wavelength_nm: Array | float) -> Array:
        """The index that sets the speed of light."""
        index, x = self.phase_index_at(wavelength_nm), 1 / wavelength_nm
        return np.asarray(index / (1 - x * self._index().deriv()(x) / index))

    def _index(self) -> np.polynomial.Polynomial:
        """In 1/λ. Quan and Fry, "Empirical equation for the index of refraction of seawater", with
        the term for the pressure that Prometheus has."""
        salt, heat = self.salinity_ppt, self.temperature_c
        constant = 1.31405 + (1.779e-4 - 1.05e-6 * heat + 1.6e-8 * heat**2) * salt
        constant += -2.02e-6 * heat**2 + 1.45e-5 * _ATMOSPHERES_PER_M * self.depth_m
        linear = 15.868 + 0.01155 * salt - 0.00423 * heat
        return np.polynomial.Polynomial([constant, linear, -4382.0, 1.1455e6])

    def _curves(self, stated: Values, known: Values) -> Values:
        lengths = ["absorption_length_m", "scattering_length_m"]
        return curves(stated, known, "wavelength_nm", lengths, BLUE_NM)


def medium_of(water: Water | None) -> Medium:
    """The indices for the arrival times: KM3NeT's, changed as this water differs from theirs."""
    if water is None:
        return SEA_WATER
    phase, group = (
        float(index_at(water, _TIMING_NM) - index_at(Water(), _TIMING_NM))
        for index_at in (Water.phase_index_at, Water.group_index_at)
    )
    return Medium(
        phase_index=round(SEA_WATER.phase_index + phase, 4),
        group_index=round(SEA_WATER.group_index + group, 4),
    )


def cherenkov_photons_per_m_nm(water: Water, wavelength_nm: Array) -> Array:
    """The Frank-Tamm formula."""
    squared_sine = 1 - water.phase_index_at(wavelength_nm) ** -2
    return 2e9 * np.pi * _FINE_STRUCTURE * squared_sine / wavelength_nm**2
