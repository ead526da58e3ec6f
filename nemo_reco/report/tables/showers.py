"""How well showers are fitted, and told from tracks."""

import numpy as np
from pandas import DataFrame

from nemo_reco._support.arrays import Array, vectors
from nemo_reco.analysis import statistics as stats
from nemo_reco.analysis.sample import Sample
from nemo_reco.calibration.true_tracks import visible_energy_gev
from nemo_reco.reconstruction.columns.selections import MIN_TRACK_SCORE
from nemo_reco.report.tables.profiles import bias_and_spread
from nemo_reco.report.tables.rows import (
    Row,
    angle_quantiles,
    energy_edges_gev,
    filled_bins,
    table_of,
    with_error,
)
from nemo_reco.tables.columns import Status
from nemo_reco.tables.events import NEUTRINO_COLUMNS
from nemo_reco.telescope.coordinates import angle_between


def showers(sample: Sample) -> DataFrame:
    """With truth, of the neutrinos that have no muon; without, of all events."""
    is_shower = _is_true_shower(sample)
    rows = is_shower if is_shower.any() else np.ones(len(sample), bool)
    scores, table = sample.tracks["track_score"], []
    for method, fits in sample.showers.items():
        if not (n_fitted := int(np.sum(fits["status"][rows] == Status.FITTED))):
            continue
        row: Row = {"method": method, "n_fitted": n_fitted}
        if method in ("gsf", "likelihood"):
            for name, passes in [
                ("share_selected", fits["selected"]),
                ("share_taken_for_tracks", scores > MIN_TRACK_SCORE),
            ]:
                row |= with_error(name, stats.share(passes[rows], sample.weights[rows]))
        table.append(row | (_accuracy(sample, fits, rows) if is_shower.any() else {}))
    return table_of(table)


def showers_by_energy(sample: Sample) -> DataFrame:
    is_shower = _is_true_shower(sample)
    if not (sample.showers and is_shower.any()):
        return DataFrame()
    energy = np.where(is_shower, sample.truth["neutrino_energy"], np.nan)
    edges = energy_edges_gev(energy)
    return table_of(
        row | _accuracy(sample, fits, inside)
        for method, fits in sample.showers.items()
        for row, inside in filled_bins(method, "neutrino_energy_gev", energy, edges)
        if np.any(fits["status"] == Status.FITTED)
    )


def _is_true_shower(sample: Sample) -> Array:
    if not set(NEUTRINO_COLUMNS) <= set(sample.truth):
        return np.zeros(len(sample), bool)
    return np.asarray((sample.truth["neutrino_energy"] > 0) & np.isnan(sample.truth["dir_x"]))


def _accuracy(sample: Sample, all_fits: Array, rows: Array) -> Row:
    fits, truth = all_fits[rows], {name: column[rows] for name, column in sample.truth.items()}
    angle = angle_between(vectors(fits, "dir"), vectors(truth, "neutrino_dir"))
    distance_m = np.linalg.norm(vectors(fits, "pos") - vectors(truth, "vertex"), axis=1)
    weights, true_gev = sample.weights[rows], visible_energy_gev(truth)
    (distance,) = stats.quantile_bands(np.nan_to_num(distance_m, nan=np.inf), [0.5], weights)
    row = with_error("median_position_m", distance) | angle_quantiles(angle, weights)
    if np.isfinite(fits["angular_error"]).any():
        row |= with_error("share_covered", stats.coverage(angle, fits["angular_error"], weights))
    return row | bias_and_spread(fits["energy"], true_gev, weights)
