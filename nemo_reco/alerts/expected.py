"""What simulations say of an event: how often the atmosphere makes its like, how often the cosmos
does, and how far its neutrino may point from its muon."""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy.ndimage import minimum_filter1d

from nemo_reco._support.arrays import Array, vectors
from nemo_reco._support.errors import InputError
from nemo_reco.alerts.selection import is_eligible
from nemo_reco.alerts.sky_posterior import Blur
from nemo_reco.analysis.coverage import FROM_BELOW, bands_of, channels_of
from nemo_reco.analysis.exposure import Exposure
from nemo_reco.analysis.fluxes import CM2_PER_M2, atmospheric
from nemo_reco.analysis.instrument_response import FEWEST_EVENTS, Observed
from nemo_reco.analysis.sample import Sample
from nemo_reco.analysis.sensitivity import time_shares, unseen_rate_hz
from nemo_reco.reconstruction.columns.selections import MIN_TRACK_SCORE
from nemo_reco.tables.generation import NEUTRINOS
from nemo_reco.telescope.coordinates import angle_between

_ENERGIES_GEV = np.logspace(0, 10, 201)
_STEPS_BELOW = 4
_SINES = np.linspace(-1, 1, 21)
"""The edges of the bands of declination."""
_COSINES = np.linspace(-1, 0, 7)
"""The edges of the bands of zenith. Only tracks from below are rated."""
_NEEDED_GEV = np.clip(100, _ENERGIES_GEV / 10, _ENERGIES_GEV / 3), 10 * _ENERGIES_GEV
"""The range of the neutrinos that make some nine tenths of the tracks above each energy."""
_NEIGHBOURS = 400
"""At most so many simulated events of like energy give the angle from muon to neutrino."""
_WIDTH_DECADES = 0.15
"""Of the Gaussian in energy over which ``p_astro_at_energy`` is averaged."""
_EVENTS_FOR_ZENITHS = 100
"""So many tell the background's zeniths as well as the flux alone does."""
_TINY = 1e-150


def cosmic_flux(energy_gev: Array, cos_zenith: Array, pdg_type: Array) -> Array:
    """That by which alerts are rated: IceCube, "IceCat-1: the IceCube event catalog of alert
    tracks"."""
    return np.asarray(CM2_PER_M2 * 1.01e-18 / 2 * (energy_gev / 1e5) ** -2.19)


class Expected:
    """Its tables are by declination, or by zenith, and by reconstructed energy."""

    def __init__(self, sample: Sample, latitude_deg: float) -> None:
        if sample.exposure is None or sample.primary != NEUTRINOS:
            cure = "Give the results of simulated neutrinos, and perhaps of atmospheric muons."
            raise InputError("the expected events give no rates of neutrinos", cure)
        rows = _is_rated(sample.tracks)
        neutrinos = sample.observed(rows)
        signal_hz, background_hz = map(neutrinos.exposure.rates_hz, (cosmic_flux, atmospheric))
        if not background_hz.any():
            cure = "Simulate more muon neutrinos, and fit them with the whole detector known."
            raise InputError("no expected atmospheric neutrino passes the selection", cure)
        directions = (vectors(sample.truth, name)[rows] for name in ("dir", "neutrino_dir"))
        has_muon = np.isfinite(sample.truth["dir_x"][rows])
        columns = neutrinos.estimate_gev, angle_between(*directions), signal_hz
        self._deflections = [column[has_muon] for column in columns]

        of_muons, self._about_muons = _muon_background(sample.background)
        background, variance = _binned(neutrinos, background_hz) + of_muons
        signal = _binned(neutrinos, signal_hz)[0]
        worth = _at_least(background.sum(0)) ** 2 / (_at_least(variance.sum(0)) + _TINY)
        # A heavy event just below an energy tells of others that the sample has missed.
        worth = minimum_filter1d(worth, _STEPS_BELOW + 1, origin=_STEPS_BELOW // 2)
        has_fainter = np.cumsum(background.sum(0)) > 0  # or else a cut may have removed them
        self._is_thrown = _is_thrown(sample.exposure) & has_fainter
        self._is_supported = self._is_thrown & (worth > FEWEST_EVENTS)

        shares = _declination_shares(latitude_deg)
        self._seen = np.flatnonzero(shares.any(axis=1))
        self._signal, self._background = shares @ signal, shares @ background
        cosmic = _at_least(signal) + 0.01 * _at_least(signal).mean(axis=0)  # no zenith has none
        steady = _steadied(_at_least(background), cosmic, worth)
        purity = shares @ cosmic / (shares @ (cosmic + steady) + _TINY)
        self._p_astro = np.maximum.accumulate(self._is_supported * purity, axis=1)
        steps, known = np.arange(len(_ENERGIES_GEV)), np.flatnonzero(self._is_supported)
        # The background counts where it is not supported too. What is too bright to be rated might
        # outdo any event.
        levels = [np.interp(steps, [0, *known], [0, *row[known]], right=1) for row in self._p_astro]
        rising = np.argsort(levels, axis=None)
        passing_hz = np.append(_at_least(self._background.ravel()[rising]), 0)
        far_hz = passing_hz[np.searchsorted(np.ravel(levels)[rising], self._p_astro)]
        # Much of the background is rare, faint neutrinos that look bright. So a small sample finds
        # too little of it more often than too much, and `far` gets two standard deviations more.
        far_hz *= 1 + 2 / np.sqrt(worth.clip(FEWEST_EVENTS))
        self._far_hz = np.minimum.accumulate(np.where(self._is_supported, far_hz, np.inf), axis=1)

    def rating(self, energy_gev: float, dec: float, cos_zenith: float) -> dict[str, Any]:
        """The fields of a notice, with sentences on them under ``remarks``."""
        if cos_zenith > 0:
            return {"remarks": [_FROM_ABOVE]}
        step = int(_steps(energy_gev))
        lack = _TOO_FEW if self._is_thrown[step] else _NOT_THROWN
        if not self._is_supported[: step + 1].any():
            return {"remarks": [f"It is not rated: {lack}."]}
        supported = np.flatnonzero(self._is_supported[: step + 1])[-1]
        # Precession may carry an event just beyond the sky that the site can see.
        band = np.searchsorted(_SINES[1:-1], np.sin(dec)).clip(*self._seen[[0, -1]])
        p_astro, is_bound = self._p_astro[band, step], bool(supported < step)
        distance = np.log10(_ENERGIES_GEV / _ENERGIES_GEV[supported])
        near = np.exp(-0.5 * (distance / _WIDTH_DECADES) ** 2)
        signal, background = self._signal[band] @ near, self._background[band] @ near
        bound = f"p_astro is a lower bound and far an upper one: {lack}."
        return {
            "p_astro": float(p_astro),
            "p_astro_at_energy": float(min(signal / (signal + background + _TINY), p_astro)),
            "far": float(self._far_hz[band, step]),
            "is_bound": is_bound,
            "remarks": [*[bound] * is_bound, self._about_muons],
        }

    def deflection(self, energy_gev: float) -> Blur | None:
        """Between the muon and a cosmic neutrino, among simulated events of like energy."""
        estimate_gev, angles, weights = self._deflections
        if not energy_gev > 0:
            return None
        distance = abs(np.log10(estimate_gev / energy_gev))
        # Fainter events deflect more, and so may stand for a brighter one; but not the reverse.
        if np.sum(estimate_gev < 3 * energy_gev) < FEWEST_EVENTS:
            return None
        count = min(max(len(angles) // 10, FEWEST_EVENTS), _NEIGHBOURS)
        nearest = np.argsort(distance)[:count]
        return Blur.of_angles(angles[nearest], weights[nearest])


_FROM_ABOVE = "It is not rated: it comes from above, where too few muons can be simulated."
_TOO_FEW = "the simulation has too few events like it"
_NOT_THROWN = "the simulation lacks muon neutrinos of such energies, from all directions below"


def _steadied(background: Array, signal: Array, worth: Array) -> Array:
    """The background by zenith. A few heavy events say little of how it divides, and the luckiest
    declination would get most alerts. So a small sample leans on the signal's division, times the
    atmospheric flux."""
    gev, cosine = np.meshgrid(_ENERGIES_GEV.clip(10), (_COSINES[1:] + _COSINES[:-1]) / 2)
    flux = atmospheric(gev.ravel(), cosine.ravel(), np.full(gev.size, 14)).reshape(gev.shape)
    shape = signal * flux / ((signal * flux).sum(axis=0) + _TINY)
    trust = worth / (worth + _EVENTS_FOR_ZENITHS)
    return np.asarray(trust * background + (1 - trust) * shape * background.sum(axis=0))


def _muon_background(muons: Sample | None) -> tuple[Array, str]:
    """As `_binned`; and a sentence on it."""
    if muons is None or muons.exposure is None:
        nothing = np.zeros((2, len(_COSINES) - 1, len(_ENERGIES_GEV)))
        return nothing, "The background is that of atmospheric neutrinos; no muons were simulated."
    passing = muons.observed(_is_rated(muons.tracks))
    remark = f"The background has {len(passing.estimate_gev):,} simulated atmospheric muons."
    if not len(passing.estimate_gev):
        bound_hz = unseen_rate_hz(muons.exposure.weight)
        remark = f"No simulated atmospheric muon passes: they add under {bound_hz:.2g} Hz (90%)."
    return _binned(passing, passing.exposure.weight), remark


def _is_thrown(exposure: Exposure) -> Array:
    """For each energy, whether all the neutrinos that make such tracks were simulated."""
    channels = channels_of(thrown for thrown in exposure.generations if not thrown.is_contained)
    is_covered, (lowest, highest) = np.ones(len(_ENERGIES_GEV), bool), _NEEDED_GEV
    for sign in (1, -1):
        for _, ranges in bands_of(channels.get(("νμ CC", sign), []), FROM_BELOW):
            within = [(low <= 1.001 * lowest) & (highest <= 1.001 * high) for low, high in ranges]
            is_covered &= np.any(within, axis=0)
    return is_covered


def _declination_shares(latitude_deg: float) -> Array:
    """How the events of each band of zenith divide among the declinations. The spherical triangle
    is that of a source's day, with the two angles exchanged."""
    latitude, shares = np.radians(latitude_deg), []
    for band in pairwise(_COSINES):
        altitudes = np.arcsin(np.linspace(*band, 25).clip(-1 + 1e-9, -1e-9))
        shares.append(np.mean([time_shares(latitude, h, _SINES) for h in altitudes], axis=0))
    return np.transpose(shares)


def _is_rated(tracks: Array) -> Array:
    is_rising_track = (tracks["dir_z"] > 0) & ~(tracks["track_score"] <= MIN_TRACK_SCORE)
    return np.asarray(is_eligible(tracks) & (tracks["energy"] > 0) & is_rising_track)


def _steps(energy_gev: Array | float) -> Array:
    return np.asarray(np.searchsorted(_ENERGIES_GEV[1:], energy_gev))


def _binned(observed: Observed, rates_hz: Array) -> Array:
    """The rate and its variance, by band of zenith and step of energy."""
    table = np.zeros((2, len(_COSINES) - 1, len(_ENERGIES_GEV)))
    cell = (
        np.searchsorted(_COSINES[1:-1], observed.fitted_cos_zenith),
        _steps(observed.estimate_gev),
    )
    np.add.at(table[0], cell, rates_hz)
    np.add.at(table[1], cell, rates_hz**2)
    return table


def _at_least(table: Array) -> Array:
    return np.cumsum(table[..., ::-1], axis=-1)[..., ::-1]
