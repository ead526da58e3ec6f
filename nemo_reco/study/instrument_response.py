"""A telescope's response to neutrinos, as histograms of simulated events.

Axes are in the order energy, zenith, and then the quantity whose distribution is given.
"""

from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Columns, vectors
from nemo_reco._support.errors import InputError
from nemo_reco.coordinates import angle_between
from nemo_reco.study.exposure import Exposure

FEWEST_EVENTS = 10
"""A bin that is worth fewer unweighted events is marked."""
INDEX = 2.0
"""Events are weighted to E^−INDEX. An area ∝ E² then has its mean at a bin's middle."""
ANGLE_EDGES_DEG = np.append(0, np.geomspace(0.004, 180, 75))
MIGRATION_EDGES = np.logspace(-6, 3, 73)
ESTIMATE_EDGES_GEV = np.logspace(0, 9, 37)
SKY_EDGES = np.linspace(1, -1, 13)
"""Cosines fall, here and below, so that the zenith rises."""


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

    @property
    def weights(self) -> Array:
        return np.nan_to_num(self.exposure.weight * self.exposure.energy_gev**-INDEX)


class Binned(NamedTuple):
    energy_edges_gev: Array
    cos_zenith_edges: Array
    values: Array
    n_events: Array
    """By energy and zenith: the number of unweighted events that each bin is worth."""


def area_m2(exposure: Exposure, like: Exposure | None = None) -> Binned:
    """The bins are those that suit `like`, if it is given."""
    energies, cosines = _edges(like or exposure, 8, 6)
    found = np.zeros((len(energies) - 1, len(cosines) - 1, 2))
    if exposure.generations:
        cells = product(pairwise(energies), pairwise(cosines))
        areas = [exposure.area_m2(gev, (low, high), INDEX)[:2] for gev, (high, low) in cells]
        found = np.nan_to_num(areas).reshape(found.shape)
    area, error = np.moveaxis(found, 2, 0)
    return Binned(energies, cosines, area, _worth(area, error**2))


def point_spread_per_sr(observed: Observed) -> Binned:
    shares = _distribution(observed, observed.angle_deg, ANGLE_EDGES_DEG)
    rings_sr = 4 * np.pi * np.diff(np.sin(np.radians(ANGLE_EDGES_DEG) / 2) ** 2)
    return shares._replace(values=shares.values / rings_sr)


def energy_dispersion(observed: Observed) -> Binned:
    """A density in the reconstructed energy over the true one, of the events that have one."""
    ratio = observed.estimate_gev / observed.exposure.energy_gev
    shares = _distribution(observed, ratio, MIGRATION_EDGES)
    return shares._replace(values=shares.values / np.diff(MIGRATION_EDGES))


def background(parts: list[tuple[Observed, Array]]) -> Binned:
    """Per GeV s sr, by reconstructed energy and zenith, of events with their rates in hertz."""
    edges, sums = (
        (ESTIMATE_EDGES_GEV, -SKY_EDGES),
        np.zeros((2, len(ESTIMATE_EDGES_GEV) - 1, len(SKY_EDGES) - 1)),
    )
    for observed, rates_hz in parts:
        places = observed.estimate_gev.clip(*edges[0][[0, -1]]), -observed.fitted_cos_zenith
        sums += [np.histogram2d(*places, edges, weights=rates_hz**power)[0] for power in (1, 2)]
    cells = np.outer(np.diff(ESTIMATE_EDGES_GEV), -2 * np.pi * np.diff(SKY_EDGES))
    return Binned(ESTIMATE_EDGES_GEV, SKY_EDGES, sums[0] / cells, _worth(*sums))


def _edges(exposure: Exposure, per_decade: int, per_cosine: int) -> tuple[Array, Array]:
    """Equal steps over just what was generated, so that no bin is partly empty."""
    (low, high), (lowest, highest) = exposure.span("energy_gev"), exposure.span("cos_zenith")
    if low == high or lowest == highest:
        raise InputError("a response needs a range of energies and of zeniths", "Simulate one.")
    n_energies = max(round(per_decade * np.log10(high / low)), 2)
    n_cosines = max(round(per_cosine * (highest - lowest)), 2)
    return np.geomspace(low, high, n_energies + 1), np.linspace(highest, lowest, n_cosines + 1)


def _distribution(observed: Observed, values: Array, edges: Array) -> Binned:
    """Shares that sum to 1. A bin with too few events takes in all zeniths, and then ever more of
    the neighbouring energies, since an empty distribution would lose the events of its area."""
    exposure, has_value = observed.exposure, np.isfinite(values)
    energies, cosines = _edges(exposure, 4, 3)
    all_edges = energies, -cosines, edges
    places = [
        one[has_value].clip(own[0], own[-1])
        for one, own in zip(
            (exposure.energy_gev, -exposure.cos_zenith, values), all_edges, strict=True
        )
    ]
    counts, sums, squares = (
        np.histogramdd(places, all_edges, weights=observed.weights[has_value] ** power)[0]
        for power in range(3)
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
    return Binned(
        energies, cosines, shares / shares.sum(axis=2, keepdims=True).clip(1e-300), n_events
    )


def _worth(total: Array, sum_of_squares: Array) -> Array:
    return np.asarray(total**2 / np.where(sum_of_squares > 0, sum_of_squares, np.inf))
