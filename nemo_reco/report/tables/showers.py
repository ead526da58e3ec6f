"""How well showers are fitted, and told from tracks."""

import numpy as np

from nemo_reco._support.arrays import Array, vectors
from nemo_reco.analysis import statistics
from nemo_reco.analysis.sample import Sample
from nemo_reco.calibration.true_tracks import visible_energy_gev
from nemo_reco.reconstruction.columns.selections import MIN_TRACK_SCORE
from nemo_reco.report.tables.comparison import ANGLE_LEVELS
from nemo_reco.report.tables.rows import Row, Table, energy_edges_gev, filled_bins, with_error
from nemo_reco.tables.events import NEUTRINO_COLUMNS
from nemo_reco.telescope.coordinates import angle_between


def showers(sample: Sample) -> Table:
    """With truth, of the neutrinos that have no muon; without, of all events."""
    is_shower = _is_true_shower(sample)
    rows = is_shower if is_shower.any() else np.ones(len(sample), bool)
    scores, table = sample.fits[sample.main_label].tracks["track_score"], []
    for method, fits in sample.showers.items():
        row: Row = {"method": method, "n_fitted": int(np.sum(fits["status"][rows] == 0))}
        if row["n_fitted"] and method in ("gsf", "likelihood"):
            for name, passes in [
                ("share_selected", fits["selected"]),
                ("share_taken_for_tracks", scores > MIN_TRACK_SCORE),
            ]:
                row |= with_error(name, statistics.share(passes[rows], sample.weights[rows]))
        if row["n_fitted"]:
            table.append(row | (_accuracy(sample, fits, rows) if is_shower.any() else {}))
    return table


def showers_by_energy(sample: Sample) -> Table:
    is_shower = _is_true_shower(sample)
    if not (sample.showers and is_shower.any()):
        return []
    energy = np.where(is_shower, sample.truth["neutrino_energy"], np.nan)
    return [
        {"method": method, "variable": "neutrino_energy_gev"}
        | limits
        | _accuracy(sample, fits, rows)
        for method, fits in sample.showers.items()
        for limits, rows in filled_bins(energy, energy_edges_gev(energy))
        if np.any(fits["status"] == 0)
    ]


def _is_true_shower(sample: Sample) -> Array:
    if not set(NEUTRINO_COLUMNS) <= set(sample.truth):
        return np.zeros(len(sample), bool)
    return np.asarray((sample.truth["neutrino_energy"] > 0) & np.isnan(sample.truth["dir_x"]))


def _accuracy(sample: Sample, all_fits: Array, rows: Array) -> Row:
    fits, truth = all_fits[rows], {name: column[rows] for name, column in sample.truth.items()}
    angle = angle_between(vectors(fits, "dir"), vectors(truth, "neutrino_dir"))
    distance_m = np.linalg.norm(vectors(fits, "pos") - vectors(truth, "vertex"), axis=1)
    weights, true_gev = sample.weights[rows], visible_energy_gev(truth)
    bias, spread = statistics.energy_bias_and_spread(fits["energy"], true_gev, weights)
    angles = statistics.quantile_bands(np.degrees(angle), [*ANGLE_LEVELS.values()], weights)
    (distance,) = statistics.quantile_bands(np.nan_to_num(distance_m, nan=np.inf), [0.5], weights)
    row = with_error("median_position_m", distance)
    for name, band in zip(ANGLE_LEVELS, angles, strict=True):
        row |= with_error(name, band)
    if np.isfinite(fits["angular_error"]).any():
        row |= with_error(
            "share_covered", statistics.coverage(angle, fits["angular_error"], weights)
        )
    return row | with_error("bias_decades", bias) | {"spread_decades": spread}
