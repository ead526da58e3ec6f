"""KM3NeT's electronics report a pulse's time over threshold (ToT), from which charge follows."""

import numpy as np

from nemo_reco._support.arrays import Array

MAX_TOT_NS = 255.0
"""A longer pulse goes on as a new hit."""

# Jpp's laboratory table of how late a pulse of a given length crosses the threshold.
_SLEW_TOT_NS = (0, 5, 10, 15, 20, 26, 30, 40, 50, 75, 100, 150, 200, 255)
_SLEW_NS = (
    8.01,
    5.74,
    3.89,
    2.39,
    1.19,
    0.07,
    -0.59,
    -2.11,
    -3.19,
    -5.1,
    -6.45,
    -8.2,
    -9.02,
    -9.04,
)

_ONE_PHOTOELECTRON_TOT_NS = 26.0
_TOT_NS_PER_PHOTOELECTRON = 7.0


def slewing_ns(tot_ns: Array) -> Array:
    """What to subtract from a threshold-crossing time."""
    return np.interp(tot_ns, _SLEW_TOT_NS, _SLEW_NS)


def charge_from_tot(tot_ns: Array) -> Array:
    """Photoelectrons: proportional to ToT up to one, then 7 ns each, with no allowance for
    saturation. The simulator's hits pass through this too, so only its order matters to the fit."""
    tot = np.asarray(tot_ns, np.float32)
    above_one = 1 + (tot - _ONE_PHOTOELECTRON_TOT_NS) / _TOT_NS_PER_PHOTOELECTRON
    return np.where(tot > _ONE_PHOTOELECTRON_TOT_NS, above_one, tot / _ONE_PHOTOELECTRON_TOT_NS)
