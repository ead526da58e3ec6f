"""Accuracy in bins of true energy and zenith, and the quality of the energy estimate."""

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.analysis import statistics as stats
from nemo_reco.analysis.sample import Sample
from nemo_reco.report.tables.comparison import accuracy
from nemo_reco.report.tables.rows import (
    Row,
    Table,
    cos_zenith_edges,
    energy_edges_gev,
    filled_bins,
    with_error,
)

HIT_COUNT = "hit count"
MAP_BINS_PER_DECADE = 5


def by_energy(known: Sample) -> Table:
    energy = known.true_energy_gev
    return _profile(known, "energy_gev", energy, energy_edges_gev(energy))


def by_zenith(known: Sample) -> Table:
    return _profile(known, "cos_zenith", known.true_cos_zenith, cos_zenith_edges(len(known)))


def selected_by_energy(known: Sample) -> Table:
    """Each of our drawn methods on the events that it selects itself."""
    energy, table = known.true_energy_gev, []
    for label in known.drawn_labels:
        own = np.where(known.fits[label].tracks["selected"], energy, np.nan)
        table += [
            {"method": label, "variable": "energy_gev"} | limits | accuracy(known, label, inside)
            for limits, inside in filled_bins(own, energy_edges_gev(energy))
        ]
    return table


def _profile(known: Sample, variable: str, values: Array, edges: Array) -> Table:
    return [
        {"method": label, "variable": variable} | limits | accuracy(known, label, inside)
        for label in known.fits
        for limits, inside in filled_bins(values, edges)
    ]


def energy_accuracy(known: Sample) -> Table:
    true, estimates, weights = _energies(known)
    return [
        {"method": label} | _bias_and_spread(estimate, true, weights)
        for label, estimate in estimates.items()
    ]


def energy_accuracy_by_energy(known: Sample) -> Table:
    true, estimates, weights = _energies(known)
    return [
        {"method": label, "variable": "energy_gev"}
        | limits
        | _bias_and_spread(estimate[inside], true[inside], weights[inside])
        for label, estimate in estimates.items()
        for limits, inside in filled_bins(true, energy_edges_gev(true))
    ]


def energy_map(known: Sample) -> Table:
    """Events by true and estimated energy, for the main method and the baseline. The energies
    are those of the middle of each cell."""
    true, estimates, _ = _energies(known)
    table = []
    for label in [name for name in (known.main_label, HIT_COUNT) if name in estimates]:
        pairs = np.column_stack([true, estimates[label]])[estimates[label] > 0]
        cells, counts = np.unique(
            np.floor(np.log10(pairs) * MAP_BINS_PER_DECADE), axis=0, return_counts=True
        )
        table += [
            {"method": label, "true_gev": x, "estimate_gev": y, "n_events": int(count)}
            for (x, y), count in zip(
                10 ** ((cells + 0.5) / MAP_BINS_PER_DECADE), counts, strict=True
            )
        ]
    return table


def _energies(known: Sample) -> tuple[Array, dict[str, Array], Array]:
    """The true energies that are known, their estimates by label, and their weights."""
    is_known = np.isfinite(known.true_energy_gev)
    true = known.true_energy_gev[is_known]
    estimates = {label: fit.tracks["energy"][is_known] for label, fit in known.fits.items()}
    n_hits = known.fits[known.main_label].tracks["n_hits_used"][is_known]
    estimates = {label: values for label, values in estimates.items() if np.any(values > 0)}
    if estimates:
        estimates[HIT_COUNT] = stats.energy_from_hit_count(n_hits, true)
    return true, estimates, known.weights[is_known]


def _bias_and_spread(estimate_gev: Array, true_gev: Array, weights: Array) -> Row:
    bias, spread = stats.energy_bias_and_spread(estimate_gev, true_gev, weights)
    return with_error("bias_decades", bias) | {"spread_decades": spread}
