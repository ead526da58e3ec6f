"""Neutrino fluxes, per GeV m² s sr and for one type of neutrino."""

import os
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from nemo_reco._support.arrays import Array
from nemo_reco._support.errors import InputError, InputWarning, suggest
from nemo_reco._support.units import as_numbers
from nemo_reco.io.flux_table import read_flux_table

Spectrum = Callable[[Array, Array], ArrayLike] | str | os.PathLike[str] | Array | Literal[0]
Flux = Spectrum | Mapping[int, Spectrum]
FluxOfType = Callable[[Array, Array, Array], Array]
"""Of energy, cosine of the zenith and PDG type."""

_UNIT = "GeV-1 m-2 s-1 sr-1"
CM2_PER_M2, YEAR_S = 1e4, 3.15576e7
_CONVENTIONAL = {
    # g, e₀, knee, d; and A, ε, c of three kinds of parent, which decay less often above ε/cos θ
    12: (
        (2.635, 0.2229, 2.206e5, 0.8467),
        (0.03478, 1.135, 0.067),
        (4.913e-6, 1204, 0.0021),
        (1.204e-4, 309.3, 0.199),
    ),
    14: (
        (2.668, 0.1724, 3.018e5, 0.8554),
        (0.03576, 1.621, 0.086),
        (0.01464, 37.78, 0.107),
        (0.004952, 596.9, 0.114),
    ),
}
_NU_OVER_ANTI = {12: [1.24, 1.33, 1.27, 1.28, 1.41], 14: [1.04, 1.19, 1.35, 1.57, 1.80]}
"""At each decade from 1 GeV."""
_CONVENTIONAL_FROM_GEV = 3.0
"""Below it the flux depends on the site's magnetic field, and on the Sun."""


def conventional(energy_gev: Array, cos_zenith: Array, pdg_type: Array) -> Array:
    """From pions, kaons and muons, without oscillations. Up to 10 TeV it is a fit, good to 2% rms
    for νμ and 5% for νe, to Honda et al., "Atmospheric neutrino flux calculation using the
    NRLMSISE-00 atmospheric model" (Fréjus, solar minimum). Up to 10 PeV it then has the shape of
    their flux of 2006 with the knee of Gaisser's H3a, as nuflux has it."""
    if np.any(energy_gev < _CONVENTIONAL_FROM_GEV):
        message = "the conventional flux is extrapolated under 3 GeV, where it depends on the site."
        warnings.warn(message, InputWarning, stacklevel=2)
    total = np.zeros(len(energy_gev))
    for flavour, ((g, e0, knee, d), *parents) in _CONVENTIONAL.items():
        is_flavour = abs(pdg_type) == flavour
        gev, cosine = energy_gev[is_flavour], cos_zenith[is_flavour]
        decays = sum(a / (1 + gev * np.hypot(cosine, c) / e) for a, e, c in parents)
        ratio = np.interp(np.log10(gev), range(5), _NU_OVER_ANTI[flavour])
        share = np.where(pdg_type[is_flavour] > 0, ratio, 1) / (1 + ratio)
        total[is_flavour] = share * decays * (gev + e0) ** -g * (1 + gev / knee) ** -d
    return CM2_PER_M2 * total


def prompt(energy_gev: Array, cos_zenith: Array, pdg_type: Array) -> Array:
    """From charm. A fit, good to 5% from 1 TeV to 30 PeV, to Enberg, Reno and Sarcevic, "Prompt
    neutrino fluxes from atmospheric charm", with the same knee."""
    both = 2.14e-6 * energy_gev**-2.463 * (1 + energy_gev / 9.62e4) ** -0.97
    return np.asarray(CM2_PER_M2 * both / 2 * np.isin(abs(pdg_type), list(_CONVENTIONAL)))


def atmospheric(energy_gev: Array, cos_zenith: Array, pdg_type: Array) -> Array:
    return conventional(energy_gev, cos_zenith, pdg_type) + prompt(energy_gev, cos_zenith, pdg_type)


def astrophysical(energy_gev: Array, cos_zenith: Array, pdg_type: Array) -> Array:
    """IceCube, "Improved characterization of the astrophysical muon-neutrino flux with 9.5 years
    of IceCube data"; the same for every flavour."""
    return np.asarray(CM2_PER_M2 * 1.44e-18 / 2 * (energy_gev / 1e5) ** -2.37)


STANDARD_FLUXES: dict[str, FluxOfType] = {
    flux.__name__: flux for flux in (atmospheric, conventional, prompt, astrophysical)
}


def flux_of_type(flux: Flux) -> FluxOfType:
    """From any of the forms that `event_rates` takes."""
    if isinstance(flux, Mapping):
        return partial(_by_type, {pdg_type: _spectrum(part) for pdg_type, part in flux.items()})
    if isinstance(flux, str) and flux.strip().lower() in STANDARD_FLUXES:
        return STANDARD_FLUXES[flux.strip().lower()]
    both = _spectrum(flux)
    return lambda energy, cosine, types: both(energy, cosine) * np.where(types == 0, 1.0, 0.5)


def _by_type(
    parts: dict[int, Callable[[Array, Array], Array]], energy: Array, cosine: Array, types: Array
) -> Array:
    if lacking := np.setdiff1d(types, list(parts)).astype(int).tolist():
        cure = f"Give one for each; if there is none, say so with {{{lacking[0]}: 0}}."
        raise InputError(f"there is no flux for the PDG types {lacking} among the events", cure)
    total = np.zeros(len(energy))
    for pdg_type, part in parts.items():
        total[types == pdg_type] = part(energy[types == pdg_type], cosine[types == pdg_type])
    return total


def _spectrum(given: Spectrum) -> Callable[[Array, Array], Array]:
    if callable(given):
        return lambda energy, cosine: as_numbers(given(energy, cosine), _UNIT, "the flux")
    if isinstance(given, int | float) and given == 0:
        return lambda energy, _: np.zeros(len(energy))
    if isinstance(given, str | os.PathLike):
        if not Path(given).exists():
            cause = f"'{given}' is neither a file nor the name of a flux"
            raise InputError(cause, suggest(str(given), list(STANDARD_FLUXES)))
        return _interpolated(read_flux_table(Path(given)), given)
    return _interpolated(as_numbers(given, "", "the flux table"), "the flux table")


def _interpolated(rows: Array, name: object) -> Callable[[Array, Array], Array]:
    """As a power law between energies, and linearly in the cosine. Its cosines may be the
    centres of bins. It says nothing of what lies beyond it, unless it ends in zero there."""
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
    energy, cosine, flux = energy[order], cosine[order], flux[order]
    half_step = np.diff(bands).max() / 2 + 1e-6 if len(bands) > 1 else np.inf

    def at(wanted_gev: Array, wanted_cosine: Array) -> Array:
        total = np.zeros(len(wanted_gev))
        for band in bands:
            share, in_band = np.interp(wanted_cosine, bands, bands == band), cosine == band
            logs, is_zero = np.log(flux[in_band].clip(1e-300)), flux[in_band] == 0
            beyond = np.where(is_zero[[0, -1]], -np.inf, np.nan)
            found = np.exp(np.interp(np.log(wanted_gev), np.log(energy[in_band]), logs, *beyond))
            is_far = abs(wanted_cosine - band) > half_step
            is_far &= (wanted_cosine < bands[0]) | (wanted_cosine > bands[-1])
            found = np.where(is_zero.all(), 0, np.where(is_far, np.nan, found))
            total += np.where(share > 0, share * found, 0)
        if (is_unknown := np.isnan(total)).any():
            gev, cosines = wanted_gev[is_unknown], wanted_cosine[is_unknown]
            raise InputError(
                f"{name} does not cover {len(gev):,} of {len(total):,} events, "
                f"of {gev.min():.3g} to {gev.max():.3g} GeV "
                f"and a cos_zenith of {cosines.min():.2f} to {cosines.max():.2f}",
                "Extend it; if the flux is zero beyond, end it with rows that say 0.",
            )
        return total

    return at
