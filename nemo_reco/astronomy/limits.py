"""Limits on a source's flux.

They use the sensitivities' exact likelihood ratio, with events counted in steps of their shapes.
Simulated events enter with their true angles, so a limit does not rest on the stated errors.
"""

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.analysis.sensitivity import SKY_BAND_SR, SKY_EDGES, sky_band, upper_limit
from nemo_reco.astronomy.expected import Expected, weighted_quantile
from nemo_reco.astronomy.likelihood import density_at
from nemo_reco.astronomy.search import Search

_STEPS = np.linspace(0.02, 1, 20, endpoint=False)
"""Their lower edges, as quantiles of a source's events."""


class Limits:
    def __init__(self, search: Search, expected: Expected, index: float) -> None:
        self._search, self._spectrum = search, expected.indices.index(index)
        (events, rates_hz), peaks = expected.source(index), expected.peaks
        distance2 = np.sum((peaks["origin"] - events["true"][peaks["event"]]) ** 2, axis=1)
        density = peaks["weight"] * density_at(distance2, peaks["width2"], peaks["power"])
        shapes = np.bincount(peaks["event"], np.where(distance2 < search.reach**2, density, 0))
        shapes *= search.spectra.odds(events, are_new=True)[:, self._spectrum]
        self._edges = weighted_quantile(shapes, _STEPS, rates_hz * (shapes > 0))
        self._signal_hz = _by_step(events["true"], [rates_hz * (shapes >= k) for k in self._edges])
        self._variance = _by_step(events["true"], [rates_hz**2 / SKY_BAND_SR])[0]

        # A peak of the background has a shape above an edge if it falls within some cone.
        peaks, odds = search.sky.peaks, search.odds[:, self._spectrum]
        width2, power = peaks["width2"], peaks["power"]
        top = peaks["weight"] * density_at(0.0, width2, power) * odds[peaks["event"]]
        radii2 = (width2 * ((top / edge) ** (1 / (power + 1)) - 1) for edge in self._edges)
        areas_sr = [np.pi * radius2.clip(0, search.reach**2) for radius2 in radii2]
        self._background = _by_step(search.sky.events["origin"][peaks["event"]], areas_sr)

    def at(self, place: Array) -> float | None:
        search, shares = self._search, self._search.time_shares(place[None])[0]
        seen, _ = np.histogram(search.shapes(place, self._spectrum), [*self._edges, np.inf])
        if not (signal_hz := self._signal_hz @ shares).any():
            return None
        # The simulation is finite, and may have promised too many events by about this share.
        error = np.sqrt(self._variance @ shares**2) / signal_hz.sum()
        signal = search.window.livetime_s * signal_hz / (1 + error)
        background = search.window.share * self._background @ shares
        return upper_limit(signal, background.clip(1e-12), seen)


def _by_step(origin: Array, above_edges: list[Array]) -> Array:
    """Sums for each step and band, per steradian, from what each row has above each edge."""
    band = sky_band(origin[:, 2])
    above = [np.bincount(band, weights, len(SKY_EDGES) - 1) for weights in above_edges]
    return np.asarray(-np.diff(above, axis=0, append=0) / SKY_BAND_SR)
