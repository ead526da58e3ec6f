"""The muon effective area and the efficiency, from the weights of simulated events.

A weight w is the inverse of the density that a trial was drawn from. In a flux Φ(E), the rate of
events in a bin is Σ w Φ / trials, and the effective area is that over ∫ Φ dE dΩ of the bin.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from nemo_reco._support.arrays import Array
from nemo_reco.detector.volume import Cylinder
from nemo_reco.study.sample import Sample
from nemo_reco.study.tables.rows import Row, Table, cos_zenith_edges, energy_edges_gev

TRIGGER = "trigger"
_Range = tuple[float, float]


class _Generation(NamedTuple):
    energy_gev: _Range
    cos_zenith: _Range
    spectral_index: float
    """Of the flux that areas are averaged over."""
    surface: Cylinder

    def flux_integral(self) -> float:
        """A single energy or zenith has no width, in the weights or here."""
        (low, high), (lowest, highest) = self.energy_gev, self.cos_zenith
        span, power = np.log(high / low), 1 - self.spectral_index
        over_energy = (
            low**power * span * exprel(power * span) if span else low**-self.spectral_index
        )
        return float(over_energy * (2 * np.pi * (highest - lowest) or 1.0))

    def mean_surface_m2(self) -> float:
        edges = np.linspace(*self.cos_zenith, 201)
        middles = (edges[1:] + edges[:-1]) / 2
        return float(np.mean([self.surface.projected_area_m2(cosine) for cosine in middles]))


def acceptance(sample: Sample) -> Table:
    """Against the energy on the generation surface and against the zenith, each averaged over the
    other: for the trigger, and for each method's selection."""
    if sample.simulation is None:
        return []
    source = sample.simulation["settings"]["source"]
    cosines = np.cos(np.radians([source["zenith_max_deg"], source["zenith_min_deg"]])).round(12)
    whole = _Generation(
        (source["energy_min_gev"], source["energy_max_gev"]),
        (cosines[0], cosines[1]),
        source["index"] if sample.spectral_index is None else sample.spectral_index,
        Cylinder(**sample.simulation["generation_surface"]),
    )
    energy = sample.truth["generated_energy"]
    rates = (
        sample.events["weight"] * energy**-whole.spectral_index / sample.events["n_thrown"].sum()
    )
    stages = {TRIGGER: np.ones(len(sample), bool)} | {
        label: fit.tracks["selected"]
        for label, fit in sample.fits.items()
        if fit.covariance is not None
    }
    table = []
    for variable, values, edges in [
        ("energy_gev", energy, energy_edges_gev(energy)),
        ("cos_zenith", sample.true_cos_zenith, cos_zenith_edges(len(sample))),
    ]:
        for limits, inside in _bins(values, edges, getattr(whole, variable)):
            part = whole._replace(**{variable: limits})  # type: ignore[arg-type]
            table += [
                {"method": stage, "variable": variable, "low": limits[0], "high": limits[1]}
                | _area(rates[inside & passes], part)
                for stage, passes in stages.items()
            ]
    return table


def _bins(values: Array, edges: Array, thrown: _Range) -> list[tuple[_Range, Array]]:
    """Bins cut to the range thrown. A muon scattered out of that range counts in the last."""
    edges = np.unique(np.clip(edges, *thrown))
    index = np.digitize(values, edges[1:-1])
    limits = list(pairwise(edges)) or [thrown]
    return [(pair, index == number) for number, pair in enumerate(limits)]


def _area(rates: Array, generation: _Generation) -> Row:
    area, error = np.array([rates.sum(), np.sqrt(np.sum(rates**2))]) / generation.flux_integral()
    surface = generation.mean_surface_m2()
    return {
        "n_events": len(rates),
        "effective_area_m2": area,
        "effective_area_m2_error": error,
        "efficiency": area / surface,
        "efficiency_error": error / surface,
    }
