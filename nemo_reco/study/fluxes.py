"""Neutrino fluxes, per GeV m² s sr and for one type of neutrino."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from nemo_reco._support.arrays import Array
from nemo_reco._support.errors import InputError, suggest
from nemo_reco.io.flux_table import read_flux_table

Spectrum = Callable[[Array, Array], ArrayLike] | str | os.PathLike[str] | Array
Flux = Spectrum | Mapping[int, Spectrum]
FluxOfType = Callable[[Array, Array, Array], Array]
"""Of energy, cosine of the zenith and PDG type."""

_CM2_PER_M2 = 1e4
_CONVENTIONAL = {
    # A, g, e₁, B, e₂, c, knee, d
    12: (0.0995, 2.576, 0.247, 0.00139, 150.0, 0.0921, 1.80e5, 0.892),
    14: (0.0202, 2.624, 12.4, 0.238, 463.0, 0.112, 2.34e5, 0.872),
}
_RATIO_DECADES, _NU_OVER_ANTI = [2, 3, 4, 5], [1.40, 1.61, 1.73, 1.75]
"""For muon neutrinos. Electron neutrinos are given the same."""


def conventional(energy_gev: Array, cos_zenith: Array, pdg_type: Array) -> Array:
    """From pions and kaons, without oscillations. A fit, good to 4% rms from 30 GeV to 10 PeV, to
    Honda et al., "Calculation of atmospheric neutrino flux using the interaction model calibrated
    with atmospheric muon data", with the knee of Gaisser's H3a, as nuflux has them."""
    total = np.zeros(len(energy_gev))
    for flavour, (a, g, e1, b, e2, c, knee, d) in _CONVENTIONAL.items():
        slant = energy_gev * np.sqrt((cos_zenith**2 + c**2) / (1 + c**2))
        decays = 1 / (1 + slant / e1) + b / (1 + slant / e2)
        total += (
            (abs(pdg_type) == flavour) * a * energy_gev**-g * decays * (1 + energy_gev / knee) ** -d
        )
    ratio = np.interp(np.log10(energy_gev), _RATIO_DECADES, _NU_OVER_ANTI)
    return np.asarray(_CM2_PER_M2 * total * np.where(pdg_type > 0, ratio, 1) / (1 + ratio))


def prompt(energy_gev: Array, cos_zenith: Array, pdg_type: Array) -> Array:
    """From charm. A fit, good to 5% from 1 TeV to 30 PeV, to Enberg, Reno and Sarcevic, "Prompt
    neutrino fluxes from atmospheric charm", with the same knee."""
    both = 2.14e-6 * energy_gev**-2.463 * (1 + energy_gev / 9.62e4) ** -0.97
    return np.asarray(_CM2_PER_M2 * both / 2 * np.isin(abs(pdg_type), list(_CONVENTIONAL)))


def atmospheric(energy_gev: Array, cos_zenith: Array, pdg_type: Array) -> Array:
    return conventional(energy_gev, cos_zenith, pdg_type) + prompt(energy_gev, cos_zenith, pdg_type)


def astrophysical(energy_gev: Array, cos_zenith: Array, pdg_type: Array) -> Array:
    """IceCube, "Improved characterization of the astrophysical muon-neutrino flux with 9.5 years
    of IceCube data"; the same for every flavour."""
    return np.asarray(_CM2_PER_M2 * 1.44e-18 / 2 * (energy_gev / 1e5) ** -2.37)


STANDARD_FLUXES: dict[str, FluxOfType] = {
    flux.__name__: flux for flux in (atmospheric, conventional, prompt, astrophysical)
}


def flux_of_type(flux: Flux) -> FluxOfType:
    """From any of the forms that `event_rates` takes."""
    if isinstance(flux, Mapping):
        parts = {pdg_type: _spectrum(part) for pdg_type, part in flux.items()}
        return lambda energy, cosine, types: sum(
            ((types == own) * part(energy, cosine) for own, part in parts.items()),
            np.zeros(len(energy)),
        )
    if isinstance(flux, str) and flux.strip().lower() in STANDARD_FLUXES:
        return STANDARD_FLUXES[flux.strip().lower()]
    both = _spectrum(flux)
    return lambda energy, cosine, types: both(energy, cosine) * np.where(types == 0, 1.0, 0.5)


def _spectrum(given: Spectrum) -> Callable[[Array, Array], Array]:
    if callable(given):
        return lambda energy, cosine: np.asarray(given(energy, cosine), float)
    if isinstance(given, str | os.PathLike):
        if not Path(given).exists():
            cause = f"'{given}' is neither a file nor the name of a flux"
            raise InputError(cause, suggest(str(given), list(STANDARD_FLUXES)))
        return _interpolated(read_flux_table(Path(given)), given)
    return _interpolated(np.asarray(given, float), "the flux table")


def _interpolated(rows: Array, name: object) -> Callable[[Array, Array], Array]:
    """As a power law between energies, and zero beyond them; linearly in the cosine."""
    if rows.ndim != 2 or rows.shape[1] not in (2, 3) or len(rows) < 2:
        cure = "Give two rows or more of energy and flux, or of energy, cos_zenith and flux."
        raise InputError(f"{name} has the shape {rows.shape}", cure)
    energy, flux = rows[:, 0], rows[:, -1]
    cosine = rows[:, 1] if rows.shape[1] == 3 else np.zeros(len(rows))
    if not (
        np.isfinite(rows).all() and energy.min() > 0 and flux.min() >= 0 and abs(cosine).max() <= 1
    ):
        cure = "Energies must be positive, fluxes not negative, and cosines within ±1."
        raise InputError(f"{name} has a value that is blank or impossible", cure)
    if len(np.unique(np.column_stack([energy, cosine]), axis=0)) < len(rows):
        raise InputError(f"{name} has two rows for one energy and zenith", "Remove one.")
    order, bands = np.argsort(energy), np.unique(cosine)
    energy, cosine, log_flux = energy[order], cosine[order], np.log(np.maximum(flux[order], 1e-300))

    def at(wanted_gev: Array, wanted_cosine: Array) -> Array:
        total = np.zeros(len(wanted_gev))
        for band in bands:
            own = cosine == band
            logs = np.interp(
                np.log(wanted_gev), np.log(energy[own]), log_flux[own], -np.inf, -np.inf
            )
            total += np.exp(logs) * np.interp(wanted_cosine, bands, bands == band)
        return total

    return at
