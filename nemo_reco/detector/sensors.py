"""The two kinds of PMT, as described in data/sensors.toml."""

from dataclasses import dataclass

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.resources import bundled_table


@dataclass(frozen=True, eq=False)
class Sensor:
    area_m2: float
    wavelength_nm: list[float]
    efficiency: list[float]
    incidence_cosine: list[float]
    acceptance: list[float]
    transit_time_spread_ns: float
    gain_spread: float
    threshold_pe: float
    integration_ns: float
    """Photons within this time make one hit; 0 for a PMT that measures time over threshold."""
    singles_rate_hz: float
    coincidence_rates_hz: list[float]
    """Genuine ⁴⁰K coincidences per module: two-fold, three-fold, and so on."""
    coincidence_window_ns: float
    large_hit_pe: float
    """A hit above this charge counts for the trigger as a coincidence does."""

    @classmethod
    def named(cls, name: str) -> "Sensor":
        return cls(**bundled_table("sensors")[name])

    def efficiency_at(self, wavelength_nm: Array) -> Array:
        return np.interp(wavelength_nm, self.wavelength_nm, self.efficiency)

    def acceptance_at(self, cosine: Array) -> Array:
        return np.interp(cosine, self.incidence_cosine, self.acceptance)
