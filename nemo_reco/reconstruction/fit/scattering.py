"""How much a muon of a given brightness scatters, for the fits that follow its kinks."""

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.settings.reconstruction import Scattering
from nemo_reco.telescope.water import SCATTERING_GEV2_PER_M

_GEV_PER_BRIGHTNESS = 700.0  # of the light beyond the next, which comes from radiative losses
_BRIGHTNESS_WITHOUT_RADIATION = 2.0


def angle_variance_per_m(brightness: Array, settings: Scattering) -> Array:
    """Of the projected angle. Below a TeV light hardly tells the energy, so a setting does."""
    energy_gev = _GEV_PER_BRIGHTNESS * (brightness - _BRIGHTNESS_WITHOUT_RADIATION)
    return SCATTERING_GEV2_PER_M / np.maximum(energy_gev, settings.lowest_energy_gev) ** 2
