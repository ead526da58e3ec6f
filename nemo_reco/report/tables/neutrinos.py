"""What a detector makes of neutrinos: their direction and energy, and rates."""

from collections.abc import Iterator

import numpy as np
from pandas import DataFrame

from nemo_reco._support.arrays import Array, vectors
from nemo_reco.analysis import statistics as stats
from nemo_reco.analysis.fluxes import STANDARD_FLUXES, YEAR_S
from nemo_reco.analysis.sample import Sample
from nemo_reco.report.tables.rows import (
    Row,
    angle_quantiles,
    energy_edges_gev,
    filled_bins,
    table_of,
    with_error,
)
from nemo_reco.tables.columns import has_neutrinos
from nemo_reco.tables.generation import ATMOSPHERIC_MUONS, NEUTRINOS
from nemo_reco.telescope.coordinates import angle_between

TRIGGER, CANDIDATES, SHOWERS, KINEMATIC = "trigger", "candidates", "showers", "true muon"
PASSING = "neutrinos"


def stages_of(sample: Sample) -> dict[str, Array]:
    """The events that trigger, and those that each selection keeps."""
    stages = {TRIGGER: np.ones(len(sample), bool)} | {
        label: fit.tracks["selected"]
        for label, fit in sample.fits.items()
        if fit.covariance is not None
    }
    has_scores = np.isfinite(sample.tracks["track_score"]).any()
    if has_scores and sample.primary in (NEUTRINOS, ATMOSPHERIC_MUONS):
        stages[CANDIDATES] = sample.tracks["neutrino_candidate"]
        if has_neutrinos(sample.neutrinos):
            stages[PASSING] = sample.is_neutrino
        if "gsf" in sample.showers:
            stages[SHOWERS] = sample.showers["gsf"]["selected"]
    return stages


def neutrino_angle(sample: Sample) -> DataFrame:
    """Of each drawn method's selected events, and of the true muons of the main method's."""
    if "neutrino_energy" not in sample.truth:
        return DataFrame()
    truth, main = sample.truth, _main_fits(sample)
    fitted = {label: sample.fits[label].tracks for label in sample.drawn_labels}
    fitted[sample.main_label] = main
    directions = {label: (vectors(fits, "dir"), fits["selected"]) for label, fits in fitted.items()}
    if "jpp" in directions:  # it has no selection of its own
        directions["jpp"] = directions["jpp"][0], main["selected"]
    directions[KINEMATIC] = vectors(truth, "dir"), main["selected"] & np.isfinite(truth["dir_x"])
    table = []
    for label, (direction, is_kept) in directions.items():
        angle = angle_between(direction, vectors(truth, "neutrino_dir"))
        for row, inside in _energy_bins(label, sample, is_kept):
            table.append(row | angle_quantiles(angle[inside], sample.weights[inside]))
    return table_of(table)


def neutrino_energy(sample: Sample) -> DataFrame:
    """The energy dispersion: the median reconstructed energy, and the central 68% of the events."""
    if "neutrino_energy" not in sample.truth:
        return DataFrame()
    fits, table = _main_fits(sample), []
    is_kept = fits["selected"] & (fits["energy"] > 0)
    for row, inside in _energy_bins(sample.main_label, sample, is_kept):
        ratio = fits["energy"][inside] / sample.truth["neutrino_energy"][inside]
        table.append(row | energy_ratios(ratio, sample.weights[inside]))
    return table_of(table)


def energy_ratios(ratio: Array, weights: Array) -> Row:
    levels = {"energy_ratio": 0.5, "energy_ratio_low": 0.16, "energy_ratio_high": 0.84}
    return {name: stats.quantile(ratio, level, weights) for name, level in levels.items()}


def rates(sample: Sample) -> DataFrame:
    """Events a year after each stage: in each flux of neutrinos, and of the background's muons."""
    table = []
    for part in [sample] if sample.background is None else [sample, sample.background]:
        stages, fluxes = stages_of(part), ("conventional", "prompt", "astrophysical")
        names = {TRIGGER: "triggered", part.main_label: "selected"}
        names |= {CANDIDATES: CANDIDATES, PASSING: PASSING, SHOWERS: SHOWERS}
        for flux, rates_hz in rates_in_fluxes(part, fluxes).items():
            row: Row = {"flux": flux, "simulated": part.coverage}
            for stage in (stage for stage in names if stage in stages):
                row |= with_error(f"{names[stage]}_per_year", _per_year(rates_hz[stages[stage]]))
            table.append(row)
    return table_of(table)


def spectra(sample: Sample) -> DataFrame:
    """Selected events a year by their reconstructed energy: the background, and a signal."""
    fits = _main_fits(sample)
    estimate = np.where(fits["selected"] & (fits["energy"] > 0), fits["energy"], np.nan)
    return table_of(
        row | with_error("per_year", _per_year(rates_hz[inside])) | {"simulated": sample.coverage}
        for flux, rates_hz in rates_in_fluxes(sample, ("atmospheric", "astrophysical")).items()
        for row, inside in filled_bins(flux, "estimate_gev", estimate, energy_edges_gev(estimate))
    )


def _main_fits(sample: Sample) -> Array:
    """The showers, if more of those are selected than tracks."""
    showers = sample.showers.get("gsf", sample.tracks)
    return max(sample.tracks, showers, key=lambda fits: fits["selected"].sum())


def _energy_bins(label: str, sample: Sample, is_kept: Array) -> Iterator[tuple[Row, Array]]:
    energy = np.where(sample.truth["neutrino_energy"] > 0, sample.truth["neutrino_energy"], np.nan)
    kept = np.where(is_kept, energy, np.nan)
    return filled_bins(label, "neutrino_energy_gev", kept, energy_edges_gev(energy))


def rates_in_fluxes(sample: Sample, fluxes: tuple[str, ...]) -> dict[str, Array]:
    if sample.exposure and sample.primary == ATMOSPHERIC_MUONS:
        return {"atmospheric muons": sample.exposure.weight}
    if sample.exposure and sample.primary == NEUTRINOS:
        return {name: sample.exposure.rates_hz(STANDARD_FLUXES[name]) for name in fluxes}
    return {}


def _per_year(rates_hz: Array) -> stats.Band:
    return stats.sum_band(YEAR_S * rates_hz.sum(), YEAR_S * np.sqrt(np.sum(rates_hz**2)))
