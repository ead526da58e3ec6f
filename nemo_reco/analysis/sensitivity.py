"""The sensitivity to a point source, from a Poisson likelihood binned in angle and energy.

The method is that of Cowan, Cranmer, Gross and Vitells, "Asymptotic formulae for likelihood-based
tests of new physics". Fluxes are E²Φ at `PIVOT_GEV`, of neutrinos and antineutrinos of one flavour.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from nemo_reco._support.arrays import Array
from nemo_reco.analysis.exposure import Exposure
from nemo_reco.analysis.fluxes import CM2_PER_M2, YEAR_S
from nemo_reco.analysis.instrument_response import Observed, rings_sr

PIVOT_GEV = 1e5
CONFIDENCE, DISCOVERY_SIGMAS = 0.9, 5.0
UNSEEN_EVENTS = -np.log(1 - CONFIDENCE)
"""The limit on a mean number of events if none is seen: 2.3."""
ANGLE_EDGES_DEG = np.append(0, np.geomspace(0.04, 20, 15))
SKY_EDGES = np.linspace(-1, 1, 13)
"""Of the bands of cos(zenith)."""
SKY_BAND_SR = 4 * np.pi / (len(SKY_EDGES) - 1)

_RINGS_SR = rings_sr(ANGLE_EDGES_DEG)
_HOUR_ANGLES = (np.arange(720) + 0.5) * np.pi / 720
_EVENTS_IN_ENERGY_BIN = 50
_GRID_POINTS, _ROUNDING_STEPS = 2**13, 4
"""The grid spreads equal outcomes over a few of its steps, and all of them must count."""


class Expectation(NamedTuple):
    """Events a year by energy and angle: of a source of 1 GeV/(cm² s), and of the background."""

    signal: Array
    background: Array


class SkyResponse:
    """The simulated events, binned once. The point-spread function depends on the energy alone."""

    def __init__(self, neutrinos: Observed, muons: Observed | None, index: float) -> None:
        parts = [neutrinos] if muons is None else [neutrinos, muons]
        estimate, cosine, angle = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("estimate_gev", "fitted_cos_zenith", "angle_deg")
        )
        signal_hz = source_rates_hz(neutrinos.exposure, index)
        self._signal = YEAR_S * np.pad(signal_hz, (0, len(estimate) - len(signal_hz)))
        self._background = YEAR_S * np.hstack([part.exposure.atmospheric_hz() for part in parts])
        edges = energy_edges_gev(neutrinos.estimate_gev)
        self._n_energies = len(edges) + 1
        self._energy = np.searchsorted(edges, np.nan_to_num(estimate))
        self._band = sky_band(cosine)
        self._ring = np.searchsorted(ANGLE_EDGES_DEG[1:], np.nan_to_num(angle, nan=180))

    def __len__(self) -> int:
        return len(self._signal)

    def expectations(self, shares: Array, counts: Array | float = 1.0) -> list[Expectation]:
        """For each row of `time_shares`. In a bootstrap each event `counts` so many times."""
        signal, background = (
            self._by_energy(self._band, len(SKY_EDGES) - 1, counts * by_band) / SKY_BAND_SR
            for by_band in (self._signal, self._background)
        )
        spread = self._by_energy(self._ring, len(_RINGS_SR) + 1, counts * self._signal)
        spread = spread[:, :-1] / spread.sum(axis=1, keepdims=True).clip(1e-300)
        return [
            Expectation(
                (signal @ of_declination)[:, None] * spread,
                np.outer(background @ of_declination, _RINGS_SR),
            )
            for of_declination in shares
        ]

    def _by_energy(self, place: Array, n_places: int, weights: Array) -> Array:
        cells = np.bincount(self._energy * n_places + place, weights, self._n_energies * n_places)
        return cells.reshape(self._n_energies, n_places)


def source_rates_hz(exposure: Exposure, index: float) -> Array:
    """Those that the events stand for, if each steradian held a source of 1 GeV/(cm² s)."""
    return exposure.rates_hz(
        lambda gev, *_: CM2_PER_M2 / 2 / PIVOT_GEV**2 * (gev / PIVOT_GEV) ** -index
    )


def sky_band(cos_zenith: Array) -> Array:
    return np.asarray(np.searchsorted(SKY_EDGES[1:-1], cos_zenith))


def time_shares(latitude: float, declination: float, cos_zenith_edges: Array = SKY_EDGES) -> Array:
    """The share of a day that a source spends in each band."""
    cosines = np.sin(latitude) * np.sin(declination)
    cosines = cosines + np.cos(latitude) * np.cos(declination) * np.cos(_HOUR_ANGLES)
    return np.asarray(np.histogram(cosines, cos_zenith_edges)[0] / len(cosines))


def unseen_rate_hz(rates_hz: Array) -> float:
    """The 90% limit on the rate that passes a selection, if none of these simulated events does."""
    return float(UNSEEN_EVENTS * rates_hz.max(initial=0))


def discovery_flux(signal: Array, background: Array) -> float:
    """The multiple of `signal` whose Asimov data set stands 5σ above the background (eq. 97)."""
    shape, background, per_event = _usable(signal, background)

    def excess(log_events: float) -> float:
        added = np.exp(log_events) * shape
        ratio = (added + background) * np.log1p(added / background) - added
        return float(2 * ratio.sum() - DISCOVERY_SIGMAS**2)

    return float(np.exp(brentq(excess, -5, 25, xtol=1e-3)) * per_event) if len(shape) else np.inf


def upper_limit(signal: Array, background: Array, seen: Array | None = None) -> float:
    """The multiple of `signal` that the median experiment without a source excludes at 90%; or that
    which the counts that were `seen` exclude, if it is higher.

    Wilks's theorem fails where the best bins expect less than an event, so the likelihood ratio is
    given its exact distribution. As is usual, the limit is never under 2.3 events.
    """
    seen = (np.zeros_like(signal) if seen is None else seen)[(signal > 0) & (background > 0)]
    shape, background, per_event = _usable(signal, background)

    def unexcluded(log_events: float) -> float:
        added = np.exp(log_events) * shape
        weights = np.log1p(added / background)
        mean, variance = ((added + background) @ weights**power for power in (1, 2))
        grid = np.linspace(0, mean + 8 * np.sqrt(variance) + 2 * weights.max(), _GRID_POINTS)
        median = np.searchsorted(_cumulative(weights, background, grid), 0.5)
        outcome = max(median, np.searchsorted(grid, seen @ weights)) + _ROUNDING_STEPS
        as_low = _cumulative(weights, added + background, grid)[min(outcome, len(grid) - 1)]
        return float(as_low - (1 - CONFIDENCE))

    if not len(shape):
        return np.inf
    least = np.log(UNSEEN_EVENTS)
    if unexcluded(least) <= 0:
        return float(UNSEEN_EVENTS * per_event)
    most = np.log(discovery_flux(shape, background) + 3 * UNSEEN_EVENTS)
    while unexcluded(most) > 0:
        least, most = most, most + 1
    return float(np.exp(brentq(unexcluded, least, most, xtol=3e-3)) * per_event)


def _cumulative(weights: Array, means: Array, grid: Array) -> Array:
    """The distribution of Σ nᵢwᵢ for Poisson nᵢ, from its characteristic function."""
    below, above = np.divmod(weights / grid[1], 1)
    places = np.append(below, below + 1).astype(int)
    jumps = np.bincount(places, np.append(means * (1 - above), means * above), len(grid))
    return np.cumsum(np.fft.irfft(np.exp(np.fft.rfft(jumps) - jumps.sum()), len(grid)))


def _usable(signal: Array, background: Array) -> tuple[Array, Array, float]:
    """The signal's shape, the background, and the multiple of the signal that gives one event."""
    is_used = (signal > 0) & (background > 0)
    per_event = 1 / signal[is_used].sum() if is_used.any() else np.inf
    return signal[is_used] * per_event, background[is_used], per_event


def energy_edges_gev(estimate_gev: ArrayLike) -> Array:
    """The inner edges of half decades, joined until each has enough events."""
    ordered, edges, n_below = np.sort(np.nan_to_num(estimate_gev)), [], 0
    for edge in np.logspace(1, 8, 15):
        count = int(np.searchsorted(ordered, edge))
        if min(count - n_below, len(ordered) - count) >= _EVENTS_IN_ENERGY_BIN:
            edges.append(edge)
            n_below = count
    return np.array(edges)
