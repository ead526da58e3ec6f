"""Whether a PMT is lit, given the photoelectrons μ that it expects from the muon.

A muon's light comes in bursts, so the count is negative binomial with shape 2, and is zero with
probability (1 + μ/2)⁻². Noise lights a PMT too: it is dark if it has neither.
"""

import math

from nemo_reco._support.jit import inline
from nemo_reco.cherenkov import Number
from nemo_reco.response.classes import WINDOW_NS

MOST_ODDS = 40.0
"""In fits the odds are capped, so that a dead PMT beside the track cannot veto it."""


@inline
def odds_of_light(photoelectrons: Number) -> Number:
    """The probability of seeing the muon, over that of not seeing it: (1 + μ/2)² − 1."""
    return photoelectrons * (1.0 + 0.25 * photoelectrons)


@inline
def capped_odds(photoelectrons: float) -> float:
    return min(odds_of_light(photoelectrons), MOST_ODDS)


@inline
def no_noise_probability(noise_per_ns: float) -> float:
    return math.exp(-noise_per_ns * WINDOW_NS)


@inline
def light_score(
    photoelectrons: Number, pmts: Number, lit: Number, no_noise: float
) -> tuple[Number, Number]:
    """If `lit` of `pmts` like PMTs have a hit: the derivative of the binomial log-likelihood by
    ln μ, and its Fisher information."""
    dark = no_noise / (1.0 + odds_of_light(photoelectrons))
    slope = photoelectrons / (1.0 + 0.5 * photoelectrons) / (1.0 - dark + 1e-12)
    return slope * (lit - pmts * (1.0 - dark)), slope * slope * pmts * dark * (1.0 - dark)
