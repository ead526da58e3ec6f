"""The showers at a neutrino's vertex, electromagnetic or hadronic, as emitters."""

from typing import NamedTuple

import numpy as np

from nemo_reco.kernels.jit import compiled
from nemo_reco.kernels.vectors import Vector, set_row
from nemo_reco.simulation.emitters import NORMAL_QUANTILES, Emitter, gamma_quantile
from nemo_reco.telescope.shower_size import (
    electromagnetic_profile,
    hadronic_profile,
    hadronic_yield,
)

_SLICES = 10
"""Of equal light, each at a random depth within its share of the profile."""


class Shower(NamedTuple):
    position: Vector
    direction: Vector
    energy_gev: float
    time: float
    is_hadronic: bool


@compiled
def no_showers() -> list[Shower]:
    """An empty list whose type the compiler knows."""
    return [Shower((0.0, 0.0, 0.0), (0.0, 0.0, 0.0), 0.0, 0.0, False)][:0]


@compiled
def develop(shower: Shower, rng: np.random.Generator) -> Emitter:
    visible_gev, (shape, scale_m) = shower.energy_gev, electromagnetic_profile(shower.energy_gev)
    if shower.is_hadronic:
        share, spread = hadronic_yield(shower.energy_gev)
        visible_gev *= min(max(share * (1 + spread * rng.standard_normal()), 0.0), 1.0)
        shape, scale_m = hadronic_profile(shower.energy_gev)
    depths_m, energies_gev = np.empty(_SLICES), np.empty(_SLICES)
    for part in range(_SLICES):
        normal = NORMAL_QUANTILES[int((part + rng.random()) / _SLICES * len(NORMAL_QUANTILES))]
        depths_m[part] = scale_m * gamma_quantile(shape, normal)
        energies_gev[part] = visible_gev / _SLICES
    position, direction, no_lines = np.empty((1, 3)), np.empty((1, 3)), np.empty((1, 3))
    set_row(position, 0, shower.position)
    set_row(direction, 0, shower.direction)
    set_row(no_lines, 0, (0.0, 0.0, 0.0))
    return Emitter(position, direction, shower.time, 0.0, no_lines, depths_m, energies_gev, False)
