"""The showers at a neutrino's vertex, electromagnetic or hadronic, as emitters."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from nemo_reco._support.arrays import Array
from nemo_reco.simulation.emitters import Emitter
from nemo_reco.telescope.shower_size import (
    electromagnetic_profile,
    hadronic_profile,
    hadronic_yield,
)

_SLICES = 10
"""Of equal light, each at a random depth within its share of the profile."""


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
        shape, scale_m = hadronic_profile(shower.energy_gev)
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
