"""Whether a PMT sees a source, given the photoelectrons μ that it expects from it.

A shower's light is steady, so its count is Poisson. A muon's comes in bursts: its count is negative
binomial with shape 2, and is zero with probability (1 + μ/2)⁻². Noise lights a PMT too.
"""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.kernels.jit import inline
from nemo_reco.kernels.lanes import Lanes, minimum, where
from nemo_reco.kernels.numerics import quick_exp
from nemo_reco.response.classes import WINDOW_NS
from nemo_reco.response.tables import LINE

MOST_ODDS = 40.0
"""However bright the source, a PMT may stay dark. So a dead one cannot veto a hypothesis."""


class Visibility(NamedTuple):
    odds: Lanes
    """o: the probability of seeing the source, over that of not seeing it."""
    slope: Lanes
    """Of ln(1 + o) by ln μ."""


@inline
def visibility(kind: int, expected_pe: Lanes) -> Visibility:
    if kind == LINE:
        odds = expected_pe * (1.0 + 0.25 * expected_pe)
        slope = where(odds < MOST_ODDS, expected_pe / (1.0 + 0.5 * expected_pe), 0.0)
        return Visibility(minimum(odds, MOST_ODDS), slope)
    unlit = quick_exp(-minimum(expected_pe, 30.0))
    lit = where(expected_pe < 0.01, expected_pe, 1.0 - unlit)  # which would round to nothing
    per_dark = 1.0 / (1.0 + MOST_ODDS * unlit)
    return Visibility(MOST_ODDS * lit * per_dark, MOST_ODDS * expected_pe * unlit * per_dark)


@inline
def no_noise_probability(noise_per_ns: Array | float) -> Array:
    return np.exp(-noise_per_ns * WINDOW_NS)


@inline
def light_score(seen: Visibility, pmts: Lanes, lit: Lanes, no_noise: Lanes) -> tuple[Lanes, Lanes]:
    """If `lit` of `pmts` like PMTs have a hit, whatever its time: the derivative of the binomial
    log-likelihood by ln μ, and its Fisher information."""
    dark = no_noise / (1.0 + seen.odds)
    slope = seen.slope / (1.0 - dark + 1e-7)
    return slope * (lit - pmts * (1.0 - dark)), slope * slope * pmts * dark * (1.0 - dark)
