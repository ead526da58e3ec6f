"""The energy of a muon at its vertex, from its light, its length and the hadrons beside it.

Each gives a factor of a posterior on a grid of log₁₀E. Their numbers are those that make the true
energies of our simulated neutrinos likeliest, in NEMO, ARCA and ORCA together.
"""

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.reconstruction.track.energy import IONISATION_GEV_PER_M, RADIATIVE_LOSS_PER_M
from nemo_reco.reconstruction.track.solutions import Solutions
from nemo_reco.response.model import EnergyScale

_STEP = 0.05
_DECADES = np.arange(0, 9, _STEP)
_SHORTEST_M = 10.0
_LIGHT_LOST, _LOSS_SCATTER, _LIGHT_OUTLIERS = 0.3, 0.65, 0.002
"""In ln(brightness): what the shower takes of the muon's light, and the scatter of its losses."""
_RANGE_DECADES, _RANGE_OUTLIERS = 0.15, 0.09
_MOST_OUTSHONE, _OUTSHINING_GEV = 0.3, 700.0
"""A shower of this energy may hide a track of 100 m; for a longer one it needs length⁴ more."""
_HADRONS_SHIFT, _HADRONS_DECADES, _HADRONS_TAIL = -0.3, 0.8, 8.0
"""Student's t for log₁₀ of the muon's energy over the hadrons'."""
_FAINTEST_HADRONS_GEV = 1.5


def starting_energy(best: Solutions, scale: EnergyScale) -> tuple[Array, Array]:
    """GeV, and half the central 68% of its log₁₀. Both are NaN without a vertex."""
    gev, error = np.full((2, len(best.event)), np.nan)
    own = best.take(best.has_vertex)
    length_m = np.maximum(own.last_m - own.first_m, _SHORTEST_M)[:, None]
    hadrons_gev = own.shower_gev[:, None]
    outshone = (
        _MOST_OUTSHONE * hadrons_gev / (hadrons_gev + _OUTSHINING_GEV * (length_m / 100) ** 4)
    )
    posterior = (
        _of_light(own, length_m, outshone, scale)
        * _of_range(own, length_m, outshone)
        * _of_hadrons(hadrons_gev)
    )
    low, middle, high = (_quantile(posterior, level) for level in (0.16, 0.5, 0.84))
    gev[best.has_vertex], error[best.has_vertex] = 10**middle, (high - low) / 2
    return gev, error


def _of_light(own: Solutions, length_m: Array, outshone: Array, scale: EnergyScale) -> Array:
    expected = np.interp(_DECADES, scale.log10_energy, scale.log_yield)
    expected += np.maximum(_DECADES - scale.log10_energy[-1], 0) * np.log(10)
    at_start = np.log(own.brightness.clip(1))[:, None] + RADIATIVE_LOSS_PER_M * length_m / 2
    at_start += _LIGHT_LOST - scale.losses.weight @ scale.losses.mean
    pulls = (at_start - expected) / np.hypot(own.light_sigma[:, None], _LOSS_SCATTER)
    outliers = (_LIGHT_OUTLIERS + outshone) * np.where(pulls < 0, 1, 0.1)
    return np.asarray(np.exp(-(pulls**2) / 2) + outliers)


def _of_range(own: Solutions, length_m: Array, outshone: Array) -> Array:
    """A muon that stops has the energy of its range, and another has more."""
    grown = np.expm1(RADIATIVE_LOSS_PER_M * length_m.clip(max=1e4))
    pulls = (
        _DECADES - np.log10(IONISATION_GEV_PER_M / RADIATIVE_LOSS_PER_M * grown)
    ) / _RANGE_DECADES
    odds = np.where(
        own.is_stopping[:, None], np.exp(-(pulls**2) / 2), (1 + np.tanh(0.8 * pulls)) / 2
    )
    return np.asarray(odds + _RANGE_OUTLIERS + 0.1 * outshone)


def _of_hadrons(hadrons_gev: Array) -> Array:
    """Where the light tells little, the inelasticity's distribution says most."""
    pulls = (_DECADES - np.log10(hadrons_gev.clip(1)) - _HADRONS_SHIFT) / _HADRONS_DECADES
    density = (1 + pulls**2 / _HADRONS_TAIL) ** (-(_HADRONS_TAIL + 1) / 2)
    return np.where(hadrons_gev > _FAINTEST_HADRONS_GEV, density, 1.0)


def _quantile(posterior: Array, level: float) -> Array:
    """Each bin is taken as uniform."""
    shares = posterior / posterior.sum(axis=1, keepdims=True)
    passed = np.clip((level - (shares.cumsum(axis=1) - shares)) / shares, 0, 1)
    return np.asarray(_DECADES[0] + _STEP * (passed.sum(axis=1) - 0.5))
