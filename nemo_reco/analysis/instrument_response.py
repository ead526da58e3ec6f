"""A telescope's response to neutrinos, as histograms of simulated events.

Axes are in the order energy, zenith, and then the quantity whose distribution is given.
"""

from collections.abc import Iterable
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from nemo_reco._support.arrays import Array, Columns, vectors
from nemo_reco._support.errors import InputError
from nemo_reco.analysis.exposure import Exposure
from nemo_reco.tables.generation import spectrum_integral
from nemo_reco.telescope.coordinates import angle_between

FEWEST_EVENTS = 10
"""A bin that is worth fewer unweighted events is marked."""
INDEX = 2.0
"""Events are weighted to E^−INDEX. An area ∝ E² then has its mean at a bin's middle."""
ESTIMATE_EDGES_GEV = np.logspace(0, 9, 73)
_PER_DECADE = 8
_BANDS_PER_COSINE = {12: 1000, 6: 100, 3: 30, 1: 0}
"""The widths of the bands of zenith, each with the events that a band then needs."""
_AREA_STEPS, _BACKGROUND_STEPS = 24, 120
"""For each unit of the cosine. A band is written as many equal steps, so that a reader who
interpolates between them, even in the logarithm, gets the band's own integral."""
_LEAST_RATE_SHARE = 1e-15
_KERNEL_BINS = 1.5
"""A distribution of n events is smoothed over so many bins, times n^(−1/5)."""
_WIDTH_DECADES = 0.7
"""Of the kernel along the energy, for one event. It too shrinks as n^(−1/5): Silverman's rule."""
_FLOOR = 1e-12


class Observed(NamedTuple):
    """The events that pass a selection, and their fits."""

    exposure: Exposure
    angle_deg: Array
    """To the neutrino."""
    estimate_gev: Array
    fitted_cos_zenith: Array

    @classmethod
    def of(cls, exposure: Exposure, fits: Array, truth: Columns, is_kept: Array) -> "Observed":
        true = vectors(truth, "neutrino_dir" if "neutrino_dir_x" in truth else "dir")
        angle_deg = np.degrees(angle_between(vectors(fits, "dir"), true))
        rows = is_kept & np.isfinite(fits["dir_z"])
        return cls(exposure.take(rows), angle_deg[rows], fits["energy"][rows], -fits["dir_z"][rows])


class Binned(NamedTuple):
    energy_edges_gev: Array
    cos_zenith_edges: Array
    """They fall, so that the zenith rises."""
    values: Array
    n_events: Array
    """By energy and zenith: the number of unweighted events that each bin is worth."""


def area_m2(exposure: Exposure, like: Exposure) -> Binned:
    """In the bins that suit `like`."""
    energies, cosines = _edges(like, _PER_DECADE, len(like.weight))
    found = np.zeros((len(energies) - 1, len(cosines) - 1, 3))
    if exposure.generations:
        cells = product(pairwise(energies), pairwise(cosines))
        areas = [exposure.area_m2(gev, (low, high), INDEX) for gev, (high, low) in cells]
        found = np.reshape(areas, found.shape)
    area, error, count = np.moveaxis(np.nan_to_num(found), 2, 0)
    flux = np.array([[spectrum_integral(*gev, INDEX)] for gev in pairwise(energies)])
    smooth = _smoothed(area * flux, np.isfinite(found[..., 0]), count.sum(0))
    return _in_steps(Binned(energies, cosines, smooth / flux, _worth(area, error**2)), _AREA_STEPS)


def rings_sr(edges_deg: Array) -> Array:
    return 4 * np.pi * np.diff(np.sin(np.radians(edges_deg) / 2) ** 2)


def background(parts: Iterable[Observed]) -> list[Binned]:
    """Per GeV s sr, by reconstructed energy and zenith: what the atmosphere gives of all these
    events, and then of each part. No cell is zero, since Gammapy interpolates the logarithm."""
    rates, totals, variances = zip(*map(_rates_per_step, parts), strict=True)
    cosines = np.linspace(1, -1, 2 * _BACKGROUND_STEPS + 1)
    cells = np.outer(np.diff(ESTIMATE_EDGES_GEV), -2 * np.pi * np.diff(cosines))
    least = _LEAST_RATE_SHARE * (np.max(rates) or _LEAST_RATE_SHARE)
    worth = _worth(np.sum(totals, axis=0), np.sum(variances, axis=0))
    return [
        Binned(ESTIMATE_EDGES_GEV, cosines, of_events.clip(least) / cells, worth)
        for of_events in (np.sum(rates, axis=0), *rates)
    ]


def _rates_per_step(observed: Observed) -> list[Array]:
    """The smoothed rate; and the plain sum and the variance of the step's whole band."""
    is_known, rates_hz = np.isfinite(observed.estimate_gev), observed.exposure.atmospheric_hz()
    estimate = observed.estimate_gev[is_known].clip(*ESTIMATE_EDGES_GEV[[0, -1]])
    cosine = observed.fitted_cos_zenith[is_known].clip(-1, 1)
    occupied = len(np.unique(np.floor(3 * cosine))) / 3
    cosines = _bands(-1, 1, len(cosine) / (occupied or 1))
    counts, sums, squares = (
        np.histogram2d(estimate, -cosine, (ESTIMATE_EDGES_GEV, -cosines), weights=weights)[0]
        for weights in (None, rates_hz[is_known], rates_hz[is_known] ** 2)
    )
    smooth = _smoothed(sums, np.ones_like(sums, bool), counts.sum(axis=0))
    steps = 2 * _BACKGROUND_STEPS // (len(cosines) - 1)
    return [np.repeat(by_band, steps, 1) for by_band in (smooth / steps, sums, squares)]


def _edges(exposure: Exposure, per_decade: int, n_events: float) -> tuple[Array, Array]:
    """Over just what was generated, so that no bin is partly empty."""
    (low, high), (lowest, highest) = exposure.span("energy_gev"), exposure.span("cos_zenith")
    if low == high or lowest == highest:
        raise InputError("a response needs a range of energies and of zeniths", "Simulate one.")
    energies = np.geomspace(low, high, max(round(per_decade * np.log10(high / low)), 2) + 1)
    return energies, _bands(lowest, highest, n_events / (highest - lowest))


def _bands(lowest: float, highest: float, events_per_cosine: float) -> Array:
    """Falling edges. One is at the horizon, where selections of neutrinos end."""
    per_cosine = next(k for k, least in _BANDS_PER_COSINE.items() if events_per_cosine >= k * least)
    inner, sliver = np.linspace(1, -1, 2 * per_cosine + 1), 0.05 / per_cosine
    inner = inner[(inner > lowest + sliver) & (inner < highest - sliver)]
    return np.array([highest, *(inner if len(inner) else [(lowest + highest) / 2]), lowest])


def _in_steps(binned: Binned, per_cosine: int) -> Binned:
    energies, cosines, values, n_events = binned
    steps = np.round(-per_cosine * np.diff(cosines)).astype(int).clip(2)
    upper = [np.linspace(*band, n, False) for band, n in zip(pairwise(cosines), steps, strict=True)]
    edges = np.concatenate([*upper, cosines[-1:]])
    return Binned(energies, edges, np.repeat(values, steps, 1), np.repeat(n_events, steps, 1))


def distribution(observed: Observed, values: Array, edges: Array) -> Binned:
    """Shares that sum to 1. A bin with too few events takes in all zeniths, and then ever more of
    the neighbouring energies, since an empty distribution would lose the events of its area."""
    exposure, has_value = observed.exposure, np.isfinite(values)
    energies, cosines = _edges(exposure, 4, has_value.sum() / FEWEST_EVENTS)
    all_edges = energies, -cosines, edges
    places = [
        variable[has_value].clip(limits[0], limits[-1])
        for variable, limits in zip(
            (exposure.energy_gev, -exposure.cos_zenith, values), all_edges, strict=True
        )
    ]
    weights = np.nan_to_num(exposure.weight * exposure.energy_gev**-INDEX)[has_value]
    counts, sums, squares = (
        np.histogramdd(places, all_edges, weights=weights**power)[0] for power in range(3)
    )
    # Each energy then weighs as much as it has events, whatever the spectrum.
    scale = (counts.sum(axis=(1, 2)) / sums.sum(axis=(1, 2)).clip(1e-300))[:, None, None]
    sums, squares = sums * scale, squares * np.square(scale)
    n_events, shares = _worth(sums.sum(axis=2), squares.sum(axis=2)), sums.copy()
    for energy, zenith in np.argwhere(n_events < FEWEST_EVENTS):
        for reach in range(len(sums)):
            near = slice(max(energy - reach, 0), energy + reach + 1)
            if _worth(sums[near].sum(), squares[near].sum()) >= FEWEST_EVENTS:
                break
        shares[energy, zenith] = sums[near].sum(axis=(0, 1))
    for cell in np.ndindex(n_events.shape):
        width = _KERNEL_BINS * max(float(n_events[cell]), FEWEST_EVENTS) ** -0.2
        shares[cell] = gaussian_filter1d(shares[cell], width)
    shares /= shares.sum(axis=2, keepdims=True).clip(1e-300)
    return _in_steps(Binned(energies, cosines, shares, n_events), 0)


def _worth(total: Array, sum_of_squares: Array) -> Array:
    return np.asarray(total**2 / np.where(sum_of_squares > 0, sum_of_squares, np.inf))


def _smoothed(sums: Array, is_known: Array, n_events: Array) -> Array:
    """`sums` by energy and band of zenith. Each band keeps its total, and has the shape of all
    bands together times a smooth ratio, so a band of few events borrows from the others."""
    found = np.zeros_like(sums)
    if not sums.any():
        return found
    mean = sums.sum(axis=1) / is_known.sum(axis=1).clip(1)
    shape, is_any_known = np.ones(len(sums)), np.asarray(is_known.any(axis=1))
    for _ in range(3):
        shape = _corrected(shape, mean, is_any_known, n_events.sum())
    for band in np.flatnonzero(sums.any(axis=0)):
        of_band = _corrected(shape, sums[:, band], is_known[:, band], n_events[band])
        of_band *= is_known[:, band]
        found[:, band] = of_band * sums[:, band].sum() / of_band.sum()
    return found


def _corrected(shape: Array, sums: Array, is_known: Array, count: float) -> Array:
    """Jones, Linton and Nielsen, "A simple bias reduction method for density estimation"."""
    width = _WIDTH_DECADES * max(count, 1) ** -0.2 * _PER_DECADE
    ratio, support = (
        gaussian_filter1d(values, width, mode="constant")
        for values in (sums / shape, 1.0 * is_known)
    )
    found = shape * ratio / support.clip(_FLOOR)
    return np.asarray(found.clip(_FLOOR * found.max()))
