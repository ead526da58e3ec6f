"""Tables with a row for each method, or for each pair of methods."""

from itertools import combinations

import numpy as np
from pandas import DataFrame

from nemo_reco._support.arrays import Array, vectors
from nemo_reco.analysis import statistics as stats
from nemo_reco.analysis.sample import Fit, Sample
from nemo_reco.report.tables.rows import Row, angle_quantiles, table_of, with_error
from nemo_reco.tables.columns import Status, has_neutrinos
from nemo_reco.telescope.coordinates import angle_between

# De Rosa and Petukhov's m_θ, σ_θ and σ_X. They give no units, so only ratios carry over.
PUBLISHED = {
    "likelihood": (1.95, 0.93, 0.66),
    "gsf-paper": (2.00, 0.96, 0.53),
    "gsf": (2.00, 0.96, 0.53),
    "kfs": (12.3, 6.90, 4.08),
}
PULLS = ("x1", "x2", "time", "tilt1", "tilt2")


def methods(sample: Sample) -> DataFrame:
    known = sample.with_truth
    return table_of(
        {"method": label}
        | (accuracy(known, label, np.ones(len(known), bool)) if len(known) else {})
        | _observed(fit, sample.weights)
        | (_n_neutrinos(sample) if label == sample.main_label else {})
        | (_after_selection(known, label) if len(known) and fit.covariance is not None else {})
        for label, fit in sample.fits.items()
    )


def _n_neutrinos(sample: Sample) -> Row:
    return {"n_neutrinos": int(sample.is_neutrino.sum())} if has_neutrinos(sample.neutrinos) else {}


def _after_selection(known: Sample, label: str) -> Row:
    rows = known.fits[label].tracks["selected"]
    angle_deg = np.degrees(known.misses[label].angle[rows])
    return with_error(
        "selected_median_angle_deg", stats.median_with_error(angle_deg, known.weights[rows])
    )


def accuracy(known: Sample, label: str, inside: Array) -> Row:
    """Of one method, on the events of a mask. All events of `known` must have truth."""
    fit, miss, weights = known.fits[label], known.misses[label], known.weights[inside]
    tracks, angle = fit.tracks[inside], miss.angle[inside]
    row = angle_quantiles(angle, weights)
    row |= with_error("share_within_1deg", stats.share(angle < np.radians(1), weights))
    (distance,) = stats.quantile_bands(miss.distance_m[inside], [0.5], weights)
    row |= with_error("median_position_m", distance)
    if np.isfinite(tracks["angular_error"]).any():
        row |= with_error("share_covered", stats.coverage(angle, tracks["angular_error"], weights))
    if fit.covariance is not None:
        row |= with_error("share_selected", stats.share(tracks["selected"], weights))
    return row


def _observed(fit: Fit, weights: Array) -> Row:
    """What needs no truth."""
    tracks, is_fitted = fit.tracks, fit.tracks["status"] == Status.FITTED
    ms_per_second = 1e3 / len(tracks) if len(tracks) else np.nan

    def median(values: Array) -> float:
        return stats.quantile(values[is_fitted], 0.5, weights[is_fitted])

    row = {
        "n_fitted": int(is_fitted.sum()),
        "share_up_going": stats.share(tracks["dir_z"] > 0, weights).value,
        "median_quality": median(tracks["quality"]),
        "median_stated_error_deg": median(np.degrees(tracks["angular_error"])),
        "fit_ms": fit.seconds[0] * ms_per_second,
        "search_and_fit_ms": fit.seconds.sum() * ms_per_second,
    }
    if fit.covariance is not None:
        row |= with_error("share_selected", stats.share(tracks["selected"], weights))
        if np.isfinite(tracks["track_score"]).any():
            row["n_candidates"] = int(tracks["neutrino_candidate"].sum())
    return row


def paper(known: Sample) -> DataFrame:
    """The table of De Rosa and Petukhov. A few lost tracks decide a mean and a standard deviation,
    so the ratios to the likelihood fit are those of the robust measures."""
    table: dict[str, Row] = {}
    for label, miss in known.misses.items():
        angle_deg, weights = np.degrees(miss.angle), known.weights
        mean = np.average(angle_deg, weights=weights)
        table[label] = {
            "method": label,
            "mean_angle_deg": mean,
            "std_angle_deg": np.sqrt(np.average((angle_deg - mean) ** 2, weights=weights)),
            "median_angle_deg": stats.quantile(angle_deg, 0.5, weights),
            "angle_spread_deg": stats.robust_width(angle_deg, weights),
            "x_spread_m": stats.robust_width(miss.x_m, weights),
        }
    if baseline := known.label_of("likelihood"):
        for label, row in table.items():
            row |= _ratios(row, table[baseline], known.fits[label].method)
    return table_of(table.values())


def _ratios(row: Row, baseline: Row, method: str) -> Row:
    published = np.divide(PUBLISHED.get(method, np.nan), PUBLISHED["likelihood"])
    measures = {"angle": "median_angle_deg", "spread": "angle_spread_deg", "x": "x_spread_m"}
    ratios = {}
    for (name, key), theirs in zip(measures.items(), published, strict=True):
        ratios[f"{name}_ratio"] = row[key] / baseline[key] if baseline[key] else np.nan
        ratios[f"paper_{name}_ratio"] = theirs
    return ratios


def differences(known: Sample) -> DataFrame:
    """Each method's median minus the main one's, with a paired 95% interval."""
    main, table = known.misses[known.main_label], []
    for label, miss in known.misses.items():
        if label != known.main_label:
            row: Row = {"method": label, "minus": known.main_label}
            for name, ours, theirs in [
                ("angle_difference_deg", np.degrees(miss.angle), np.degrees(main.angle)),
                ("position_difference_m", miss.distance_m, main.distance_m),
            ]:
                row |= with_error(name, stats.paired_median_difference(ours, theirs, known.weights))
            table.append(row)
    return table_of(table)


def pulls(known: Sample) -> DataFrame:
    table = []
    for label, fit in known.fits.items():
        if fit.covariance is not None:
            miss = known.misses[label]
            widths = stats.pull_widths(miss.offsets, fit.covariance, known.weights)
            covered = stats.coverage(miss.angle, fit.tracks["angular_error"], known.weights)
            wide_error = fit.tracks["angular_error_90"]
            wide = stats.coverage(miss.angle, wide_error, known.weights)
            table.append(
                {"method": label}
                | with_error("share_covered", covered)
                | (with_error("share_covered_90", wide) if np.isfinite(wide_error).any() else {})
                | {f"pull_width_{name}": width for name, width in zip(PULLS, widths, strict=True)}
            )
    return table_of(table)


def outcomes(sample: Sample) -> DataFrame:
    """Unweighted counts of each status and, given truth, of the fits that went astray."""
    table, known = [], sample.with_truth
    for label, fit in sample.fits.items():
        row: Row = {"method": label}
        row |= {f"n_{s.name.lower()}": int(np.sum(fit.tracks["status"] == s)) for s in Status}
        if len(known):
            tracks, angle_deg = known.fits[label].tracks, np.degrees(known.misses[label].angle)
            is_fitted = tracks["status"] == Status.FITTED
            row["n_1_to_10deg_off"] = int(np.sum((angle_deg >= 1) & (angle_deg < 10)))
            row["n_over_10deg_off"] = int(np.sum(is_fitted & (angle_deg >= 10)))
            if fit.covariance is not None:
                row["n_selected_over_10deg_off"] = int(np.sum(tracks["selected"][angle_deg >= 10]))
        table.append(row)
    return table_of(table)


def agreement(sample: Sample) -> DataFrame:
    table = []
    for (label, fit), (other_label, other) in combinations(sample.fits.items(), 2):
        apart = np.degrees(angle_between(vectors(fit.tracks, "dir"), vectors(other.tracks, "dir")))
        table.append(
            {
                "method": label,
                "other": other_label,
                "median_angle_deg": stats.quantile(apart, 0.5, sample.weights),
                "share_within_1deg": stats.share(apart < 1, sample.weights).value,
            }
        )
    return table_of(table)
