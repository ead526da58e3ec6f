"""How well a model does on events that it was not fitted to: how it describes their residuals
and, given their truth, how true its errors and energies are."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import repeat
from typing import Any

import numpy as np

from nemo_reco._support.arrays import Array, median_and_rank_error, vectors
from nemo_reco.estimation.splft import smooth_histogram
from nemo_reco.learning.network_fit import log_density
from nemo_reco.learning.responses import selected_residuals
from nemo_reco.learning.tally import KnownEvents, first_hits_along, n_known, observations
from nemo_reco.reconstruction.columns.energy import LIGHT_TELLS_FROM_GEV
from nemo_reco.response.classes import RESIDUAL_EDGES_NS
from nemo_reco.response.fit import BIN_WIDTHS_NS, Observations, bin_probabilities
from nemo_reco.response.model import ResponseModel
from nemo_reco.settings.reconstruction import ReconstructionSettings
from nemo_reco.tables.results import Results
from nemo_reco.telescope.coordinates import angle_between

_PARTS = "log_light", "mixtures", "network"
_LEAST_EXPECTED = 5.0  # hits in a bin that counts for the χ²
_GROUPS = 8
"""Of a fold's events. Their scatter gives the error, since an event's hits are not independent."""


def validate(
    models: Sequence[ResponseModel],
    base: ResponseModel,
    folds: Sequence[Sequence[KnownEvents]],
    settings: ReconstructionSettings,
) -> dict[str, Any]:
    """Figures of merit, and the histogram that `calibrate` draws, as JSON can hold them.

    Each model has its own held-out events. All count for the gain, and the first for the rest.
    """
    model, classes, held_out = models[0], replace(models[0], network=None), folds[0]
    seen = observations(held_out, model)
    counts, expected = seen.hits, _expected(model, seen)
    gain, gain_error = _mean_gain(map(hit_gains, models, repeat(base), folds))
    pulses = map(pulse_gains, models, repeat(base), folds, repeat(settings))
    # Grouped by distance, so that bins hold enough hits for a χ².
    observed, wanted = (hits.sum(axis=(0, 1, 2, 4)) for hits in (counts, expected))
    is_full = wanted > _LEAST_EXPECTED
    smoothed = smooth_histogram(observed.sum(axis=0), keep_gaps=False)
    return {
        "n_events": n_known(held_out),
        "n_hits": int(counts.sum()),
        "gain_per_hit": gain,
        "gain_per_hit_error": gain_error,
        "is_better": any(getattr(model, part) is not getattr(base, part) for part in _PARTS),
        "chi2_per_bin": float(
            ((observed - wanted)[is_full] ** 2 / wanted[is_full]).sum() / max(is_full.sum(), 1)
        ),
        "largest_cdf_gap": _largest_gap(observed.sum(axis=0), wanted.sum(axis=0)),
        "largest_cdf_gap_to_smooth": _largest_gap(smoothed, wanted.sum(axis=0)),
        "residuals": _residual_curves(selected_residuals(held_out, classes, settings)),
        "gain_per_pulse": model.network and base.network and _mean_gain(pulses)[0],
    }


def hit_gains(model: ResponseModel, base: ResponseModel, held_out: Sequence[KnownEvents]) -> Array:
    """In log-likelihood over the base model, and the numbers of hits; by group of events."""
    everything, sums = observations(held_out, model), []
    log_ratio = np.log(_expected(model, everything) / _expected(base, everything))
    for group in range(_GROUPS):
        some = [sample.only(slice(group, None, _GROUPS)) for sample in held_out]
        counts = observations(some, model).hits
        sums.append([np.vdot(counts, log_ratio), counts.sum()])
    return np.transpose(sums)


def pulse_gains(
    model: ResponseModel,
    base: ResponseModel,
    held_out: Sequence[KnownEvents],
    settings: ReconstructionSettings,
) -> Array:
    """The same for their networks. The pulses are in order of their events."""
    assert model.network and base.network
    hits = first_hits_along(held_out, model, settings)
    gains = log_density(model.network, hits) - log_density(base.network, hits)
    return np.transpose([(group.sum(), len(group)) for group in np.array_split(gains, _GROUPS)])


def _mean_gain(folds: Iterable[Array]) -> tuple[float, float]:
    """For each hit; and its error."""
    gains, n_hits = np.hstack([*folds])
    total = max(n_hits.sum(), 1)
    scatter = np.std(gains - n_hits * gains.sum() / total, ddof=1)
    return float(gains.sum() / total), float(scatter * np.sqrt(len(gains)) / total)


def _expected(model: ResponseModel, seen: Observations) -> Array:
    """Hits by class and bin, scaled to each class's count: only the shapes are on trial."""
    signal = (seen.signal_pmts * model.kind_share)[..., None] * bin_probabilities(model.mixtures)
    hits = signal + seen.noise_hits(model.noise_share) + 1e-9 * BIN_WIDTHS_NS
    return np.asarray(
        hits / hits.sum(axis=-1, keepdims=True) * (seen.hits.sum(axis=-1, keepdims=True) + 1e-9)
    )


def _largest_gap(counts: Array, expected: Array) -> float:
    return float(abs(np.cumsum(counts - expected)).max() / max(counts.sum(), 1))


def _residual_curves(residuals_ns: Array) -> dict[str, Any]:
    counts = np.histogram(residuals_ns, RESIDUAL_EDGES_NS)[0]
    return {
        "edges_ns": RESIDUAL_EDGES_NS.tolist(),
        "counts": counts.tolist(),
        "smoothed_counts": smooth_histogram(counts, keep_gaps=False).tolist(),
        "mean_ns": float(residuals_ns.mean()),
        "sigma_ns": float(residuals_ns.std()),
    }


def trial_figures(results: Iterable[Results]) -> dict[str, Any]:
    """Of the selected ``gsf`` tracks, as JSON can hold them. Each is a value and its error."""
    angle, error_68, error_90, log_ratio = np.hstack([np.zeros((4, 0)), *map(_selected, results)])
    return {
        "n_selected": len(angle),
        "angle_deg": _median(np.degrees(angle)),
        "coverage_68": _share(angle < error_68),
        "coverage_90": _share(angle < error_90),
        "energy_bias": _median(log_ratio[np.isfinite(log_ratio)]),
    }


def _selected(results: Results) -> Array:
    """The energy of a bundle is not that of its true muon, and is left out."""
    tracks, truth = results.tracks["gsf"], results.truth
    true_gev = truth.get("energy", np.full(len(tracks), np.nan))
    is_told = (true_gev > LIGHT_TELLS_FROM_GEV) & ~(truth.get("n_muons", np.ones(len(tracks))) > 1)
    columns = [
        angle_between(vectors(tracks, "dir"), vectors(truth, "dir")),
        tracks["angular_error"],
        tracks["angular_error_90"],
        np.log10(tracks["energy"] / np.where(is_told, true_gev, np.nan)),
    ]
    return np.array(columns)[:, (tracks["selected"] != 0) & np.isfinite(truth["dir_x"])]


def _share(passes: Array) -> list[float] | None:
    if not len(passes):
        return None
    tempered = (passes.sum() + 1) / (len(passes) + 2)
    return [float(passes.mean()), float(np.sqrt(tempered * (1 - tempered) / len(passes)))]


def _median(values: Array) -> list[float] | None:
    return list(median_and_rank_error(values)) if len(values) > 1 else None
