"""The energy of a muon where its light alone does not tell it: a faint one, or one from a vertex.

The light, the length and the hadrons at a vertex each give a factor of a posterior on a grid of
log₁₀E. Their numbers are the model's.
"""

import numpy as np

from nemo_reco._support.arrays import Array, binned_quantiles
from nemo_reco.reconstruction.columns.energy import (
    IONISATION_GEV_PER_M,
    RADIATIVE_LOSS_PER_M,
    EntryYield,
)
from nemo_reco.reconstruction.columns.frame import lit_ends_m
from nemo_reco.response.model import EnergyScale, StartingEnergy

DECADE_STEP = 0.05
DECADES = np.arange(0, 9, DECADE_STEP)
_SHORTEST_M = 10.0  # a track is taken to be at least so long
_FAINTEST_HADRONS_GEV = 1.5  # a fainter shower says nothing of the muon's energy
_LONGEST_RANGE_M = 1e4
_MOST_CHI_SQUARED = 100  # of the light, so that some energy always stays possible
_BRIGHT_OUTLIER_SHARE = 0.1  # too much light is so much rarer than too little
_OUTSHONE_RANGE_SHARE = 0.1  # of the outshone tracks, those whose length misleads too
_PROBIT_SLOPE = 0.8  # (1 + tanh(this·x))/2 is nearly the Gaussian's cumulative distribution
_CRITICAL_GEV = IONISATION_GEV_PER_M / RADIATIVE_LOSS_PER_M
_PRIOR = np.sqrt(1 + _CRITICAL_GEV / 10**DECADES)
"""Flat in ln E for muons that radiate. Slower ones, which light cannot tell apart, are commoner."""


def starting_energy(starts: Array, scale: EnergyScale, form: StartingEnergy) -> tuple[Array, Array]:
    """GeV, and half the central 68% of its log₁₀."""
    low, middle, high = _quantiles(energy_posterior(starts, scale, form))
    return 10**middle, (high - low) / 2


def faint_energy(
    tracks: Array, entry: EntryYield, entry_m: Array, scale: EnergyScale, form: StartingEnergy
) -> tuple[Array, Array, Array]:
    """The same two of muons that enter, and whether the energy is only an upper limit: that of one
    which gives no more light than the slowest do, and does not stop. It is the 84% quantile."""
    is_stopping = np.isfinite(tracks["last_m"])
    end_m = np.where(is_stopping, tracks["last_m"], tracks["last_lit_m"])
    length_m = np.maximum(end_m - entry_m, _SHORTEST_M)[:, None]
    mean = np.maximum(entry.mean, scale.log_yield[0])  # a dimmer one is no slower
    pulls = (mean[:, None] - _expected_yield(scale)) / (scale.error_factor * entry.sigma[:, None])
    posterior = np.exp(-np.minimum(pulls**2, _MOST_CHI_SQUARED) / 2) * _PRIOR
    posterior *= _of_range(tracks, length_m, 0 * length_m, form)
    low, middle, high = _quantiles(posterior / posterior.sum(axis=1, keepdims=True))
    is_limit = (entry.mean < scale.log_yield[0]) & ~is_stopping
    error = np.where(is_limit, high - low, np.hypot((high - low) / 2, scale.error_floor))
    return 10 ** np.where(is_limit, high, middle), error, is_limit


def _quantiles(shares: Array) -> list[Array]:
    edges = np.append(DECADES, DECADES[-1] + DECADE_STEP) - DECADE_STEP / 2
    return binned_quantiles(shares, edges, (0.16, 0.5, 0.84))


def _expected_yield(scale: EnergyScale) -> Array:
    beyond = np.maximum(DECADES - scale.log10_energy[-1], 0) * np.log(10)
    return np.asarray(np.interp(DECADES, scale.log10_energy, scale.log_yield) + beyond)


def energy_posterior(starts: Array, scale: EnergyScale, form: StartingEnergy) -> Array:
    """By hypothesis and `DECADES`."""
    first_m, last_m = lit_ends_m(starts)
    length_m = np.maximum(last_m - first_m, _SHORTEST_M)[:, None]
    hadrons_gev = (starts["shower_gev"] * (starts["first_m"] >= starts["vertex_m"]))[:, None]
    hiding_gev = form.outshining_gev * (length_m / 100) ** 4
    outshone = form.most_outshone * hadrons_gev / (hadrons_gev + hiding_gev)
    posterior = _of_light(starts, length_m, outshone, scale, form) * _PRIOR
    posterior *= _of_range(starts, length_m, outshone, form) * _of_hadrons(hadrons_gev, form)
    return np.asarray(posterior / posterior.sum(axis=1, keepdims=True))


def _of_light(
    starts: Array, length_m: Array, outshone: Array, scale: EnergyScale, form: StartingEnergy
) -> Array:
    at_start = np.log(starts["brightness"])[:, None] + RADIATIVE_LOSS_PER_M * length_m / 2
    at_start += np.log(form.light_factor) - scale.losses.weight @ scale.losses.mean
    pulls = (at_start - _expected_yield(scale)) / np.hypot(
        starts["light_sigma"][:, None], form.light_scatter
    )
    outliers = (form.light_outliers + outshone) * np.where(pulls < 0, 1, _BRIGHT_OUTLIER_SHARE)
    return np.asarray(np.exp(-(pulls**2) / 2) + outliers)


def _of_range(starts: Array, length_m: Array, outshone: Array, form: StartingEnergy) -> Array:
    """A muon that stops has the energy of its range, and another has more."""
    grown = np.expm1(RADIATIVE_LOSS_PER_M * length_m.clip(max=_LONGEST_RANGE_M))
    pulls = (DECADES - np.log10(_CRITICAL_GEV * grown)) / form.range_decades
    is_stopping = np.isfinite(starts["last_m"])[:, None]
    odds = np.where(is_stopping, np.exp(-(pulls**2) / 2), (1 + np.tanh(_PROBIT_SLOPE * pulls)) / 2)
    return np.asarray(
        odds + (form.range_outliers + _OUTSHONE_RANGE_SHARE * outshone) / np.maximum(-pulls, 1) ** 2
    )


def _of_hadrons(hadrons_gev: Array, form: StartingEnergy) -> Array:
    """Where the light tells little, the inelasticity's distribution says most."""
    pulls = (DECADES - np.log10(hadrons_gev.clip(1) * form.over_hadrons)) / form.hadrons_decades
    density = (1 + pulls**2 / form.hadrons_tail) ** (-(form.hadrons_tail + 1) / 2)
    return np.where(hadrons_gev > _FAINTEST_HADRONS_GEV, density, 1.0)
