"""How good the table of neutrinos is: its score, its classes, and its energies and errors."""

import numpy as np
from pandas import DataFrame

from nemo_reco._support.arrays import Array, vectors
from nemo_reco.analysis import statistics as stats
from nemo_reco.analysis.fluxes import YEAR_S
from nemo_reco.analysis.sample import Sample
from nemo_reco.analysis.sensitivity import unseen_rate_hz
from nemo_reco.report.tables.neutrinos import energy_ratios, rates_in_fluxes
from nemo_reco.report.tables.profiles import bias_and_spread
from nemo_reco.report.tables.rows import (
    Row,
    angle_quantiles,
    energy_edges_gev,
    filled_bins,
    table_of,
    with_error,
)
from nemo_reco.tables.columns import NEUTRINO_INDEX, Status, has_neutrinos
from nemo_reco.tables.generation import ATMOSPHERIC_MUONS, NEUTRINOS
from nemo_reco.telescope.coordinates import angle_between

MUON_FLUX = "atmospheric muons"
_CUTS = 1 / (1 + np.exp(-np.arange(-16, 8.5, 0.5)))


def score_curves(sample: Sample) -> DataFrame:
    """What passes each cut on the score, in each flux. Where no muon does, their bound is given."""
    table = []
    for part in _with_background(sample):
        scores = part.neutrinos["neutrino_score"]
        for flux, rates_hz in rates_in_fluxes(part, ("atmospheric", "astrophysical")).items():
            for cut in _CUTS if rates_hz.any() else ():
                kept_hz = rates_hz[scores > cut]
                row = {"method": flux, "cut": cut, "n_events": len(kept_hz)}
                row |= {"per_year": YEAR_S * kept_hz.sum(), "share": kept_hz.sum() / rates_hz.sum()}
                if flux == MUON_FLUX and not len(kept_hz):
                    row["bound_per_year"] = YEAR_S * unseen_rate_hz(rates_hz)
                table.append(row)
    return table_of(table)


def confusion(sample: Sample) -> DataFrame:
    """What each true class is taken for. Neutrinos are weighted to the stated spectrum."""
    table = []
    for part in _with_background(sample):
        fits, weights = part.neutrinos, _weights(part)
        is_fitted = fits["status"] == Status.FITTED
        outcomes = {
            "share_as_track": fits["is_track"],
            "share_as_shower": is_fitted & ~fits["is_track"],
            "share_passing_as_track": part.is_neutrino & fits["is_track"],
            "share_passing_as_shower": part.is_neutrino & ~fits["is_track"],
        }
        for name, rows in _true_classes(part).items():
            if weights[rows].any():
                row: Row = {"method": part.main_label, "true_class": name}
                row["n_events"] = int(rows.sum())
                for column, is_so in outcomes.items():
                    row |= with_error(column, stats.share(is_so[rows], weights[rows]))
                table.append(row)
    return table_of(table)


def neutrino_accuracy(sample: Sample) -> DataFrame:
    """Of the neutrinos that pass, as tracks and as showers, in the stated spectrum."""
    if not _has_true_neutrinos(sample):
        return DataFrame()
    is_track, weights = sample.neutrinos["is_track"], _weights(sample)
    passes = sample.is_neutrino & (sample.truth["neutrino_energy"] > 0) & (weights > 0)
    return table_of(
        {"method": sample.main_label, "taken_for": name, "n_events": int(rows.sum())}
        | _accuracy(sample, rows, weights[rows])
        for name, rows in [("track", passes & is_track), ("shower", passes & ~is_track)]
        if rows.any()
    )


def neutrino_response(sample: Sample) -> DataFrame:
    """The estimate over the true energy: its median, and the central 68% of those that pass."""
    if not _has_true_neutrinos(sample):
        return DataFrame()
    fits, true_gev = sample.neutrinos, sample.truth["neutrino_energy"]
    true_gev = np.where(
        sample.is_neutrino & (fits["energy"] > 0) & (true_gev > 0), true_gev, np.nan
    )
    table, edges = [], energy_edges_gev(true_gev)
    for name, is_so in [("tracks", fits["is_track"]), ("showers", ~fits["is_track"])]:
        of_class = np.where(is_so, true_gev, np.nan)
        for row, inside in filled_bins(name, "neutrino_energy_gev", of_class, edges):
            ratio = fits["energy"][inside] / true_gev[inside]
            table.append(row | energy_ratios(ratio, sample.weights[inside]))
    return table_of(table)


def _with_background(sample: Sample) -> list[Sample]:
    parts = [sample] if sample.background is None else [sample, sample.background]
    return [part for part in parts if has_neutrinos(part.neutrinos)]


def _has_true_neutrinos(sample: Sample) -> bool:
    return has_neutrinos(sample.neutrinos) and "neutrino_energy" in sample.truth


def _weights(sample: Sample) -> Array:
    if sample.exposure and sample.primary == ATMOSPHERIC_MUONS:
        return sample.exposure.weight
    return (sample.reweighted(NEUTRINO_INDEX) if sample.primary == NEUTRINOS else sample).weights


def _true_classes(sample: Sample) -> dict[str, Array]:
    if sample.primary == ATMOSPHERIC_MUONS:
        return {MUON_FLUX: np.ones(len(sample), bool)}
    if not _has_true_neutrinos(sample):
        return {}
    truth = sample.truth
    has_muon, is_known = np.isfinite(truth["dir_x"]), truth["neutrino_energy"] > 0
    is_up = truth["neutrino_dir_z"] > 0
    return {
        f"neutrinos {kind} a muon, from {side}": is_known & is_of_kind & is_from_side
        for kind, is_of_kind in [("with", has_muon), ("without", ~has_muon)]
        for side, is_from_side in [("below", is_up), ("above", ~is_up)]
    }


def _accuracy(sample: Sample, rows: Array, weights: Array) -> Row:
    fits, true_gev = sample.neutrinos[rows], sample.truth["neutrino_energy"][rows]
    angle = angle_between(vectors(fits, "dir"), vectors(sample.truth, "neutrino_dir")[rows])
    row = angle_quantiles(angle, weights) | bias_and_spread(fits["energy"], true_gev, weights)
    for name, error in {
        "share_covered": "angular_error",
        "share_covered_90": "angular_error_90",
    }.items():
        row |= with_error(name, stats.coverage(angle, fits[error], weights))
    is_within = (fits["energy_low"] <= true_gev) & (true_gev <= fits["energy_high"])
    is_told = fits["energy"] > 0
    return row | with_error("share_in_interval", stats.share(is_within[is_told], weights[is_told]))
