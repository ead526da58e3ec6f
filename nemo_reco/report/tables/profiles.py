"""Accuracy in bins of true energy and zenith, and the quality of the energy estimate."""

import numpy as np
from pandas import DataFrame

from nemo_reco._support.arrays import Array, vectors
from nemo_reco.analysis import statistics as stats
from nemo_reco.analysis.sample import Sample
from nemo_reco.report.tables.comparison import accuracy
from nemo_reco.report.tables.rows import (
    Row,
    cos_zenith_edges,
    energy_edges_gev,
    filled_bins,
    stacked,
    table_of,
    with_error,
)
from nemo_reco.telescope.coordinates import source_angles

HIT_COUNT = "hit count"
MAP_BINS_PER_DECADE = 5


def by_energy(known: Sample) -> DataFrame:
    energy = known.true_energy_gev
    energies = dict.fromkeys(known.fits, energy)
    return _profile(known, "energy_gev", energies, energy_edges_gev(energy))


def by_zenith(known: Sample) -> DataFrame:
    cosines = dict.fromkeys(known.fits, np.cos(source_angles(vectors(known.truth, "dir"))[0]))
    return _profile(known, "cos_zenith", cosines, cos_zenith_edges(len(known)))


def selected_by_energy(known: Sample) -> DataFrame:
    """Each of our drawn methods on the events that it selects itself."""
    energy = known.true_energy_gev
    selected = {
        label: np.where(known.fits[label].tracks["selected"], energy, np.nan)
        for label in known.drawn_labels
    }
    return _profile(known, "energy_gev", selected, energy_edges_gev(energy))


def _profile(known: Sample, variable: str, values: dict[str, Array], edges: Array) -> DataFrame:
    return table_of(
        row | accuracy(known, label, inside)
        for label in values
        for row, inside in filled_bins(label, variable, values[label], edges)
    )


def energy_accuracy(known: Sample) -> DataFrame:
    true, estimates, weights = _energies(known)
    return table_of(
        {"method": label} | bias_and_spread(estimate, true, weights)
        for label, estimate in estimates.items()
    )


def energy_accuracy_by_energy(known: Sample) -> DataFrame:
    true, estimates, weights = _energies(known)
    return table_of(
        row | bias_and_spread(estimate[inside], true[inside], weights[inside])
        for label, estimate in estimates.items()
        for row, inside in filled_bins(label, "energy_gev", true, energy_edges_gev(true))
    )


def energy_map(known: Sample) -> DataFrame:
    """Events by true and estimated energy, for the main method and the baseline. The energies
    are those of the middle of each cell."""
    true, estimates, _ = _energies(known)
    parts = []
    for label in [name for name in (known.main_label, HIT_COUNT) if name in estimates]:
        pairs = np.column_stack([true, estimates[label]])[estimates[label] > 0]
        cells = np.floor(np.log10(pairs) * MAP_BINS_PER_DECADE)
        true_gev, estimate_gev = 10 ** ((cells.T + 0.5) / MAP_BINS_PER_DECADE)
        events = DataFrame({"method": label, "true_gev": true_gev, "estimate_gev": estimate_gev})
        parts.append(events.groupby(list(events)).size().reset_index(name="n_events"))
    return stacked(parts)


def _energies(known: Sample) -> tuple[Array, dict[str, Array], Array]:
    """The true energies that are known, their estimates by label, and their weights."""
    is_known = np.isfinite(known.true_energy_gev)
    true = known.true_energy_gev[is_known]
    estimates = {label: fit.tracks["energy"][is_known] for label, fit in known.fits.items()}
    n_hits = known.tracks["n_hits_used"][is_known]
    estimates = {label: values for label, values in estimates.items() if np.any(values > 0)}
    if estimates:
        estimates[HIT_COUNT] = stats.energy_from_hit_count(n_hits, true)
    return true, estimates, known.weights[is_known]


def bias_and_spread(estimate_gev: Array, true_gev: Array, weights: Array) -> Row:
    bias, spread = stats.energy_bias_and_spread(estimate_gev, true_gev, weights)
    return with_error("bias_decades", bias) | {"spread_decades": spread}
