"""What simulations say of an event: how often the atmosphere makes its like, how often the cosmos
does, and how far its neutrino may point from its muon."""

from typing import Any

import numpy as np

from nemo_reco._support.arrays import Array, vectors
from nemo_reco._support.errors import InputError
from nemo_reco.alerts.selection import is_eligible
from nemo_reco.alerts.sky_posterior import Blur
from nemo_reco.analysis.fluxes import CM2_PER_M2, atmospheric
from nemo_reco.analysis.instrument_response import FEWEST_EVENTS, Observed
from nemo_reco.analysis.sample import Sample
from nemo_reco.analysis.sensitivity import SKY_EDGES, time_shares, unseen_rate_hz
from nemo_reco.tables.generation import NEUTRINOS
from nemo_reco.telescope.coordinates import angle_between

_ENERGIES_GEV = np.logspace(0, 10, 201)
_SINES = np.linspace(-1, 1, 21)
_NEIGHBOURS = 400
"""At most so many simulated events of like energy give the angle from muon to neutrino."""
_WIDTH_DECADES = 0.15
"""Of the Gaussian in energy over which ``p_astro_at_energy`` is averaged."""
_TINY = 1e-150


def cosmic_flux(energy_gev: Array, cos_zenith: Array, pdg_type: Array) -> Array:
    """That by which alerts are rated: IceCube, "IceCat-1: the IceCube event catalog of alert
    tracks"."""
    return np.asarray(CM2_PER_M2 * 1.01e-18 / 2 * (energy_gev / 1e5) ** -2.19)


class Expected:
    """Its tables are by declination and by reconstructed energy."""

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
        self._cos_zenith, self._about_muons = sample.exposure.span("cos_zenith"), _NO_MUONS
        directions = (vectors(sample.truth, name)[rows] for name in ("dir", "neutrino_dir"))
        has_muon = np.isfinite(sample.truth["dir_x"][rows])
        columns = neutrinos.estimate_gev, angle_between(*directions), signal_hz
        self._deflections = [column[has_muon] for column in columns]
        declinations = np.arcsin((_SINES[1:] + _SINES[:-1]) / 2)
        shares = np.array([time_shares(np.radians(latitude_deg), dec) for dec in declinations])
        shares *= np.diff(_SINES)[0] / np.diff(SKY_EDGES)
        self._signal = shares @ _binned(neutrinos, signal_hz)
        self._background = shares @ _binned(neutrinos, background_hz)
        variance = shares**2 @ _binned(neutrinos, background_hz**2)
        self._reach = _reach(self._background, variance)
        if sample.background is not None and sample.background.exposure is not None:
            muons = sample.background.observed(_is_rated(sample.background.tracks))
            self._background += shares @ _binned(muons, muons.exposure.weight)
            self._about_muons = _about_muons(muons, sample.background.exposure.weight)
        signal, background = _at_least(self._signal), _at_least(self._background)
        told = np.minimum(np.arange(len(_ENERGIES_GEV)), self._reach[:, None])
        purity = np.take_along_axis(signal / (signal + background + _TINY), told, axis=1)
        self._signalness = np.maximum.accumulate(purity, axis=1)

    def rating(self, energy_gev: float, dec: float, cos_zenith: float) -> dict[str, Any]:
        """The fields of a notice, with sentences on them under ``remarks``."""
        band = np.searchsorted(_SINES[1:-1], np.sin(dec))
        is_simulated = self._cos_zenith[0] <= cos_zenith <= self._cos_zenith[1]
        if not (is_simulated and energy_gev > 0 and self._signal[band].any()):
            return {"remarks": ["The simulations have no such event, so it is not rated."]}
        step = int(_steps(np.array(energy_gev)))
        p_astro, is_bound = self._signalness[band, step], bool(step > self._reach[band])
        distance = np.log10(_ENERGIES_GEV / _ENERGIES_GEV[min(step, self._reach[band])])
        near = np.exp(-0.5 * (distance / _WIDTH_DECADES) ** 2)
        signal, background = self._signal[band] @ near, self._background[band] @ near
        return {
            "p_astro": float(p_astro),
            "p_astro_at_energy": float(signal / (signal + background + _TINY)),
            "far": float(self._background[self._signalness >= p_astro].sum()),
            "is_bound": is_bound,
            "remarks": [*[_TOO_SMALL] * is_bound, self._about_muons],
        }

    def deflection(self, energy_gev: float) -> Blur | None:
        """Between the muon and a cosmic neutrino, among simulated events of like energy."""
        estimate_gev, angles, weights = self._deflections
        if len(angles) < FEWEST_EVENTS or not energy_gev > 0:
            return None
        count = min(max(len(angles) // 10, FEWEST_EVENTS), _NEIGHBOURS)
        nearest = np.argsort(abs(np.log(estimate_gev / energy_gev)))[:count]
        return Blur.of_angles(angles[nearest], weights[nearest])


_NO_MUONS = "The background lacks atmospheric muons, since none were simulated."
_TOO_SMALL = (
    "The simulation has too few events of this energy: p_astro is a lower bound, and far an upper."
)


def _about_muons(passing: Observed, all_weights_hz: Array) -> str:
    if count := len(passing.estimate_gev):
        return f"The background has {count:,} simulated atmospheric muons."
    bound_hz = unseen_rate_hz(all_weights_hz)
    return f"No simulated atmospheric muon passes: they add under {bound_hz:.2g} Hz to far (90%)."


def _is_rated(tracks: Array) -> Array:
    return np.asarray(is_eligible(tracks) & (tracks["energy"] > 0))


def _steps(energy_gev: Array) -> Array:
    return np.asarray(np.searchsorted(_ENERGIES_GEV[1:], energy_gev))


def _binned(observed: Observed, weights: Array) -> Array:
    """By band of zenith and step of energy."""
    table = np.zeros((len(SKY_EDGES) - 1, len(_ENERGIES_GEV)))
    band = np.searchsorted(SKY_EDGES[1:-1], observed.fitted_cos_zenith)
    np.add.at(table, (band, _steps(observed.estimate_gev)), weights)
    return table


def _at_least(table: Array) -> Array:
    return np.cumsum(table[:, ::-1], axis=1)[:, ::-1]


def _reach(background: Array, variance: Array) -> Array:
    """For each declination, the last step above which the background is worth enough events."""
    is_told = _at_least(background) ** 2 > FEWEST_EVENTS * _at_least(variance)
    return np.asarray((is_told * np.arange(len(_ENERGIES_GEV))).max(axis=1))
