"""Emitters: what gives light, whichever particle it came from."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.kernels.jit import inline
from nemo_reco.kernels.lanes import Lanes, maximum, sqrt

STEP_M = 5.0
"""A path is straight, and equally bright, for so long."""
TRACK_M_PER_GEV = 4.7319
"""The charged track length in an electromagnetic shower (Jpp)."""
NORMAL_QUANTILES = np.vectorize(NormalDist().inv_cdf)((np.arange(1000) + 0.5) / 1000)


class Emitter(NamedTuple):
    """Light that starts along one axis, at the speed of light: from lines, and from showers.

    A muon has both. A shower by itself has one step, no length and no lines.
    """

    position: Array
    """At the start of each step of `STEP_M`; shape (steps, 3). The last step goes on for ever."""
    direction: Array
    time: float
    """At the first position."""
    length_m: float
    line_brightness: Array
    """In each step, of each row of the line table, in bare muons; shape (steps, 3)."""
    shower_distance_m: Array
    """Where along the axis each electromagnetic shower starts."""
    shower_energy_gev: Array
    showers_have_length: bool = True
    """If not, they are points: the slices of one larger shower."""


@inline
def gamma_quantile(shape: float, normal: Lanes) -> Lanes:
    """For the depth in a shower, from that of the normal law (Wilson and Hilferty,
    "The distribution of chi-square")."""
    root = maximum(1.0 - 1.0 / (9.0 * shape) + normal / (3.0 * sqrt(shape)), 0.0)
    return shape * root * root * root
