"""How well a model describes the residuals of events that it was not fitted to."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.calibration.network_fit import log_density
from nemo_reco.calibration.responses import selected_residuals
from nemo_reco.calibration.tally import KnownEvents, first_hits_along, n_known, observations
from nemo_reco.estimation.splft import smooth_histogram
from nemo_reco.response.classes import RESIDUAL_EDGES_NS
from nemo_reco.response.fit import BIN_WIDTHS_NS, Observations, bin_probabilities
from nemo_reco.response.model import ResponseModel
from nemo_reco.settings.reconstruction import ReconstructionSettings

_LEAST_EXPECTED = 5.0  # hits in a bin that counts for the χ²
_GROUPS = 4
"""Of a fold's events. Their scatter gives the error, since an event's hits are not independent."""
_LEAST_SIGMAS = 2.0  # of gain, for a model to be called better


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
    gain, gain_error = _gain_per_hit(models, base, folds)
    # Grouped by distance, so that bins hold enough hits for a χ².
    observed, wanted = (hits.sum(axis=(0, 1, 2, 4)) for hits in (counts, expected))
    is_full = wanted > _LEAST_EXPECTED
    smoothed = smooth_histogram(observed.sum(axis=0), keep_gaps=False)
    return {
        "n_events": n_known(held_out),
        "n_hits": int(counts.sum()),
        "gain_per_hit": gain,
        "gain_per_hit_error": gain_error,
        "is_better": gain > _LEAST_SIGMAS * gain_error,
        "chi2_per_bin": float(
            ((observed - wanted)[is_full] ** 2 / wanted[is_full]).sum() / max(is_full.sum(), 1)
        ),
        "largest_cdf_gap": _largest_gap(observed.sum(axis=0), wanted.sum(axis=0)),
        "largest_cdf_gap_to_smooth": _largest_gap(smoothed, wanted.sum(axis=0)),
        "residuals": _residual_curves(selected_residuals(held_out, classes, settings)),
        "gain_per_pulse": _gain_per_pulse(model, base, held_out, settings),
    }


def _gain_per_hit(
    models: Sequence[ResponseModel], base: ResponseModel, folds: Sequence[Sequence[KnownEvents]]
) -> tuple[float, float]:
    """In log-likelihood, over the base model; and its error."""
    sums = []
    for model, held_out in zip(models, folds, strict=True):
        everything = observations(held_out, model)
        log_ratio = np.log(_expected(model, everything) / _expected(base, everything))
        for group in range(_GROUPS):
            some = [sample.only(slice(group, None, _GROUPS)) for sample in held_out]
            counts = observations(some, model).hits
            sums.append([np.vdot(counts, log_ratio), counts.sum()])
    gains, n_hits = np.transpose(sums)
    total = max(n_hits.sum(), 1)
    scatter = np.std(gains - n_hits * gains.sum() / total, ddof=1)
    return float(gains.sum() / total), float(scatter * np.sqrt(len(gains)) / total)


def _gain_per_pulse(
    model: ResponseModel,
    base: ResponseModel,
    held_out: Sequence[KnownEvents],
    settings: ReconstructionSettings,
) -> float | None:
    """Of the network's log-likelihood over the base model's, if both have one."""
    if model.network is None or base.network is None:
        return None
    hits = first_hits_along(held_out, model, settings)
    return float(np.mean(log_density(model.network, hits) - log_density(base.network, hits)))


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
