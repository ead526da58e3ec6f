"""The arrival time of direct Cherenkov light from a straight track.

t = t₀ + (l + κ·d)/c, with l and d the PMT's distance along and across the track and
κ = (n_g − cos θ_C)/sin θ_C. This is the formula of De Rosa and Petukhov, "A Kalman Filter approach
for track reconstruction in a neutrino telescope", with light travelling at its group velocity.
"""

import math
from typing import TypeVar

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.errors import InputError
from nemo_reco._support.options import Options, option
from nemo_reco.kernels.jit import inline

C_M_PER_NS = 0.299792458
NS_PER_M = 1.0 / C_M_PER_NS

Number = TypeVar("Number", float, Array)


class Medium(Options):
    """Refractive indices near 460 nm. The defaults are KM3NeT's values for sea water."""

    phase_index: float = option(1.3499, "sets the Cherenkov angle", low=1.01, high=2.0)
    group_index: float = option(1.3797, "sets the speed of light", low=1.01, high=2.0)

    def _check(self) -> None:
        if self.group_index < self.phase_index:
            raise InputError("group_index is below phase_index", "Are the two swapped?")

    @property
    def cos_angle(self) -> float:
        return 1.0 / self.phase_index

    @property
    def sin_angle(self) -> float:
        return math.sqrt(1.0 - self.cos_angle**2)

    @property
    def cot_angle(self) -> float:
        return self.cos_angle / self.sin_angle

    @property
    def kappa(self) -> float:
        return (self.group_index - self.cos_angle) / self.sin_angle


SEA_WATER = Medium()


@inline
def arrival_time(along_m: Number, across_m: Number, kappa: float) -> Number:
    """Nanoseconds from the muon's passing its reference point to the light's reaching the PMT."""
    return (along_m + kappa * across_m) * NS_PER_M


@inline
def emission_point(along_m: Number, across_m: Number, cot_angle: float) -> Number:
    """Where along the track the direct light that reaches a PMT leaves it: l − d/tan θ_C."""
    return along_m - across_m * cot_angle


def track_coordinates(
    pmt_position: Array, position: Array, direction: Array
) -> tuple[Array, Array]:
    """Distances along and across the track, in metres. Arguments broadcast, with xyz last."""
    offset = pmt_position - position
    along = np.sum(offset * direction, axis=-1)
    return along, np.linalg.norm(offset - along[..., None] * direction, axis=-1)


def expected_time(
    pmt_position: Array, position: Array, direction: Array, time: Array | float, medium: Medium
) -> Array:
    """When direct light reaches each PMT from a muon that passes `position` at `time`."""
    along, across = track_coordinates(pmt_position, position, direction)
    return np.asarray(time + arrival_time(along, across, medium.kappa))
