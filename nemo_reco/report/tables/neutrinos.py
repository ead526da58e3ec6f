"""What a detector makes of neutrinos: their direction and energy, and rates."""

import numpy as np

from nemo_reco._support.arrays import Array, vectors
from nemo_reco.analysis import statistics as stats
from nemo_reco.analysis.fluxes import STANDARD_FLUXES, YEAR_S
from nemo_reco.analysis.sample import Sample
from nemo_reco.report.tables.comparison import ANGLE_LEVELS
from nemo_reco.report.tables.rows import Row, Table, energy_edges_gev, filled_bins, with_error
from nemo_reco.tables.generation import ATMOSPHERIC_MUONS, NEUTRINOS
from nemo_reco.telescope.coordinates import angle_between

TRIGGER, CANDIDATES, SHOWERS, KINEMATIC = "trigger", "candidates", "showers", "true muon"


def stages_of(sample: Sample) -> dict[str, Array]:
    """The events that trigger, and those that each selection keeps."""
    stages = {TRIGGER: np.ones(len(sample), bool)} | {
        label: fit.tracks["selected"]
        for label, fit in sample.fits.items()
        if fit.covariance is not None
    }
    tracks = sample.fits[sample.main_label].tracks
    if (
        sample.primary in (NEUTRINOS, ATMOSPHERIC_MUONS)
        and np.isfinite(tracks["track_score"]).any()
    ):
        stages[CANDIDATES] = tracks["neutrino_candidate"]
        if "gsf" in sample.showers:
            stages[SHOWERS] = sample.showers["gsf"]["selected"]
    return stages


def neutrino_angle(sample: Sample) -> Table:
    """Of each drawn method's selected events, and of the true muons of the main method's."""
    if "neutrino_energy" not in sample.truth:
        return []
    truth, main = sample.truth, _main_fits(sample)
    fitted = {label: sample.fits[label].tracks for label in sample.drawn_labels}
    fitted[sample.main_label] = main
    directions = {label: (vectors(one, "dir"), one["selected"]) for label, one in fitted.items()}
    if "jpp" in directions:  # it has no selection of its own
        directions["jpp"] = directions["jpp"][0], main["selected"]
    directions[KINEMATIC] = vectors(truth, "dir"), main["selected"] & np.isfinite(truth["dir_x"])
    table = []
    for label, (direction, is_kept) in directions.items():
        angle_deg = np.degrees(angle_between(direction, vectors(truth, "neutrino_dir")))
        for row, inside in _energy_bins(sample, is_kept):
            bands = stats.quantile_bands(
                angle_deg[inside], [*ANGLE_LEVELS.values()], sample.weights[inside]
            )
            for name, band in zip(ANGLE_LEVELS, bands, strict=True):
                row |= with_error(name, band)
            table.append({"method": label} | row)
    return table


def neutrino_energy(sample: Sample) -> Table:
    """The energy dispersion: the median reconstructed energy, and the central 68% of the events."""
    if "neutrino_energy" not in sample.truth:
        return []
    fits, table = _main_fits(sample), []
    for row, inside in _energy_bins(sample, fits["selected"] & (fits["energy"] > 0)):
        ratio = fits["energy"][inside] / sample.truth["neutrino_energy"][inside]
        for name, level in [
            ("energy_ratio", 0.5),
            ("energy_ratio_low", 0.16),
            ("energy_ratio_high", 0.84),
        ]:
            row[name] = stats.quantile(ratio, level, sample.weights[inside])
        table.append({"method": sample.main_label} | row)
    return table


def rates(sample: Sample) -> Table:
    stages = stages_of(sample)
    names = {
        TRIGGER: "triggered",
        sample.main_label: "selected",
        CANDIDATES: CANDIDATES,
        SHOWERS: SHOWERS,
    }
    table = []
    for flux, rates_hz in rates_in_fluxes(
        sample, ("conventional", "prompt", "astrophysical")
    ).items():
        row: Row = {"flux": flux}
        for stage in (stage for stage in names if stage in stages):
            row |= with_error(f"{names[stage]}_per_year", _per_year(rates_hz[stages[stage]]))
        table.append(row)
    return table + ([] if sample.background is None else rates(sample.background))


def spectra(sample: Sample) -> Table:
    """Selected events a year by their reconstructed energy: the background, and a signal."""
    fits = _main_fits(sample)
    estimate = np.where(fits["selected"] & (fits["energy"] > 0), fits["energy"], np.nan)
    return [
        {"method": flux, "variable": "estimate_gev"}
        | limits
        | with_error("per_year", _per_year(rates_hz[inside]))
        for flux, rates_hz in rates_in_fluxes(sample, ("atmospheric", "astrophysical")).items()
        for limits, inside in filled_bins(estimate, energy_edges_gev(estimate))
    ]


def _main_fits(sample: Sample) -> Array:
    """The showers, if more of those are selected than tracks."""
    tracks = sample.fits[sample.main_label].tracks
    showers = sample.showers.get("gsf", tracks)
    return showers if showers["selected"].sum() > tracks["selected"].sum() else tracks


def _energy_bins(sample: Sample, is_kept: Array) -> list[tuple[Row, Array]]:
    energy = np.where(sample.truth["neutrino_energy"] > 0, sample.truth["neutrino_energy"], np.nan)
    bins = filled_bins(np.where(is_kept, energy, np.nan), energy_edges_gev(energy))
    return [({"variable": "neutrino_energy_gev"} | limits, inside) for limits, inside in bins]


def rates_in_fluxes(sample: Sample, fluxes: tuple[str, ...]) -> dict[str, Array]:
    if sample.exposure and sample.primary == ATMOSPHERIC_MUONS:
        return {"atmospheric muons": sample.exposure.weight}
    if sample.exposure and sample.primary == NEUTRINOS:
        return {name: sample.exposure.rates_hz(STANDARD_FLUXES[name]) for name in fluxes}
    return {}


def _per_year(rates_hz: Array) -> stats.Band:
    return stats.sum_band(YEAR_S * rates_hz.sum(), YEAR_S * np.sqrt(np.sum(rates_hz**2)))
